import numpy as np
import pytest

from fastbms.battery.chemistries import built_in_curve
from fastbms.battery.curves import Curve
from fastbms.battery.electrodes import aged_curve
from tests.helpers import Bench, arrays_of, run, scenario

QUIET = {"process_variance": 0.0, "voltage_variance": 1e-16}


@pytest.mark.parametrize("percent", [5, 10])
def test_the_plant_has_the_reference_curve_and_less_capacity(shared, percent):
    soc, volts = np.loadtxt(shared / f"plants/lfp_loss{percent:02}.csv", delimiter=",", skiprows=1).T
    cell = {"ocv": "lfp", "capacity_ah": 100.0, "lithium_loss": percent / 100}
    bench = Bench(scenario(cells=[cell], noise=QUIET, initial={"soc": 0.0, "variance": 0.0}), 1)
    read = [bench.move([[(100 - percent) / 50]]).item() for _ in range(50)]
    np.testing.assert_allclose(read, np.interp(np.arange(1, 51) / 50, soc, volts), atol=2e-4)


@pytest.mark.parametrize(("name", "volts"), [("lfp", 0.003), ("nmc", 0.003)])
def test_a_measured_curve_ages_about_as_the_built_in_one_of_its_kind(name, volts):
    soc, exact = np.linspace(0.15, 1, 300), built_in_curve(name)
    measured = Curve.through(exact(np.linspace(0, 1, 513)) + 0.01)
    assert np.abs(aged_curve(exact, 0.1)(soc) - exact(soc)).max() > volts
    np.testing.assert_allclose(aged_curve(measured, 0.1)(soc) - 0.01, aged_curve(exact, 0.1)(soc), atol=volts)


def test_an_arm_knows_of_the_loss_only_if_it_assumes_it():
    assumed = {"silent": {"horizon": 12}, "none": {"cells.0.lithium_loss": 0.0}, "told": {"cells.0.lithium_loss": 0.1}}
    arms = {name: {"feedback": "augmented", "assumes": keys} for name, keys in assumed.items()}
    arms["plain"] = {"feedback": "augmented"}
    study = scenario("lfp-plateau", {"cells.0.lithium_loss": 0.1, "reference.amplitude": 70.0}, steps=200, arms=arms)
    errors = {arm: arrays_of(study, arm, 0, 4)["feedback_rmse"].mean() for arm in arms}
    assert errors["plain"] == errors["silent"] == errors["none"] > 2 * errors["told"]


def test_an_aged_pack_moves_further_on_the_same_command():
    def swing(loss):
        study = {"cells.0.lithium_loss": loss, "reference.scale": 0.3, "noise.process_variance": 0, "warm_up_steps": 0}
        return run("home-battery", study, trials=2, steps=200, arms={"a": {"feedback": "truth"}}).values("a", "cycles")

    np.testing.assert_allclose(swing(0.2), swing(0.0) / 0.8, rtol=0.02)
