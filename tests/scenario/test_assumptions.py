import numpy as np
import pytest

import fastbms
from fastbms.scenario.loading import load_sweep
from tests import naive
from tests.helpers import pack_of, run, scenario

SMALL = {"trials": 6, "steps": 12}


def assuming(name="paper", controller="dual", **assumes):
    return run(
        name, SMALL, arms={"plain": {"controller": controller}, "a": {"controller": controller, "assumes": assumes}}
    )


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("paper", "horizon", 3),
        ("paper", "horizon", 11),
        ("lfp-site", "horizon", 20),
        ("paper", "mhe.window", 2),
        ("paper", "ukf.form", "per-cell"),
        ("paper", "cells.*.soc_max", 0.5),
    ],
)
def test_a_key_that_only_the_policy_reads_gives_the_trials_of_a_scenario_with_it(name, key, value):
    result, twin = assuming(name, **{key: value}), run(name, SMALL | {key: value})
    for metric in result.metrics("a"):
        np.testing.assert_array_equal(result.values("a", metric), twin.values("dual", metric), err_msg=metric)
    assert any((result.values("a", metric) != result.values("plain", metric)).any() for metric in result.metrics("a"))


def test_an_assumed_weight_changes_the_moves_and_not_the_score():
    result, twin = assuming(**{"cost.current": 2.0}), run("paper", SMALL | {"cost.current": 2.0})
    pack, soc, current = pack_of(result.scenario), result.trace("a", "soc"), result.trace("a", "current")
    np.testing.assert_array_equal(current, twin.trace("dual", "current"))
    assert np.abs(current).mean() < 0.9 * np.abs(result.trace("plain", "current")).mean()
    stages = [naive.stage(pack, *step) for step in zip(soc[0], current[0], result.scenario.reference, strict=False)]
    assert result.values("a", "cost")[0] == pytest.approx(np.mean(stages))


@pytest.mark.parametrize(
    "assumes",
    [
        {"noise.process_variance": 0.2},
        {"initial.soc": 0.9},
        {"cells.0.ocv": "nmc"},
        {"cells.*.capacity_ah": 4.0},
        {"cells.1.resistance_ohm": 0.3},
    ],
)
def test_a_wrong_model_misleads_the_filter_and_leaves_the_plant_alone(assumes):
    class Steady:
        def __init__(self, model, trials):
            pass

        def control(self, step, mean, variance):
            return np.full_like(mean, 0.1)

    arms = {"plain": {"controller": "steady"}, "a": {"controller": "steady", "assumes": assumes}}
    result = fastbms.run("paper", overrides=SMALL | {"arms": arms}, controllers={"steady": Steady}, workers=1)
    for name in ("soc", "voltage"):
        np.testing.assert_array_equal(result.trace("a", name), result.trace("plain", name))
    assert np.abs(result.trace("a", "ekf/mean") - result.trace("plain", "ekf/mean")).max() > 0.01


def test_every_spelling_sets_the_same_key_and_the_newest_wins():
    start = {"arms.dual.assumes": {"cells": {"0": {"capacity_ah": 9.0}}, "cells.*.capacity_ah": 3.0}}
    for key in ("cells.0.capacity_ah", '"cells.0.capacity_ah"', "cells[0].capacity_ah"):
        assumed = scenario("paper", start | {f"arms.dual.assumes.{key}": 5.0}).assumed_by("dual")
        assert [group.capacity_ah for group in assumed.settings.cells] == [5, 3, 3]
    points = load_sweep("paper", {"sweep": {'arms.dual.assumes."cost.current"': [0.2, 0.3]}})
    assert [point.assumed_by("dual").settings.cost.current for point in points] == [0.2, 0.3]
    assert {point.assumed_by("linear").settings.cost.current for point in points} == {0.1}


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("cells.0.count=2", "cells.0.count: only the plant reads it"),
        ("steps=5", "steps: it belongs to the plant, the score or the run"),
        ("reference.mean=2", "reference.mean: it belongs to the plant"),
        ("probing=2", "set it beside `assumes`"),
        ("horizn=2", "did you mean horizon"),
        ("horizon=0", "horizon: must be greater"),
        ("cells.0.current_max_a=0.6", "narrow the limit of 0.5 A, not widen it"),
        ("cells.0.ocv=nmcc", "neither a file nor a built-in"),
    ],
)
def test_what_an_arm_cannot_assume_is_refused_by_name(cli, assignment, message):
    said = cli("run", "--out", "x.h5", "--set", f"arms.dual.assumes.{assignment}", code=2).output
    assert "arms.dual.assumes: " in said
    assert message in said


def test_an_assumption_that_a_group_hides_is_noted():
    notes = scenario("uneven", {"arms.dual.assumes.noise.process_variance": 0.5}).notes
    assert "assume cells.1.noise.process_variance" in notes[0]


def test_an_assumed_table_travels_in_the_result(cli, tmp_path):
    (tmp_path / "cell.csv").write_text("SOC,OCV\n0,0.3\n0.5,0.7\n1,1.5\n")
    assumes = 'arms.dual.assumes={"cells.0.ocv"="cell.csv", horizon=9}'
    cli("run", "--out", "x.h5", "--trials", 3, "--set", assumes)
    (tmp_path / "cell.csv").write_text("SOC,OCV\n0,0.3\n0.5,0.8\n1,1.5\n")
    assert "OCV data differs" in cli("run", "--out", "x.h5", "--trials", 3, "--set", assumes, code=2).output
    (tmp_path / "cell.csv").unlink()
    assert "Identical" in cli("replay", "x.h5", "--trial", 2).output


def test_a_live_pack_uses_its_arms_assumptions():
    result = assuming(**{"horizon": 3, "initial.soc": 0.8})
    first = fastbms.LivePack(result.scenario, "a").start(targets=result.scenario.reference[1:4])
    np.testing.assert_array_equal(first.current_a, result.trace("a", "current")[0, 0])
