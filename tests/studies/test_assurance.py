import inspect
import io
import json
import os
import re
import signal
import subprocess

import h5py
import numpy as np
import pandas
import pytest
import tomli_w
from scipy import stats

import fastbms
from fastbms.engine.policy import PreparedArm
from fastbms.engine.trials import whole_trials
from fastbms.figures.chances import chances_figure
from fastbms.metrics import OWN_SCORES
from fastbms.mixture import TWIN, MixedNoise, Mixture
from fastbms.noise import Noise
from fastbms.protocols import Plugins
from fastbms.results.requirements import Requirement
from fastbms.results.verdicts import exact_interval, judge, running_interval
from fastbms.studies import subset
from fastbms.studies.sensitivity import sensitivity_text, sobol_indices
from fastbms.studies.settling import running_half_width
from fastbms.studies.stages import sources_of
from tests.helpers import command, scenario, wait_until

HERE = {"workers": 1, "progress": False}
# With no current, the last SOC is 0.5 plus a start of sigma 0.03 and four moves of sigma 0.02: a sigma of 0.05.
WALK = {"steps": 5, "cells": [{"ocv": "li-ion", "current_min_a": 0.0, "current_max_a": 0.0}], "arms": {"idle": {}}}
WALK |= {"initial": {"soc": 0.5, "variance": 9e-4}, "noise": {"process_variance": 4e-4}}


class LastSoc:
    version = "1"

    def __init__(self, model, trials):
        pass

    def add(self, now):
        self.soc = now.soc[:, 0]

    def value(self):
        return self.soc


LAST = {"metrics": {"last": LastSoc}} | HERE


@pytest.mark.parametrize(("passed", "trials"), [(0, 10), (7, 10), (2995, 3000), (4000, 4000)])
def test_the_exact_interval_is_scipys(passed, trials):
    assert exact_interval(passed, trials) == pytest.approx(stats.binomtest(passed, trials).proportion_ci())


def test_an_undecided_check_knows_how_many_trials_would_decide():
    needed = judge(100, 100, 0.999, False)["trials_to_decide"]
    assert [judge(n, n, 0.999, False)["verdict"] for n in (needed - 1, needed)] == ["undecided", "met"]
    assert judge(999, 1000, 0.999, False)["trials_to_decide"] is None


def test_running_intervals_survive_looking_where_fixed_ones_do_not():
    random, looks = np.random.default_rng(0), np.unique(np.geomspace(200, 20_000, 12).astype(int))
    passes = np.cumsum(random.random((300, looks[-1])) < 0.97, axis=1)[:, looks - 1]

    def ever_missed(interval):
        return np.mean([not all(low < 0.97 < high for low, high in map(interval, row, looks)) for row in passes])

    assert ever_missed(running_interval) < 0.05 < 0.1 < ever_missed(exact_interval)
    runs = random.lognormal(size=(200, looks[-1]))
    assert (
        np.mean([any(abs(run[:n].mean() - np.exp(0.5)) > running_half_width(run[:n]) for n in looks) for run in runs])
        < 0.05
    )


def test_check_is_a_gate(cli):
    cli("run", "paper", "--trials", 300, "--out", "a.h5")
    costs = fastbms.load_result("a.h5").values("dual", "cost")
    for share, code in ((0.5, 0), (0.9, 4), (0.99, 3)):
        asked = ["--require", f"cost < {np.quantile(costs, 0.9)}", "--share", share, "--arm", "dual"]
        (row,) = json.loads(cli("check", "a.h5", *asked, "--json", code=code).stdout)["checks"]
        assert row["share"] == 0.9 and row["low"] < 0.9 < row["high"]
    both = fastbms.check("a.h5", ["cost<1.5", "ekf_coverage>=85%"], "50%", arm="dual")["checks"][0]
    assert both["passed"] == np.sum(
        (costs < 1.5) & (fastbms.load_result("a.h5").values("dual", "ekf_coverage") >= 0.85)
    )


def test_a_failed_trial_counts_against_a_requirement(tmp_path):
    fastbms.run(WALK, tmp_path / "a.h5", overrides={"trials": 8}, **HERE)
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["arms/idle/cycles"][2], file["arms/idle/flags/failed"][2] = np.nan, True
    for require in ("cycles>=0", "cycles<1"):
        (row,) = fastbms.check(tmp_path / "a.h5", require, 0.5)["checks"]
        assert (row["passed"], row["trials"], row["failed_trials"]) == (7, 8, 1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run", "--require", "cots<2", "--share", "0.9"], "did you mean cost"),
        (["run", "--require", "cost=2", "--share", "0.9"], "then < or >"),
        (["run", "--require", "cost<2,5", "--share", "0.9"], "decimal point"),
        (["run", "--require", "ekf_max_error<5", "--share", "0.9"], "write 0.05 or 5%"),
        (["run", "--require", "cost<2", "--share", "99.9"], "between 0 and 1"),
        (["run", "--precision", "0.1", "--metric", "unserved_kwh"], "has no metric"),
        (["tail", "--arm", "dual", "--metric", "cots", "--above", "2"], "did you mean cost"),
        (["tail", "--metric", "cost", "--above", "2"], "with --arm"),
        (["sensitivity", "--arm", "dual", "--require", "cost<"], "then < or >"),
    ],
)
def test_a_bad_question_is_refused_before_any_trial(cli, tmp_path, monkeypatch, words, message):
    monkeypatch.setattr("fastbms.engine.trials.Loop", None)
    assert message in cli(*words, "--out", "a.h5", code=2).output
    assert not list(tmp_path.iterdir())


