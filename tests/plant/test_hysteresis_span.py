import numpy as np
import pytest

import fastbms
from fastbms.battery.circuit import Circuit
from tests.helpers import pack_of, scenario

CELL = {"ocv": "lfp", "capacity_ah": 2.0, "resistance_ohm": 0.03, "hysteresis_v": 0.02}


def test_steps_match_many_small_ones():
    cells = [CELL | {"hysteresis_span": 0.05}, CELL | {"hysteresis_rate": 30.0}, CELL | {"hysteresis_span": 0.3}]
    pack, trials, parts = pack_of(scenario(cells=cells, step_hours=0.1)), 9, 2000
    circuit, random = Circuit(pack, trials), np.random.default_rng(0)
    hysteresis, overpotential = np.zeros((2, 3, trials))
    for _ in range(12):
        current = random.normal(0, 1.5, (3, trials)) * (random.random((3, trials)) < 0.8)
        move, path = current * 0.1 / 2.0 / parts, [hysteresis]
        for _ in range(parts):
            hysteresis = np.clip(hysteresis + 2 * 0.02 * move / [[0.05], [np.inf], [0.3]], -0.02, 0.02)
            hysteresis[1] += (0.02 * np.sign(move[1]) - hysteresis[1]) * -np.expm1(-30 * np.abs(move[1]))
            path.append(hysteresis)
        mean = (np.sum(path, axis=0) - (path[0] + path[-1]) / 2) / parts
        np.testing.assert_allclose(circuit.mean_over_step(current), 0.03 * current + mean, atol=1e-7)
        circuit.advance(current, overpotential)
        np.testing.assert_allclose(overpotential, 0.03 * current + hysteresis, atol=1e-10)


def test_a_short_reversal_comes_back_to_the_branch():
    circuit = Circuit(pack_of(scenario(cells=[CELL | {"hysteresis_span": 0.1}], step_hours=0.1)), 1)
    seen = []
    for amperes in (-4.0, 0.2, -0.2, 2.0):
        circuit.advance(np.array([[amperes]]), np.zeros((1, 1)))
        seen.append(circuit.hysteresis[0, 0])
    assert seen == pytest.approx([-0.02, -0.016, -0.02, 0.02])


@pytest.mark.parametrize("span", [0.0, -0.1, 5.0])
def test_a_span_is_a_share_of_the_capacity(span):
    with pytest.raises(fastbms.InputError, match="hysteresis_span"):
        scenario(cells=[CELL | {"hysteresis_span": span}])
