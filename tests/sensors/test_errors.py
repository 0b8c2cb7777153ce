import numpy as np
import pytest

from tests.helpers import Bench, scenario


def test_lasting_errors_have_their_size_and_their_time():
    cell = {"ocv": "nmc", "voltage_error_v": 0.005, "voltage_error_hours": 0.5, "voltage_offset_spread_v": 0.004}
    cell |= {"current_bias_spread_a": 0.02, "current_bias_hours": 5.0}
    bench = Bench(scenario(cells=[cell], step_s=60, noise={"voltage_variance": 1e-16}), 4000)
    voltages, biases = [], []
    for _ in range(301):
        voltages.append((bench.move(np.zeros((1, 4000))) - bench.block.ocv)[0])
        biases.append(-bench.block.flowing[0])
    assert np.var(voltages[300]) == pytest.approx(0.005**2 + 0.004**2, rel=0.08)
    assert np.mean(voltages[0] * voltages[30]) == pytest.approx(0.005**2 / np.e + 0.004**2, rel=0.1)
    assert np.mean(biases[0] * biases[300]) == pytest.approx(0.02**2 / np.e, rel=0.15)
