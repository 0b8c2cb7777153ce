"""Each is read off a pack whose sensors are otherwise perfect."""

import numpy as np
import pytest

from tests.helpers import Bench, scenario

QUIET = {"process_variance": 0.0, "voltage_variance": 1e-16}


def bench(keys, trials=1, **more):
    cell = {"ocv": "nmc", "capacity_ah": 100.0, "count": 2, "series": 3} | keys
    study = {
        "defaults": "physical",
        "step_s": 36,
        "cells": [cell],
        "noise": QUIET,
        "initial": {"soc": 0.5, "variance": 0.0},
    }
    return Bench(scenario(study | more), trials)


def read(pack, amperes):
    pack.move(np.full((2, pack.block.trials), amperes))
    return pack.block.readings.current.copy()


def test_a_gain_error_stays_and_noise_does_not_and_a_string_shares_both():
    gain, noise = bench({"current_gain_spread": 0.02}, 4000), bench({"current_noise_a": 0.3}, 4000)
    first, second = read(gain, 10.0) / 10, read(gain, -40.0) / -40
    np.testing.assert_allclose(first, second, rtol=1e-14)
    assert (first.mean(), first.std()) == pytest.approx((1, 0.02), abs=6e-4)
    one, other = read(noise, 10.0), read(noise, 10.0)
    assert (one.mean(), one.std()) == pytest.approx((10, 0.3), abs=0.01)
    for values in (first, one):
        assert (values[0] == values[2]).all() and abs(np.corrcoef(values[0], values[3])[0, 1]) < 0.05
    assert max(abs(np.corrcoef(one[0], each[0])[0, 1]) for each in (other, first)) < 0.05
    np.testing.assert_array_equal(noise.block.flowing, 10.0)


def test_readings_are_rounded_and_a_small_current_reads_zero():
    pack = bench({"current_step_a": 0.25, "current_deadband_a": 0.6, "voltage_step_v": 0.005})
    assert [read(pack, each)[0, 0] for each in (0.55, -0.6, 0.65, -3.1, 3.2)] == [0, 0, 0.75, -3.0, 3.25]
    np.testing.assert_allclose(pack.block.readings.voltage, np.round(pack.block.ocv * 200) / 200, atol=1e-12)


@pytest.mark.parametrize("steps", [1, 50])
def test_a_month_of_self_discharge(steps):
    pack = bench({"self_discharge_per_month": 0.03}, step_s=730.5 * 3600 / steps)
    start = pack.block.soc.copy()
    assert not any(read(pack, 0.0).any() for _ in range(steps))
    np.testing.assert_allclose(start - pack.block.soc, 0.03)