def test_a_run_adds_trials_until_it_is_settled(cli):
    asked = ["paper", "--trials", 50, "--out", "a.h5", "--require", "cost<3.5", "--share", 0.98, "--arm", "dual"]
    assert "raise --max-trials" in cli("run", *asked, "--max-trials", 150, code=4).output
    assert "Verdict: met" in cli("run", *asked).output
    result = fastbms.load_result("a.h5")
    assert result.trials == 400
    assert fastbms.check(result, "cost<3.5", 0.98, arm="dual")["checks"][0]["low"] == running_interval(400, 400)[0]
    precise = fastbms.run(WALK, precision=0.004, metric="last", overrides={"trials": 100}, **LAST)
    assert precise.trials == 6400  # 3 sigmas of 0.05 over its root come to 0.002


def test_mixed_noise_is_the_weighted_sum_in_any_batch():
    trials, weights = np.array([[3, 9, 0], [5, 1, 7]]), np.array([[0.6, 0.8, 0], [0.48, 0.64, 0.6]])
    plain, mixture = Noise(4, 0, 10, 3).normals(2, 6), Mixture.of(trials, weights)
    mixed = MixedNoise(4, 0, mixture, 3, None).normals(2, 6)
    np.testing.assert_allclose(mixed, (plain[:, :, trials] * weights).sum(axis=-1), atol=1e-15)
    np.testing.assert_array_equal(mixed[..., :1], MixedNoise(4, 0, mixture.part(0, 1), 3, None).normals(2, 6))


EVERYTHING = {"current_gain_spread": 0.01, "current_noise_a": 0.1, "current_bias_hours": 5.0, "ageing": "lfp-naumann"}
EVERYTHING |= {"ageing_spread": 0.1, "activation_energy_kj_mol": 20.0, "count": 1}


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("paper", {"initial.correlation": 0.3, "cells.1.noise.process_variance": 0.01}),
        (
            "home-battery",
            {f"cells.0.{key}": value for key, value in EVERYTHING.items()}
            | {"ambient_c": 5.0, "reference.draw_hours": 24.0, "warm_up_steps": 0}
            | {"faults": [{"sensor": "current", "kind": "spike", "per_day": 50.0, "size": 3.0}]},
        ),
    ],
)
def test_no_randomness_escapes_the_sources(name, keys):
    loaded = scenario(name, keys, steps=30)
    prepared, sources = PreparedArm(loaded, next(iter(loaded.settings.arms))), sources_of(loaded, Plugins())

    def errors(trials, redrawn, parts):
        mixture = Mixture.redrawing(np.array(trials), np.array(redrawn), parts)
        return whole_trials(prepared, 0, len(trials), mixture=mixture)["feedback_error"]

    all_redrawn, twin = errors([3, 3 + TWIN], [0, -1], [[each for parts in sources.values() for each in parts]])
    assert all_redrawn == twin
    each = errors([3] * (len(sources) + 1), [-1, *range(len(sources))], sources.values())
    assert each[0] == whole_trials(prepared, 3, 4)["feedback_error"]
    assert np.unique(each).size == each.size


def test_sobol_indices_are_scipys_and_ishigamis():
    def ishigami(x):
        return np.sin(x[0]) + 7 * np.sin(x[1]) ** 2 + 0.1 * x[2] ** 4 * np.sin(x[0])

    one, twin = np.random.default_rng(1).uniform(-np.pi, np.pi, (2, 3, 2**14))
    redrawn = np.array([ishigami(np.where(np.arange(3)[:, None] == at, twin, one)) for at in range(3)])
    found = np.array(sobol_indices(np.vstack([ishigami(one), ishigami(twin), redrawn]).T))
    theirs = stats.sobol_indices(
        func={"f_A": ishigami(one)[None], "f_B": ishigami(twin)[None], "f_AB": redrawn[:, None]}, n=2**14
    )
    np.testing.assert_allclose(found[..., 0].T, [theirs.first_order, theirs.total_order], atol=1e-9)
    exact = np.array([[0.3139, 0.5576], [0.4424, 0.4424], [0, 0.2437]])
    assert (np.abs(found[..., 0] - exact) < 1.5 * (found[..., 2] - found[..., 0])).all()


