import functools
import importlib.util

import numpy as np
import pytest

import fastbms
from fastbms.battery.electrodes import aged_curve
from fastbms.results.journal import trials_kept
from tests.helpers import ROOT, scenario


class Ideal:
    """The built-in cell with a series resistance, written out."""

    version = 1

    def __init__(self, model, trial, soc, ohms=0.0):
        self.model, self.soc, self.ohms = model, soc, ohms

    def step(self, current):
        self.soc = np.clip(self.soc + self.model.soc_per_amp * current, 0, 1)
        return self.soc, self.model.ocv(self.soc) + self.ohms * current


def run(study, plant, out=None, workers=1):
    return fastbms.run(study, out, plant=plant, workers=workers, progress=False)


@pytest.mark.parametrize(("name", "workers"), [("lfp-plateau", 2), ("home-battery", 1), ("lfp-site", 1)])
def test_the_built_in_cells_as_an_own_plant_give_the_built_in_results(name, workers):
    plain = ("capacity_spread", "resistance_spread", "rc_resistance_ohm", "hysteresis_v")
    keys = {f"cells.0.{key}": 0.0 for key in plain} | {"cells.0.resistance_ohm": 5e-4, "noise.process_variance": 0}
    study = scenario(name, keys, trials=3, steps=30, warm_up_steps=0, arms={"a": {"feedback": "augmented"}})
    built, own = run(study, None), run(study, functools.partial(Ideal, ohms=5e-4), workers=workers)
    assert own.metrics("a") == built.metrics("a")
    for metric in built.metrics("a"):
        np.testing.assert_allclose(own.values("a", metric), built.values("a", metric), 1e-6, 1e-9, err_msg=metric)
    np.testing.assert_allclose(own.band("a"), built.band("a"), atol=1e-5)
    with pytest.raises(fastbms.InputError, match="needs your own code"):
        fastbms.plot(own, "trial")


class Fragile(Ideal):
    version, fault = 1, None

    def __init__(self, model, trial, soc):
        super().__init__(model, trial, soc)
        self.trial, self.steps = trial, 0

    def step(self, current):
        self.steps += 1
        answer = super().step(current)
        return Fragile.fault(*answer) if Fragile.fault and (self.trial, self.steps) == (3, 5) else answer


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda soc, volts: 1 / 0, "ZeroDivisionError"),
        (lambda soc, volts: (soc, volts * np.nan), "voltage is not finite"),
        (lambda soc, volts: (100 * soc + 2, volts), "from 0 to 1"),
        (lambda soc, volts: (soc[1:], volts), r"shape \(8,\)"),
        (lambda soc, volts: volts, r"return \(soc, voltage\)"),
    ],
)
def test_a_failure_names_the_trial_and_the_step_and_keeps_the_finished_trials(monkeypatch, tmp_path, fault, words):
    study, out = scenario(trials=5, steps=6, estimators=[]), tmp_path / "x.h5"
    with monkeypatch.context() as patch, pytest.raises(fastbms.RunError, match=f"in trial 3 at step 4: .*{words}"):
        patch.setattr(Fragile, "fault", fault)
        run(study, Fragile, out)
    assert trials_kept(out) == 3
    np.testing.assert_array_equal(
        run(study, Fragile, out).values("dual", "cost"), run(study, Ideal).values("dual", "cost")
    )
    with pytest.raises(fastbms.InputError, match="plant"):
        run(study, None, out)


def test_the_pybamm_example_behaves_as_an_aged_lfp_cell():
    if not importlib.util.find_spec("pybamm"):
        pytest.skip("needs the extra `pybamm`")
    spec = importlib.util.spec_from_file_location("pybamm_plant", ROOT / "examples/pybamm_plant.py")
    spec.loader.exec_module(example := importlib.util.module_from_spec(spec))
    keys = {"cells.0.count": 2, "reference.mean": 30.0, "reference.amplitude": 9.0, "cells.0.current_bias_spread_a": 0}
    study = scenario(
        "lfp-plateau", keys | {"cells.0.voltage_error_v": 0}, trials=1, steps=96, arms={"a": {"feedback": "truth"}}
    )
    result = run(study, functools.partial(example.PybammPack, lithium_loss=0.05))
    soc, current, voltage = (result.trace("a", name)[0] for name in ("soc", "current", "voltage"))
    np.testing.assert_allclose(np.diff(soc, axis=0), current[:-1] * 0.25 / 266, rtol=0.003)
    over_curve = voltage[:-1] - aged_curve(study.curves[0], 0.05)(soc[1:])
    assert 0.015 < np.median(over_curve[current[:-1] > 5]) < 0.03
    assert -0.03 < np.median(over_curve[current[:-1] < -5]) < -0.015
