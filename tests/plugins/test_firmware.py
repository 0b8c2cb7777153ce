"""Estimators in C."""

import ctypes
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import fastbms
from fastbms.plugins import isolation
from fastbms.plugins.c_library import HEADER
from fastbms.results.journal import journal_path, scan
from tests.helpers import ROOT, scenario

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

COUNTER = ROOT / "examples" / "firmware" / "counter.c"
SHORT = {"steps": 200, "warm_up_steps": 0, "trials": 12, "traces": 12, "arms": {"a": {"feedback": "mine"}}}
SOURCE = """
#include <math.h>
#include <stdlib.h>
typedef struct { int cells, steps; double soc[16]; } State;
%(above)s
size_t bms_size(int cells) { return %(size)s; }
void bms_start(void *state, int cells, const double *soc) {
    State *s = state; s->cells = cells;
    for (int i = 0; i < cells; i++) s->soc[i] = soc[i];
}
void bms_update(void *state, double step_s, double current_a, const double *voltage_v, const double *temperature_c,
                double *soc, double *soc_std) {
    State *s = state; s->steps++;
    for (int i = 0; i < s->cells; i++) soc[i] = s->soc[i] += current_a * step_s / 360000;
    for (int i = 0; i < s->cells; i++) soc_std[i] = 0.02;
    %(then)s
}
"""


def written(folder, then="", above="", size="sizeof(State)"):
    (folder / "mine.c").write_text(SOURCE % {"then": then, "above": above, "size": size})
    return folder / "mine.c"


def run(file, out=None, **keys):
    study = scenario("home-battery", SHORT | {"cells.0.bleed_a": 0.0} | keys)
    return fastbms.run(study, out, estimators={"mine": file}, workers=1, progress=False)


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    built = tmp_path_factory.mktemp("library") / "counter.so"
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-ffp-contract=off", "-I", HEADER.parent, COUNTER, "-o", built], check=True
    )
    return built


@pytest.mark.filterwarnings("ignore:the pack would be empty")
def test_each_string_gets_its_own_readings_as_plain_calls_would_give_them(library):
    cell = {"ocv": "lfp", "capacity_ah": 50.0, "hysteresis_v": 0.02, "resistance_ohm": 0.001, "bleed_a": 0.5}
    cells = [cell | {"series": 3, "count": 2}, cell | {"series": 5}]
    faults = [{"sensor": "voltage", "kind": "dropout", "per_day": 10.0}]
    options = {"capacity_ah": 50, "rest_hours": 0.2, "rest_current_a": 2.0}
    result = run(library, cells=cells, faults=faults, **{"arms.a.options": options})
    current, voltage, mean = (result.trace("a", name) for name in ("current", "voltage", "mine/mean"))
    assert np.isnan(voltage).any() and (np.ptp(current[:, :, :3], axis=2) > 0.4).any()
    plain, double = ctypes.CDLL(str(library)), ctypes.c_double
    for trial in (0, 11):
        for own in (slice(0, 3), slice(3, 6), slice(6, 11)):
            soc = mean[trial, 0, own].copy()
            state, spare = ctypes.create_string_buffer(plain.bms_size(soc.size)), np.zeros(soc.size)
            plain.bms_start(state, soc.size, soc.ctypes)
            for name, value in options.items():
                plain.bms_option(state, name.encode(), double(value))
            for step in range(199):
                amperes, volts = current[trial, step, own], voltage[trial, step, own].copy()
                plain.bms_bleed(state, double(300), (amperes.max() - amperes).ctypes)
                plain.bms_update(
                    state, double(300), double(amperes.max()), volts.ctypes, spare.ctypes, soc.ctypes, spare.ctypes
                )
                np.testing.assert_array_equal(mean[trial, step + 1, own], soc)


def test_it_is_resumed_until_it_changes(tmp_path):
    file = written(tmp_path)
    alone = run(file, tmp_path / "x.h5", trials=5)
    assert alone.values("a", "mine_rmse").std() > 0
    extended, whole = run(file, tmp_path / "x.h5", trials=30), run(file, trials=30)
    np.testing.assert_array_equal(extended.values("a", "mine_rmse"), whole.values("a", "mine_rmse"))
    with pytest.raises(fastbms.InputError, match="the code of 'mine', or its version, has changed"):
        run(written(tmp_path, "soc[0] = 0.5;"), tmp_path / "x.h5", trials=40)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"then": "soc[0] = oops;"}, r"(?s)does not compile.*mine\.c:\d+:\d+: error.*oops"),
        ({"above": "void bms_option(void *state, const char *name, float value) {}"}, "conflicting types"),
        ({"above": "#define bms_update other"}, "lacks bms_update"),
        (
            {"above": "static double total;", "then": "total += current_a; soc[0] += 1e-6 * total;"},
            "globals.*these: total",
        ),
        ({"then": "static int rested; if (++rested == 150) soc[1] = s->soc[1] = 0.5;"}, "globals.*these: rested"),
        ({"then": "soc[0] += 1e-12 * rand();"}, "globals"),
        ({"size": "sizeof(State) - 16"}, "wrote past the end"),
        ({"then": "soc[0] *= 100;"}, "fraction from 0 to 1"),
        ({"then": "if (s->steps == 8) soc[3] = NAN;"}, "soc = nan .* cell 3 in trial 0 at step 7"),
        ({"then": "while (s->steps == 3) soc[0] = *(volatile double *)soc;"}, "'mine'.*hangs.*trial 0 at step 2"),
    ],
)
def test_unsound_code_is_refused_before_the_run(tmp_path, monkeypatch, parts, message):
    monkeypatch.setattr(isolation, "HANG_SECONDS", 0.5)
    with pytest.raises((fastbms.InputError, fastbms.RunError), match=message):
        run(written(tmp_path, **parts), tmp_path / "x.h5")
    assert not list(tmp_path.glob("x.h5*"))