def test_sensitivity_splits_a_random_walk(tmp_path):
    found = fastbms.sensitivity(WALK, "idle", "last", overrides={"trials": 6000}, plot=tmp_path, **LAST)
    assert list(found["sources"]) == ["noise.process_variance", "initial.variance", "noise.voltage_variance"]
    for entry, share in zip(found["sources"].values(), (0.64, 0.36, 0), strict=True):
        assert [entry["first"], entry["total"]] == pytest.approx([share] * 2, abs=0.03)
    # Of the sign of a sum of normals, a part with the share r of the variance explains 2 asin(r) / pi.
    found = fastbms.sensitivity(WALK, "idle", require="last<0.5", overrides={"trials": 6000}, **LAST)
    assert found["sources"]["initial.variance"]["first"] == pytest.approx(2 * np.arcsin(0.36) / np.pi, abs=0.035)
    assert fastbms.sensitivity(WALK, "idle", require="last<2", overrides={"trials": 60}, **LAST)["status"] == "flat"


def searched(badness, limit, seed, size=1000):
    def simulate(mixture):
        return badness(MixedNoise(seed, 0, mixture, 4, None).normals(0, 0).reshape(8, -1))

    return subset.chance_above(limit, badness(Noise(seed, 0, size, 4).normals(0, 0).reshape(8, -1)), simulate, seed)


@pytest.mark.parametrize(
    ("badness", "limit"),
    [(lambda z: z.sum(axis=0) / 8**0.5, stats.norm.isf(1e-5)), (lambda z: (z**2).sum(axis=0), stats.chi2.isf(1e-5, 8))],
)
def test_subset_simulation_holds_a_closed_form(badness, limit):
    found = [searched(badness, limit, seed) for seed in range(50)]
    assert np.mean([each.status == "found" and each.low < 1e-5 < each.high for each in found]) >= 0.85
    assert np.mean([each.probability for each in found if each.probability]) == pytest.approx(1e-5, rel=0.2)


def test_subset_simulation_takes_ties_and_knows_when_to_give_up():
    counted = searched(lambda z: np.floor(z[0].clip(0)), 3.5, 0, 7000)
    assert counted.probability == pytest.approx(stats.norm.sf(4), rel=0.6)
    assert searched(lambda z: 1.0 * (z[0] > 4.5), 0.5, 0).status == "flat"
    assert searched(lambda z: z[0].clip(None, 2), 3, 0).status == "flat"
    rough = searched(lambda z: stats.norm.ppf(1e7 * z[0] % 1), 6, 0)
    assert (rough.status, rough.probability) == ("not mixing", None)


def test_tail_keeps_a_failure_that_replay_explains(cli, tmp_path):
    (tmp_path / "last.py").write_text(inspect.getsource(LastSoc))
    (tmp_path / "walk.toml").write_text(tomli_w.dumps(WALK))
    asked = ["walk.toml", "--metric", "last", "--below", 0.3, "--trials", 7000, "--plugin", "last=last.py:LastSoc"]
    found = json.loads(cli("tail", *asked, "--out", "t.h5", "--json", "--workers", 1).stdout)
    assert found["low"] < stats.norm.sf(4) < found["high"] and found["trials"] < 7000
    assert (fastbms.load_result("t.h5").values("idle", "last") < 0.3).all()
    printed = cli("replay", "t.h5", "--trial", "worst", "--plugin", "last=last.py:LastSoc").output
    assert "Identical to the stored" in printed and re.search(r"noise.process_variance +-\d.* 1 in", printed)
    assert "picked its trials" in cli("check", "t.h5", "--require", "cost<1", "--share", 0.9, code=2).output


def test_tail_gives_the_same_after_a_kill_and_on_other_workers(tmp_path):
    asked = {"above": 2.4, "trials": 7000, "progress": False}
    words = ["tail", "--arm", "dual", "--metric", "cost", "--above", 2.4, "--trials", 7000, "--out", tmp_path / "t.h5"]
    with subprocess.Popen(command(*words, "--workers", 2, "--quiet"), stderr=subprocess.PIPE, cwd=tmp_path) as process:
        wait_until(lambda: len(list(tmp_path.glob("*.stages/*.npy"))) > 4, process)
        process.send_signal(signal.SIGTERM)
    assert not (tmp_path / "t.h5").exists()
    kept = {path: path.stat().st_mtime_ns for path in sorted(tmp_path.glob("*.stages/*.npy"), key=os.path.getmtime)[:4]}
    resumed = fastbms.tail("paper", "dual", "cost", out=tmp_path / "t.h5", workers=1, **asked)
    whole = fastbms.tail("paper", "dual", "cost", workers=1, **asked)
    assert [resumed[key] for key in ("levels", "probability")] == [whole[key] for key in ("levels", "probability")]
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


