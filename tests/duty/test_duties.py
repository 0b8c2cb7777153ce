"""A duty can differ between the trials of a block, and from what the policy is told."""

import dataclasses

import numpy as np
import pytest

import fastbms
from fastbms.duty import DUTY
from fastbms.parts import Part
from tests.helpers import arrays_of, scenario

STARTS = np.array([0, 30, 7])
SHAVING = {"cells.0.count": 2, "cells.0.series": 2, "reference.kind": "peak-shaving", "step_s": 900}


class Staggered(Part):
    name = "duty"

    def __init__(self, block):
        super().__init__(block)
        block.start[:] = STARTS


def from_step(study, start):
    series = {name: values[start:] for name, values in study.duty._asdict().items() if values is not None}
    return dataclasses.replace(study, **series)


@pytest.mark.parametrize(
    ("name", "overrides", "controller"),
    [
        ("paper", {}, "dual"),
        ("paper", {}, "belief"),
        ("lfp-site", {}, "linear"),
        ("home-battery", {"cells.0.count": 2, "cells.0.series": 2, "step_s": 900}, "linear"),
        ("home-battery", SHAVING, "linear"),
    ],
)
def test_each_trial_lives_its_own_stretch_of_the_duty(monkeypatch, name, overrides, controller):
    whole = scenario(name, overrides, steps=90, warm_up_steps=0, arms={"a": {"controller": controller}})
    study = dataclasses.replace(whole, settings=whole.settings.model_copy(update={"steps": 60}))
    alone = [arrays_of(from_step(study, start), "a", trial, trial + 1) for trial, start in enumerate(STARTS)]
    unmoved = arrays_of(study, "a", 1, 2)
    monkeypatch.setattr("fastbms.engine.loop.DUTY", [Staggered, *DUTY])
    together = arrays_of(study, "a", 0, 3)
    assert together["cost"][1] != unmoved["cost"][0]
    for metric in (path for path in together if "/" not in path):
        np.testing.assert_allclose(together[metric], [each[metric][0] for each in alone], rtol=1e-6, atol=1e-9)


def told(study, **series):
    return dataclasses.replace(study, assumptions={"a": dataclasses.replace(study, **series)})


def test_the_policy_follows_what_it_is_told_and_is_scored_on_what_happens():
    study = scenario(steps=20, arms={"a": {}})
    higher = study.reference + 1
    misled = arrays_of(told(study, reference=higher), "a", 0, 3)
    followed = arrays_of(dataclasses.replace(study, reference=higher), "a", 0, 3)
    np.testing.assert_array_equal(misled["trace/current"], followed["trace/current"])
    missed = misled["trace/soc"].sum(axis=2) - study.reference[:20]
    np.testing.assert_allclose(misled["tracking_cost"], np.mean(missed**2, axis=1))


def test_a_command_is_delivered_whatever_was_forecast():
    study = scenario("home-battery", steps=50, warm_up_steps=0, arms={"a": {}})
    misled = arrays_of(told(study, command=-study.command), "a", 0, 2)
    np.testing.assert_array_equal(misled["totals/power"], arrays_of(study, "a", 0, 2)["totals/power"])


def test_a_start_past_the_end_of_the_duty_is_refused(monkeypatch):
    monkeypatch.setattr("fastbms.engine.loop.DUTY", [*DUTY, Staggered])
    with pytest.raises(fastbms.InputError, match="start at steps 0 to 30 of a duty that has only 57"):
        arrays_of(scenario(), "dual", 0, 3)
