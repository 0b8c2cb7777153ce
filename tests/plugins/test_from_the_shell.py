"""Own code in Python with options, by --plugin; terminal readings; and own metrics."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import fastbms
from fastbms.protocols import Plugins
from fastbms.studies.replay import recompute
from tests.helpers import ROOT, scenario

CODE = """
import numpy as np
from beside_it import HOUR


class Counter:
    version, readings = 1, "terminal"

    def __init__(self, model, trials, capacity_ah=80.0, digits: int = 12):
        self.soc, self.per_amp = np.tile(model.initial_soc, (trials, 1)), 3600 * model.step_hours / HOUR / capacity_ah
        self.digits = digits

    def update(self, current, voltage):
        self.soc += self.per_amp * current
        return self.soc.round(self.digits), np.full_like(self.soc, 1e-4)


class Lowest:
    version, unit, better = 1, "V", "higher"

    def __init__(self, model, trials):
        self.lowest = np.full(trials, np.inf)

    def add(self, now):
        self.lowest = np.minimum(self.lowest, now.soc.min(axis=1))

    def value(self):
        return self.lowest
"""
SHORT = {"steps": 150, "warm_up_steps": 10, "trials": 6, "traces": 6, "initial.variance": 1e-8}
STUDY = ["home-battery", *(each for key, value in SHORT.items() for each in ("--set", f"{key}={value}"))]
STUDY += ["--set", 'arms={ekf={}, mine={feedback="mine"}}', "--plugin", "mine=code/mine.py:Counter"]


@pytest.fixture
def shell(cli):
    Path("code").mkdir()
    Path("code/mine.py").write_text(CODE)
    Path("code/beside_it.py").write_text("HOUR = 3600")
    return cli


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_python_and_c_are_swept_on_workers_and_replayed(shell):
    in_c = ["--plugin", f"c={ROOT / 'examples/firmware/counter.c'}"]
    shell(
        "sweep",
        *STUDY,
        *in_c,
        "--set",
        "arms.c.feedback=c",
        "--set",
        "sweep.arms.mine.options.capacity_ah=[70, 100]",
        "--out",
        "s",
        "--workers",
        2,
    )
    files = {
        fastbms.load_result(each).scenario.point["arms.mine.options.capacity_ah"]: each
        for each in Path("s").glob("*.h5")
    }
    wrong, right = (fastbms.load_result(files[each]).values("mine", "mine_rmse") for each in (70, 100))
    assert (wrong > 3 * right).all()
    said = []
    assert list(recompute(fastbms.load_result(files[70]), 2, said.append, Plugins())) == ["ekf"]
    assert "left out what needs your own code: c, mine" in said[0]
    replayed = shell("replay", files[70], "--trial", 2, *STUDY[-2:], *in_c).output
    assert all(each in replayed for each in ("mine_rmse", "c_rmse", "Identical to the stored trial"))


def test_options_are_tuned(shell):
    keys = ["--key", "options.capacity_ah=60:140", "--key", "arms.mine.options.digits=1:5", "--evaluations", 24]
    tuned = shell("tune", *STUDY, "--arm", "mine", *keys, "--metric", "mine_rmse", "--workers", 1, "--json").stdout
    values = json.loads(tuned)["values"]
    assert values["options.capacity_ah"] == pytest.approx(100, abs=10) and values["options.digits"] in (2, 3, 4, 5)


def test_an_own_metric_is_stored_and_shown_like_any_other(shell):
    table = shell("run", *STUDY, "--plugin", "low_error=code/mine.py:Lowest", "--out", "x.h5", "--workers", 1).stdout
    result = fastbms.load_result("x.h5")
    values = {arm: result.values(arm, "low_error") for arm in result.arms}
    np.testing.assert_array_equal(values["mine"], result.trace("mine", "soc")[:, 10:].min(axis=(1, 2)))
    assert "low_error (V)" in table and shell("summary", "x.h5").stdout.count("low_error") == 4
    assert fastbms.compare(result, "mine", metric="low_error").wins == np.mean(values["mine"] > values["ekf"])
    row = next(each for each in fastbms.summary(result) if each["metric"] == "low_error")
    assert row["p95"] == values["ekf"].min()  # the bad end is the low one
    assert "low_error (V)" in [panel.get_xlabel() for panel in fastbms.plot(result).axes]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--plugin", "mine.py"], "write it as NAME=FILE.py:Class"),
        (["--plugin", "x=gone.c"], "there is no file gone.c"),
        (["--plugin", "x=code/mine.py:Count"], "no class Count. It defines Counter, Lowest"),
        (["--plugin", "mine=code/mine.py:Counter"], "given twice"),
        (["--plugin", "cost=code/mine.py:Lowest"], "cannot name your metric"),
        (["--set", "arms.mine.controller=mine"], "'mine' is not a controller"),
        (["--set", "arms.mine.options.capacity=3"], "did you mean capacity_ah"),
        (["--set", "arms.ekf.feedback=code/mine.py:Counter"], "unknown name"),  # a scenario never loads a file
    ],
)
def test_what_cannot_run_is_refused(shell, more, message):
    assert message in shell("run", *STUDY, *more, "--out", "x.h5", code=2).output


def test_an_estimator_without_a_step_gets_an_uneven_log_in_equal_steps(shell):
    seconds = np.cumsum([0, *np.random.default_rng(0).choice([5, 10, 10, 10, 30], 200)])
    amperes = -20 + 15 * np.sin(seconds / 100)
    rows = "".join(f"{time},{each},3.7\n" for time, each in zip(seconds, amperes, strict=True))
    Path("log.csv").write_text(f"time (s),current (A),voltage (V)\n{rows}")
    found = fastbms.estimate(
        {"ocv": "nmc", "capacity_ah": 100.0}, "log.csv", estimator="mine", positive="charge",
        estimators={"mine": "code/mine.py:Counter"}, options={"capacity_ah": 100},
    )  # fmt: skip
    counted = 0.5 + np.cumsum(amperes * np.diff(seconds, prepend=0)) / 360_000
    assert np.abs(found.soc - counted).max() < 5e-4 < 0.1 < np.ptp(found.soc)
    assert any("equal steps of 10 s" in note for note in found.notes)


def spy(seen, terminal):
    class Spy:
        readings = "terminal" if terminal else "ocv"

        def __init__(self, model, trials):
            self.mean = np.tile(model.initial_soc, (trials, 1))

        def update(self, current, voltage, temperature_c, step_s):
            seen.append((voltage, temperature_c, step_s))
            return self.mean, 0 * self.mean

    return Spy


@pytest.mark.filterwarnings("ignore:.*no temperature model")
def test_terminal_readings_have_nothing_taken_off():
    raw, eased = [], []
    study = scenario("home-battery", SHORT, estimators=["raw", "eased"], arms={"a": {}}, ambient_c=10.0)
    own = {"raw": spy(raw, True), "eased": spy(eased, False)}
    read = fastbms.run(study, estimators=own, workers=1, progress=False).trace("a", "voltage").swapaxes(0, 1)
    np.testing.assert_array_equal([each[0] for each in raw[-150:]], read)
    assert np.abs([each[0] for each in eased[-150:]] - read).max() > 0.01
    assert (raw[-1][1].mean(), raw[-1][2]) == (pytest.approx(10, abs=0.3), 300)


def test_a_live_pack_passes_on_its_step_and_its_targets():
    seen, wanted = [], []

    class Follower:
        def __init__(self, model, trials):
            pass

        def control(self, step, mean, variance, targets):
            wanted.append(targets)
            return np.zeros_like(mean)

    study = scenario(arms={"a": {"controller": "mine", "feedback": "spy"}})
    pack = fastbms.LivePack(study, "a", controllers={"mine": Follower}, estimators={"spy": spy(seen, True)})
    pack.start()
    np.testing.assert_array_equal(wanted[-1], [study.reference[1:8]])
    pack.step([0.5] * 9, [0.0] * 9, targets=range(7), elapsed_s=12.5)
    assert wanted[-1].tolist() == [list(range(7))] and seen[-1][2] == 12.5


@pytest.mark.parametrize(("value", "message"), [(1.0, "one number for each trial"), ([0, np.nan], "nan in trial 1")])
def test_a_metric_must_give_each_trial_a_number(value, message):
    kind = type("Bad", (), {"__init__": lambda *_: None, "add": lambda *_: None, "value": lambda self: value})
    with pytest.raises(fastbms.InputError, match=message):
        fastbms.run(scenario(trials=2, steps=5), metrics={"bad": kind}, workers=1, progress=False)


@pytest.mark.parametrize(("readings", "noted"), [(None, True), ("ocv", False), ("terminal", False)])
def test_a_run_notes_the_help_that_a_class_has_not_asked_for(readings, noted):
    kind = type("Mine", (spy([], False),), {"readings": readings})
    study = scenario("home-battery", SHORT, steps=12, arms={"a": {"feedback": "mine"}})
    result = fastbms.run(study, estimators={"mine": kind}, workers=1, progress=False)
    assert any('readings = "terminal"' in note for note in result.scenario.notes) == noted
