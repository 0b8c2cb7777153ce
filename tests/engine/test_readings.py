"""The simulator, a live pack and a log believe the same readings."""

import numpy as np
import pytest

import fastbms
from fastbms.parts import Part
from fastbms.sensors import SENSORS
from tests.helpers import arrays_of, scenario

CELL = {"ocv": "nmc", "capacity_ah": 5.0, "resistance_ohm": 0.05, "noise": {"voltage_variance": 1e-6}}
# At -5 A the curve's 2.5 to 4.2 V read 0.25 V lower, and the margin is 0.69 V.
VOLTS = np.array([3.5, 3.5, 0.0, 3.5, 1.5, 1.6, 3.5, 4.6, 4.7, 3500.0, 3.5, 3.5, 3.5, 3.5, 3.5, 3.5])
ABSURD = np.isin(VOLTS, [0.0, 1.5, 4.7, 3500.0])


def test_one_rule_rejects_absurd_readings_everywhere(monkeypatch, tmp_path):
    class Scripted(Part):
        name = "sensors"

        def step(self, step):
            self.block.readings.current[:], self.block.readings.voltage[:] = -5.0, VOLTS[step]

    study = scenario({"defaults": "physical", "step_s": 1, "steps": VOLTS.size, "cells": [CELL], "arms": {"a": {}}})
    monkeypatch.setattr("fastbms.engine.loop.SENSORS", [*SENSORS, Scripted])
    simulated = arrays_of(study, "a", 0, 1)
    assert simulated["counts/readings_rejected"] == ABSURD.sum()

    pack = fastbms.LivePack(study, "a")
    with pytest.warns(UserWarning, match="not believed"):
        live = np.array([(pack.step([volts], [-5.0]).soc[0], pack.rejected_readings) for volts in VOLTS])
    np.testing.assert_array_equal(live[:, 1], np.cumsum(ABSURD))
    np.testing.assert_array_equal(live[:-1, 0], simulated["trace/ekf/mean"][0, 1:, 0])

    rows = "".join(f"{second},-5,{volts}\n" for second, volts in enumerate(VOLTS))
    (tmp_path / "log.csv").write_text(f"time (s),current (A),voltage (V)\n{rows}")
    np.testing.assert_array_equal(fastbms.estimate(CELL, tmp_path / "log.csv", positive="charge").believed, ~ABSURD)


@pytest.mark.parametrize(
    "assumes", [{"cells.2.ocv": "lfp"}, {"noise.voltage_variance": 1e-4}, {"cells.0.resistance_ohm": 9.0}]
)
def test_a_wrong_model_drops_no_healthy_reading(assumes):
    study = scenario(
        "paper", {"cells.1.resistance_ohm": 2.0, "cells.1.resistance_spread": 0.3}, arms={"a": {"assumes": assumes}}
    )
    assert arrays_of(study, "a", 0, 40)["counts/readings_rejected"] == 0
