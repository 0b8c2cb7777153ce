"""Built-in code, written as a plug-in, gives the built-in's results."""

import numpy as np
import pytest

import fastbms
from fastbms.estimators import ESTIMATORS
from tests.helpers import pack_of, scenario


class Ekf:
    def __init__(self, model, trials):
        self.model = model
        self.mean, self.variance = np.tile(model.initial_soc, (trials, 1)), np.tile(model.initial_variance, (trials, 1))

    def update(self, current, voltage):
        model = self.model
        mean, prior = self.mean + model.soc_per_amp * current, self.variance + model.process_variance
        slope = model.ocv(mean, 1)
        share = prior / (slope**2 * prior + model.voltage_variance)
        self.mean = np.clip(mean + share * slope * (voltage - model.ocv(mean)), 0, 1)
        self.variance = share * model.voltage_variance
        return self.mean, self.variance


def test_the_ekf_and_dual_as_plug_ins():
    arms = {"built": {"controller": "dual"}, "mine": {"controller": "mine", "feedback": "mine"}}
    study = scenario("uneven", {"cells.0.resistance_ohm": 0.05}, trials=9, steps=6, arms=arms)
    controllers = {"mine": lambda model, trials: fastbms.Mpc(model, trials, "dual")}
    result = fastbms.run(study, controllers=controllers, estimators={"mine": Ekf}, workers=1, progress=False)
    for metric in ("cost", "feedback_rmse", "covariance_trace"):
        np.testing.assert_allclose(result.values("mine", metric), result.values("built", metric), rtol=1e-7)


def calibrating_on_a_copy_of_augmented(declared, controller="calibrating"):
    arms = {name: {"controller": "calibrating", "feedback": name} for name in ("augmented", "mine")}
    arms["mine"]["controller"] = controller
    study = scenario("lfp-plateau", trials=4, steps=150, arms=arms)

    class Copy:
        accounts_for = declared

        def __init__(self, model, trials):
            self.inner = ESTIMATORS["augmented"].build(pack_of(study), trials)

        def update(self, current, voltage):
            self.inner.update(current.T, voltage.T)
            return self.inner.mean.T, self.inner.variance.T

    controllers = {"inside": lambda model, trials: fastbms.Mpc(model, trials, "calibrating")}
    return fastbms.run(study, estimators={"mine": Copy}, controllers=controllers, workers=1, progress=False)


@pytest.mark.parametrize("controller", ["calibrating", "inside"])
def test_calibrating_asks_what_its_filter_accounts_for_and_not_its_name(controller):
    result = calibrating_on_a_copy_of_augmented(["current_bias", "voltage_error"], controller)
    np.testing.assert_array_equal(result.values("mine", "cost"), result.values("augmented", "cost"))


def test_a_filter_that_declares_nothing_is_warned_of_and_a_wrong_word_is_refused():
    with pytest.warns(UserWarning, match="give its class accounts_for"):
        result = calibrating_on_a_copy_of_augmented(None)
    assert "accounts_for" in result.scenario.notes[-1]
    with pytest.raises(fastbms.InputError, match="list any of current_bias"):
        calibrating_on_a_copy_of_augmented(["bias"])
