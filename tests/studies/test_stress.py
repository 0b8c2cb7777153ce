import json

import numpy as np
import pytest

import fastbms
from fastbms.studies.wrong_plants import WRONG_PLANTS, on_plant
from tests.helpers import scenario


def test_it_finds_that_probing_on_a_trusted_model_does_not_survive(cli, tmp_path):
    arms = ["--set", 'arms={passive={feedback="augmented"}, probing={controller="calibrating", feedback="augmented"}}']
    line = ["stress", "lfp-plateau", "--trials", 24, "--set", "steps=500", *arms, "--workers", 1, "--out", "runs"]
    report = json.loads(cli(*line, "--json").stdout)
    rows = {row["plant"]: row for row in report["plants"]}
    assert (report["metric"], report["ranking"], report["leads"]) == ("cost", "reversed", [["probing", "passive"]])
    assert rows["old in every way"]["reversed"] == [["probing", "passive"]]
    assert rows["10% less capacity"]["ranking"] == "holds"
    stored = fastbms.load_result("runs/old-in-every-way.h5")
    assert rows["old in every way"]["arms"]["probing"]["mean"] == stored.values("probing", "cost").mean()
    assert "probing falls behind passive with" in cli(*line).stdout
    assert (tmp_path / "figures/stress.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("lfp-aged", {}),
        ("paper", {}),
        ("lfp-site", {}),
        ("ev-pack", {}),
        ("home-battery", {"reference.kind": "peak-shaving"}),
    ],
)
def test_only_the_plant_changes(name, overrides):
    study = scenario(name, overrides, steps=30, warm_up_steps=0)
    for plant in WRONG_PLANTS:
        stressed = on_plant(study, plant)
        assert stressed.settings.cells != study.settings.cells
        assert (stressed.settings.cost, stressed.settings.noise) == (study.settings.cost, study.settings.noise)
        np.testing.assert_equal(stressed.duty, study.duty)
        for arm in study.settings.arms:
            before, after = study.assumed_by(arm), stressed.assumed_by(arm)
            unread = {"lithium_loss", *(["current_bias_spread_a", "voltage_error_v"] * plant.worse_sensors)}
            assert [group.model_dump(exclude=unread) for group in after.settings.cells] == [
                group.model_dump(exclude=unread) for group in before.settings.cells
            ]
            np.testing.assert_equal(after.duty, before.duty)


def test_equal_arms_have_no_ranking_and_a_wrong_metric_is_refused():
    study = scenario(trials=4, steps=3, estimators=[], arms={"a": {}, "b": {}})
    report = fastbms.stress(study, workers=1, progress=False)
    assert (report["leads"], report["ranking"]) == ([], "unclear")
    with pytest.raises(fastbms.InputError, match="cannot be ranked by it; choose from cost"):
        fastbms.stress(study, metric="ekf_coverage", workers=1, progress=False)
