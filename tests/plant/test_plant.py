import numpy as np
import pytest

from tests import naive
from tests.helpers import Bench, FixedNoise, pack_of, run, scenario

CIRCUIT = {"resistance_ohm": 0.03, "rc_resistance_ohm": 0.02, "rc_time_constant_s": 90.0, "hysteresis_v": 0.015}


def test_a_step_follows_the_model():
    study = scenario("uneven")
    pack, random = pack_of(study), np.random.default_rng(0)
    current, normals = random.normal(size=(pack.size, 30)), random.normal(size=(2, pack.size, 30))
    plant = Bench(study, 30, FixedNoise(normals))
    before = plant.block.soc.copy()
    read = plant.move(current)
    soc = np.clip(before.T + pack.cells.gain * current.T + np.sqrt(pack.cells.process_variance) * normals[0].T, 0, 1)
    np.testing.assert_allclose(plant.block.soc.T, soc, atol=1e-14)
    voltage = naive.ocv(pack, soc.T).T + np.sqrt(pack.cells.voltage_variance) * normals[1].T
    np.testing.assert_allclose(read.T, voltage, atol=1e-10)


def test_pulses_match_the_thevenin_package():
    thevenin = pytest.importorskip("thevenin", reason="it does not install on Python 3.14")
    cell = {"ocv": "nmc", "capacity_ah": 2.0, "hysteresis_rate": 40.0} | CIRCUIT
    study = scenario(cells=[cell], step_hours=20 / 3600, initial={"soc": 0.6})
    pulses = [(-3.0, 9), (0.0, 6), (2.0, 12), (0.0, 3), (-1.0, 6)]
    thermal = {"mass": 1.0, "isothermal": True, "Cp": 1.0, "T_inf": 300.0, "h_therm": 1.0, "A_therm": 1.0}
    simulation = thevenin.Simulation(
        {"num_RC_pairs": 1, "soc0": 0.6, "capacity": 2.0, "ce": 1.0, "gamma": 40.0, "ocv": study.curves[0]}
        | {"M_hyst": lambda soc: 0.015, "R0": lambda *_: 0.03, "R1": lambda *_: 0.02, "C1": lambda *_: 4500.0}
        | thermal
    )
    experiment = thevenin.Experiment(rtol=1e-9, atol=1e-10)
    for amperes, steps in pulses:
        experiment.add_step("current_A", -amperes, (20.0 * steps, steps + 1))  # its positive current discharges
    solution, plant = simulation.run(experiment), Bench(study, 1, FixedNoise(np.zeros((2, 1, 1))))
    for index, (amperes, steps) in enumerate(pulses):
        expected = solution.get_steps(index).vars["voltage_V"][1:]
        assert expected.size == steps
        for voltage in expected:
            assert plant.move([[amperes]])[0, 0] == pytest.approx(voltage, abs=1e-6)


def test_cells_differ_from_trial_to_trial_as_asked():
    cell = {"ocv": [1.0], "count": 2, "capacity_spread": 0.1, "current_bias_a": 0.05, "current_bias_spread_a": 0.02}
    cell |= {"resistance_ohm": 0.1, "resistance_spread": 0.2}
    study = scenario(cells=[cell], initial={"soc": 0.5, "variance": 0.004, "correlation": 0.6})
    plant = (bench := Bench(study, 40_000)).block
    np.testing.assert_allclose(np.cov(plant.soc), pack_of(study).initial_covariance(), rtol=0.04)
    bench.move(np.full((2, 40_000), 0.2))
    flowing, resistance = plant.flowing, plant.overpotential / plant.flowing
    for values, mean, deviation in [(1 / plant.gain, 2.2, 0.22), (flowing, 0.15, 0.02), (resistance, 0.1, 0.02)]:
        np.testing.assert_allclose((values.mean(), values.std()), (mean, deviation), rtol=0.02)


def test_estimators_subtract_the_nominal_overpotential():
    short = {"trials": 4, "steps": 6, "estimators": ["ukf", "mhe", "bayes"]}
    plain, circuit = (
        run("uneven", short),
        run("uneven", short | {f"cells.*.{key}": value for key, value in CIRCUIT.items()}),
    )
    assert np.abs(plain.trace("dual", "voltage") - circuit.trace("dual", "voltage")).max() > 0.02
    for name in ("ekf", "ukf", "mhe", "bayes"):
        np.testing.assert_allclose(
            plain.trace("dual", f"{name}/mean"), circuit.trace("dual", f"{name}/mean"), atol=1e-7
        )
