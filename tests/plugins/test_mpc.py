import numpy as np
import pytest

import fastbms
from tests.helpers import scenario


def run_with(make, others=None, **overrides):
    arms = {"mine": {"controller": "mine"}} | (others or {})
    study = scenario("uneven", {"trials": 5, "steps": 6, "arms": arms} | overrides)
    return fastbms.run(study, controllers={"mine": make}, workers=1, progress=False)


@pytest.mark.parametrize("name", ["linear", "dual", "belief"])
def test_without_a_gradient_it_is_the_built_in_controller_and_is_counted_alike(name):
    result = run_with(
        lambda model, trials: fastbms.Mpc(model, trials, name, probing=0.5),
        {"own": {"controller": name, "probing": 0.5}},
    )
    np.testing.assert_array_equal(result.trace("mine", "current"), result.trace("own", "current"))
    assert result.counts("mine") == result.counts("own") | {"currents_clipped": 0}


def test_the_gradient_of_a_shifted_reference_gives_that_references_plan():
    class Shifted:
        def __init__(self, model, trials):
            self.mpc, self.model = fastbms.Mpc(model, trials), model

        def control(self, step, mean, variance):
            slope = -2 * self.model.tracking_weight * 0.4 * self.model.energy
            current = self.mpc.control(step, mean, variance, gradient=slope)
            np.testing.assert_allclose(self.mpc.planned_soc[:, 0], mean + self.model.soc_per_amp * current, atol=1e-8)
            return current

    shifted = run_with(Shifted, reference={"kind": "constant", "value": 2.0})
    plain = run_with(Shifted, {"own": {}}, reference={"kind": "constant", "value": 2.4})
    np.testing.assert_allclose(shifted.trace("mine", "current"), plain.trace("own", "current"), atol=1e-6)


@pytest.mark.parametrize(("gradient", "message"), [(np.zeros((2, 2)), r"shape \(2, 2\)"), ([np.nan] * 5, "not finite")])
def test_a_bad_gradient_is_named(gradient, message):
    class Bad(fastbms.Mpc):
        def control(self, step, mean, variance):
            return super().control(step, mean, variance, gradient)

    with pytest.raises(fastbms.InputError, match=message):
        run_with(Bad)