def test_globals_that_carry_nothing_over_are_allowed(tmp_path):
    plain = run(written(tmp_path)).values("a", "mine_rmse")
    scratch = written(tmp_path, "buffer = soc[0]; calls++; soc[0] = buffer;", "volatile double buffer; long calls;")
    np.testing.assert_array_equal(run(scratch).values("a", "mine_rmse"), plain)


def test_a_late_crash_keeps_the_finished_trials(tmp_path):
    file = written(
        tmp_path, "if (++calls > 10000) *(volatile int *)0 = 1;", "static long calls;"
    )  # only a wide block gets there
    with pytest.raises(fastbms.RunError, match=r"'mine'.*crashed .* in bms_update, in trial .* are kept"):
        run(file, tmp_path / "x.h5", trials=300, arms={"first": {}, "a": {"feedback": "mine"}})
    assert scan(journal_path(tmp_path / "x.h5")).batches.trials().total() >= 100


def test_the_example_agrees_with_the_built_in_counter():
    keys = {"trials": 8, "arms.coulomb.feedback": "coulomb"}
    result = fastbms.run(
        COUNTER.with_name("pack.toml"), overrides=keys, estimators={"counter": COUNTER}, workers=1, progress=False
    )
    ours, theirs = (result.values(arm, "feedback_rmse") for arm in result.arms)
    assert np.median(np.abs(ours - theirs)) < 0.02 * theirs.mean()


def test_it_says_what_the_code_is_not_told(tmp_path):
    with pytest.raises(fastbms.InputError, match=r"arms.a.options.gain: .* has no bms_option"):
        run(written(tmp_path), **{"arms.a.options.gain": 2})
    with pytest.warns(UserWarning, match="has no bms_bleed"):
        run(written(tmp_path), **{"cells.0.bleed_a": 0.02})
    with pytest.warns(UserWarning) as caught:
        run(COUNTER, **{"arms.a.options": {"rest_hour": 1, "rest_hours": 1, "full_v": 3.5}})
    assert [str(each.message).split()[0] for each in caught] == ["arms.a.options.rest_hour"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("soc[i] = s->soc[i] +=", "s->soc[i] +=", "never to write soc,"),
        ("soc[i] = s->soc[i] +=", "soc[0] = s->soc[i] +=", r"never to write soc\[1\],"),
        ("soc_std[i] = 0.02", "", "never to write soc_std,"),
        ("soc_std[i] = 0.02", "soc_std[i] = 2", "soc_std of 2, .* not a percentage"),
    ],
)
def test_it_says_which_outputs_are_not_answers(tmp_path, old, new, message):
    file = written(tmp_path)
    file.write_text(file.read_text().replace(old, new))
    with pytest.warns(UserWarning, match=message):
        run(file, trials=2, **{"cells.0.count": 2, "cells.0.series": 8})


def test_the_same_code_runs_on_a_log_and_in_a_live_pack(cli):
    file = written(Path(), "soc_std[0] = temperature_c[0] / 1000;")
    Path("cell.toml").write_text('ocv = "nmc"\ncapacity_ah = 100.0')
    seconds, amperes = np.array([0, 10, 30, 35, 100, 400]), np.array([0, -50, -50, 20, -10, -30])
    rows = "".join(f"{time},{each},3.7,{time / 100 + 10}\n" for time, each in zip(seconds, amperes, strict=True))
    Path("log.csv").write_text(f"time (s),current (A),voltage (V),temperature (C)\n{rows}")
    cli("estimate", "cell.toml", "log.csv", "--plugin", f"mine={file}", "--out", "soc.csv", "--positive", "charge")
    found = np.genfromtxt("soc.csv", delimiter=",", names=True)
    np.testing.assert_allclose(found["soc"], 0.5 + np.cumsum(amperes * np.diff(seconds, prepend=0)) / 360000, atol=1e-7)
    np.testing.assert_allclose(found["soc_std"][1:], (seconds[1:] / 100 + 10) / 1000)

    study = {"defaults": "physical", "cells": [{"cell": "cell.toml"}], "initial": {"soc": 0.5}, "arms": SHORT["arms"]}
    pack = fastbms.LivePack(study, "a", estimators={"mine": file})
    step = pack.step([3.7], [-50.0], elapsed_s=10, temperature_c=10.1)
    assert (step.soc[0], step.soc_std[0]) == pytest.approx((found["soc"][1], 0.0101))