def test_the_draws_are_those_of_the_trials(cli):
    keys = ["steps=300", "traces=5", "arms={a={}}", "cells.0.bleed_a=0", "noise.process_variance=0"]
    cli("run", "home-battery", "--trials", 5, "--out", "a.h5", *(f"--set={each}" for each in keys))
    result = fastbms.load_result("a.h5")
    draws, soc, sensed = result.draws(), result.trace("a", "soc"), result.trace("a", "current")
    np.testing.assert_array_equal(draws["initial_soc"], soc[:, 0])
    moved = (sensed[:, 0] - draws["current_bias_a"]) / 12 / draws["capacity_ah"]
    np.testing.assert_allclose(soc[:, 1] - soc[:, 0], moved, rtol=1e-9)
    table = pandas.read_csv(io.StringIO(cli("draws", "a.h5").stdout), dtype=str).astype(float)
    np.testing.assert_array_equal(
        table[["current_bias_a.0", "a.cost"]].T, [draws["current_bias_a"][:, 0], result.values("a", "cost")]
    )


def test_sensitivity_refuses_too_few_trials():
    with pytest.raises(fastbms.InputError, match="takes from 50 to"):
        fastbms.sensitivity(WALK, "idle", "last", overrides={"trials": 30}, **LAST)


def test_a_level_is_the_one_that_was_written():
    assert Requirement.parse("ekf_coverage>=95.4%").met_by(lambda metric: np.array([477 / 500])).all()
    assert str(Requirement.parse("revenue>1234567")) == "revenue>1234567"
    for level in ("%", "x%", "nan%", "1e9999999%"):
        with pytest.raises(fastbms.InputError, match="must be a number"):
            Requirement.parse(f"ekf_rmse<{level}")


def test_a_norm_written_in_percent_is_doubted():
    assert "for 5% write 0.05" in Requirement.parse("feedback_error<5").doubts()[0]
    assert not Requirement.parse(["feedback_error<0.05", "cost<5"]).doubts()


def test_a_users_metric_keeps_its_unit_whatever_its_name(tmp_path):
    own = HERE | {"metrics": {"volt_rmse": LastSoc}, "overrides": {"trials": 60}}
    for ask in (
        lambda level: fastbms.run(WALK, tmp_path / "a.h5", require=f"volt_rmse<{level}", share=0.5, **own),
        lambda level: fastbms.check(tmp_path / "a.h5", f"volt_rmse<{level}", 0.5),
        lambda level: fastbms.sensitivity(WALK, "idle", require=f"volt_rmse<{level}", **own),
        lambda level: fastbms.tail(WALK, "idle", "volt_rmse", below=level, trials=1400, **own),
    ):
        ask("30")
        del OWN_SCORES["volt_rmse"]
        with pytest.raises(fastbms.InputError, match="takes no %"):
            ask("30%")
        del OWN_SCORES["volt_rmse"]


def test_a_precise_mean_says_that_it_left_out_failed_trials(cli, tmp_path):
    (tmp_path / "walk.toml").write_text(tomli_w.dumps(WALK))
    asked = ["run", "walk.toml", "--trials", 400, "--out", "a.h5", "--workers", 1, "--precision", 0.5]
    cli(*asked)
    with h5py.File("a.h5", "r+") as file:
        file["arms/idle/cost"][:100], file["arms/idle/flags/failed"][:100] = np.nan, True
    assert "100 failed numerically" in cli(*asked).output


def test_tail_says_when_its_file_is_an_earlier_one(tmp_path):
    asked = {"out": tmp_path / "t.h5", "trials": 1400, "overwrite": True} | LAST
    assert fastbms.tail(WALK, "idle", "last", 0.55, **asked)["kept_trials"]
    assert "still holds" in fastbms.tail(WALK, "idle", "cycles", 1, **asked)["warnings"][-1]


def test_a_flat_requirement_says_which_way():
    for require, words in (("last<2", "every trial meets"), ("last<-2", "no trial meets")):
        found = fastbms.sensitivity(WALK, "idle", require=require, overrides={"trials": 60}, **LAST)
        assert words in sensitivity_text(found)


def test_the_panels_of_a_check_give_the_joint_verdict():
    result, require = fastbms.run(WALK, overrides={"trials": 400}, **LAST), ["last<0.53", "last>0.47"]
    assert [fastbms.check(result, each, 0.6)["verdict"] for each in require] == ["met", "met"]
    figure = chances_figure(result, Requirement.parse(require), fastbms.check(result, require, 0.6))
    assert all("all together: failed" in panel.get_title("left") + panel.get_title() for panel in figure.axes)
