import numpy as np
import pytest

import fastbms
from tests.helpers import scenario


@pytest.mark.parametrize(
    ("controller", "feedback"), [("dual", "ekf"), ("belief", "bayes"), ("nonlinear", "mhe"), ("dual", "ukf")]
)
def test_stepping_equals_the_batch_engine(controller, feedback):
    study = scenario(
        "uneven",
        {"cells.0.resistance_ohm": 0.05},
        trials=3,
        arms={"a": {"controller": controller, "feedback": feedback}},
    )
    result, pack = fastbms.run(study, workers=1, progress=False), fastbms.LivePack(study, "a")
    current, voltage, mean, variance = (
        result.trace("a", name)[2] for name in ("current", "voltage", f"{feedback}/mean", f"{feedback}/variance")
    )
    steps = [pack.start()]
    for reading in voltage:
        steps.append(pack.step(reading, steps[-1].current_a))
    np.testing.assert_array_equal(np.moveaxis(steps[:-1], 1, 0), [current, mean, np.sqrt(variance)])


def test_a_live_pack_counts_its_solves_and_its_trouble():
    pack = fastbms.LivePack(scenario(arms={"a": {"feedback": "bayes"}}), "a")
    for elapsed_s in (3600, 10, 3600):
        pack.step([0.3] * 9, [0.1] * 9, elapsed_s=elapsed_s)
    assert (pack.counts["qp_presolved"], pack.counts["bayes_unresolved"]) == (3, 0)


def test_a_live_pack_refuses_bad_input_without_changing():
    pack, twin, reading = fastbms.LivePack("paper", "dual"), fastbms.LivePack("paper", "dual"), [np.nan] + [0.3] * 8
    for voltage, current, message in [
        ([0.3] * 8, [0] * 9, "shape"),
        (reading, [np.nan] * 9, "finite"),
        ([np.inf] * 9, [0] * 9, "finite"),
    ]:
        with pytest.raises(fastbms.InputError, match=message):
            pack.step(voltage, current)
    step = pack.step(reading, [0.22] * 9)
    np.testing.assert_array_equal(step, twin.step(reading, [0.22] * 9))
    assert (step.soc[0], step.soc_std[0] ** 2) == pytest.approx((0.2, 0.12))
    assert (
        pack.step(reading, [0] * 9, targets=[0] * 7).current_a.sum() < 0 < twin.step(reading, [0] * 9).current_a.sum()
    )


def test_a_live_pack_goes_past_the_scenario_only_with_a_reference():
    short, long, site = (
        fastbms.LivePack(scenario(name, steps=steps), "dual")
        for name, steps in [("paper", 2), ("paper", 50), ("lfp-site", 2)]
    )
    for _ in range(5):
        np.testing.assert_allclose(short.step([0.5] * 9, [0] * 9), long.step([0.5] * 9, [0] * 9), atol=1e-12)
    with pytest.raises(fastbms.InputError, match="pass targets"):
        for _ in range(3):
            site.step([3.3] * 8, [0] * 8)


@pytest.mark.parametrize("controller", ["linear", "dual"])
def test_an_mpc_inside_a_users_controller_goes_past_the_scenario_as_the_built_in_does(controller):
    study = scenario(steps=5, arms={"built": {"controller": controller}, "mine": {"controller": "mine"}})
    own = {"mine": lambda model, trials: fastbms.Mpc(model, trials, controller)}
    built, mine = (fastbms.LivePack(study, arm, controllers=own) for arm in ("built", "mine"))
    for step in range(20):
        targets = [4.0] * 7 if step == 15 else None
        np.testing.assert_array_equal(*(pack.step([0.5] * 9, [0.1] * 9, targets=targets) for pack in (mine, built)))


@pytest.mark.parametrize(("ahead", "message"), [(0, "ends after 2 steps"), (50, "ends after"), (-1, "from 0")])
def test_an_mpc_says_when_a_step_lies_outside_its_reference(ahead, message):
    class Ahead(fastbms.Mpc):
        def control(self, step, mean, variance):
            return super().control(step + ahead, mean, variance)

    study = scenario("lfp-site", steps=2, arms={"a": {"controller": "mine"}})
    with pytest.raises(fastbms.InputError, match=message):
        pack = fastbms.LivePack(study, "a", controllers={"mine": Ahead})
        for _ in range(3):
            pack.step([3.3] * 8, [0] * 8)


class Counter:
    def __init__(self, model, trials):
        self.model, self.soc = model, np.tile(model.initial_soc, (trials, 1))

    def update(self, current, voltage):
        self.soc += self.model.soc_per_amp * current + 0.01 * np.nan_to_num(voltage - self.model.ocv(self.soc))
        return self.soc, np.full_like(self.soc, np.nan if (current > 9).any() else 0.01)


@pytest.mark.parametrize("feedback", ["ekf", "mhe", "bayes", "augmented", "counter"])
def test_a_step_in_which_a_users_code_fails_changes_nothing(feedback):
    class Fickle(fastbms.Mpc):
        broken = False

        def control(self, step, mean, variance):
            return super().control(step, mean, variance) * (np.nan if Fickle.broken else 1)

    circuit = {"cells.*.rc_resistance_ohm": 0.1, "cells.*.rc_time_constant_s": 9000.0}
    study = scenario("paper", circuit, arms={"a": {"controller": "mine", "feedback": feedback}})
    own = {"controllers": {"mine": Fickle}, "estimators": {"counter": Counter}}
    pack, twin = fastbms.LivePack(study, "a", **own), fastbms.LivePack(study, "a", **own)
    for _ in range(3):
        Fickle.broken = True
        with pytest.raises(fastbms.InputError, match="NaN"):
            pack.step([90.0] + [0.6] * 8, [0.4] * 9)
        Fickle.broken = False
        if feedback == "counter":
            with pytest.raises(fastbms.InputError, match=r"variance .* NaN"):
                pack.step([0.6] * 9, [10.0] * 9)
        np.testing.assert_array_equal(pack.step([0.3] * 9, [0.1] * 9), twin.step([0.3] * 9, [0.1] * 9))
    assert (pack.counts, pack.rejected_readings) == (twin.counts, 0)
