import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from scipy.special import ndtr

from fastbms.compiled import maths
from fastbms.compiled.vector import fma, gather, gather_four, greatest, load, positions, store, total, where


@numba.njit
def elementary(x):
    return maths.exp(x), maths.log(abs(x)), maths.sine(x / 450)


def test_elementary_functions_match_numpy():
    x = np.append(np.random.default_rng(0).uniform(-700, 700, 2000), [1e-300, 1.0, 1 - 1e-12])
    exp, log, sine = np.transpose([elementary(each) for each in x])
    np.testing.assert_allclose(exp, np.exp(x), rtol=2e-14)
    np.testing.assert_allclose(log, np.log(np.abs(x)), rtol=2e-15)
    np.testing.assert_allclose(sine, np.sin(x / 450), atol=2e-15)


def test_the_normal_tail_matches_scipy():
    z, tail = np.linspace(-8, 30, 500), numba.njit(lambda z: maths.normal_tail(z))
    np.testing.assert_allclose([tail(each) for each in z], ndtr(-z), rtol=1.1e-7)


def test_vectors_round_exactly_as_scalars_do():
    @numba.njit
    def formula(x, lane):
        return where((x > 0.1) | (x != x), fma(x, x, -1.0) / 3, maths.exp(-abs(x))) - lane

    @numba.njit
    def both(values, wide, narrow):
        store(wide, (1, 0), formula(load(values, 0), positions()))
        for lane in range(8):
            narrow[lane] = formula(values[lane], float(lane))
        return total(load(values, 0)), greatest(load(values, 0))

    values, wide, narrow = np.random.default_rng(1).normal(size=8), np.zeros((2, 8)), np.zeros(8)
    np.testing.assert_allclose(both(values, wide, narrow), (values.sum(), values.max()))
    np.testing.assert_array_equal(wide, [np.zeros(8), narrow])


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX permissions")
def test_the_cache_never_falls_back_to_a_folder_that_others_can_write(tmp_path):
    open_to_all = tmp_path / f"fastbms-{os.getuid()}"
    open_to_all.mkdir()
    open_to_all.chmod(0o777)
    environment = {"HOME": "/dev/null/home", "TMPDIR": str(tmp_path)}
    script = "from fastbms.compiled.cache import cache_folder; print(cache_folder())"
    folder = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert folder.startswith(str(tmp_path))
    assert not folder.startswith(f"{open_to_all}/")


def test_gathers_pick_what_numpy_does():
    @numba.njit
    def picked(table, places, rows, out):
        index = gather(places, load(rows, 0))
        store(out, (0, 0), maths.log(gather(table, index)))
        for column, values in enumerate(gather_four(table, index, 2)):
            store(out, (1 + column, 0), values)

    random, out = np.random.default_rng(2), np.zeros((5, 8))
    table, places, rows = (
        random.uniform(0.1, 9, (10, 6)),
        random.integers(0, 50, 20, np.int16),
        random.uniform(0, 20, 8),
    )
    picked(table, places, rows, out)
    index = places[rows.astype(int)]
    np.testing.assert_allclose(out[0], np.log(table.flat[index]), rtol=2e-15)
    np.testing.assert_array_equal(out[1:], table.flat[index + np.arange(2, 6)[:, None]])
