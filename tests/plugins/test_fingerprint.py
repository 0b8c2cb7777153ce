"""Code as a notebook holds it: run with exec, with no source file to read."""

import subprocess
import sys
import types

import pytest

import fastbms
from fastbms.plugins.versions import UNRECOGNISED, fingerprint
from tests.helpers import ROOT

CELL = """
import dataclasses, enum, functools, math
import numba
import numpy as np
import fastbms

GAIN, TABLE, NAMES = 0.5, np.arange(2000.0), {"a", "b", "c"}

class Mode(enum.Enum):
    SLOW = 1

@dataclasses.dataclass
class Options:
    bias: float = 0.25

OPTIONS, RANDOM = Options(), np.random.default_rng(3)

@numba.njit
def squash(x):
    return np.tanh(x)

@functools.cache
def helper(scale=1.5):
    return math.sqrt(scale)

class Base(fastbms.Controller):
    @property
    def offset(self):
        return 0.125

def make(limit):
    class Mine(Base):
        rate = 7

        def __init__(self, model, trials, damping):
            import my_helpers
            self.load = my_helpers.weight() * RANDOM.random() * len(NAMES) * Mode.SLOW.value

        def control(self, step, mean, variance):
            gains = [GAIN * each for each in (TABLE[1000], helper(), OPTIONS.bias, self.offset, self.rate, self.load)]
            return limit * squash(sum(gains) - mean)
    return Mine

factory = functools.partial(make(0.375), damping=lambda x, by=0.0625: by * x)
"""


def helpers(weight=1):
    module = types.ModuleType("my_helpers")
    exec(f"def weight(): return {weight}", vars(module))
    return module


@pytest.fixture(autouse=True)
def my_helpers(monkeypatch):
    monkeypatch.setitem(sys.modules, "my_helpers", helpers())


def defined(text):
    names = {"__name__": "__main__"}
    exec(text, names)
    return names["factory"]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("0.5,", "0.6,"),
        ("np.arange(2000.0)", "np.arange(2000.0) * (np.arange(2000) != 1000)"),
        ("SLOW = 1", "SLOW = 2"),
        ("Options()", "Options(1.0)"),
        ("default_rng(3)", "default_rng(4)"),
        ("np.tanh", "np.sin"),
        ("scale=1.5", "scale=2.5"),
        ("0.125", "0.126"),
        ("rate = 7", "rate = 8"),
        ("- mean", "+ mean"),
        ("0.375", "0.376"),
        ("0.0625", "0.0626"),
        (', "c"}', "}"),
    ],
)
def test_any_change_that_could_matter_shows(before, after):
    old, new = fingerprint(defined(CELL)), fingerprint(defined(CELL.replace(before, after)))
    assert UNRECOGNISED not in old + new
    assert old != new


def test_a_change_in_an_imported_module_of_the_users_shows(monkeypatch):
    old = fingerprint(defined(CELL))
    monkeypatch.setitem(sys.modules, "my_helpers", helpers(2))
    assert fingerprint(defined(CELL)) != old


def test_the_same_code_is_recognised_in_another_place_and_process():
    moved = f"# a comment\n\nunused = 1\n{CELL}"
    script = "from tests.campaign.test_fingerprint import *; sys.modules['my_helpers'] = helpers(); "
    script += f"print(fingerprint(defined({moved!r})))"
    there = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert there.stdout.strip() == fingerprint(defined(CELL)), there.stderr


def run(factory, out, trials=4, **options):
    study = {"trials": trials, "steps": 2, "arms": {"a": {"controller": "mine"}}}
    return fastbms.run("paper", out, overrides=study, controllers={"mine": factory}, workers=1, **options)


def constant(amperes):
    return lambda model, trials: types.SimpleNamespace(control=lambda step, mean, variance: 0 * mean + amperes)


def test_a_changed_closure_neither_returns_nor_extends_the_old_file(tmp_path):
    run(constant(0.1), tmp_path / "x.h5")
    assert run(constant(0.1), tmp_path / "x.h5", trials=6).trials == 6
    for trials in (6, 9):
        with pytest.raises(fastbms.InputError, match="code of 'mine', or a value that it uses, has changed"):
            run(constant(0.2), tmp_path / "x.h5", trials)
    assert (run(constant(0.2), tmp_path / "x.h5", overwrite=True).trace("a", "current") == 0.2).all()


def test_code_that_reads_a_file_is_never_reused(tmp_path):
    def reading(model, trials, path=tmp_path / "gain"):
        return constant(float(path.read_text()))(model, trials)

    (tmp_path / "gain").write_text("0.1")
    run(reading, tmp_path / "x.h5")
    (tmp_path / "gain").write_text("0.2")
    with pytest.raises(fastbms.InputError, match="cannot be checked because it uses `read_text`"):
        run(reading, tmp_path / "x.h5")
    assert (run(reading, tmp_path / "x.h5", overwrite=True).trace("a", "current") == 0.2).all()


def test_a_value_that_cannot_be_read_is_not_guessed_at():
    assert "generator" in fingerprint(constant(each for each in "ab"))
