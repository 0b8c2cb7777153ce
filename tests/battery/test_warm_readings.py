import numpy as np
import pytest

import fastbms
from fastbms.battery.warm_readings import as_if_warm, rising_curves
from tests.helpers import pack_of


@pytest.mark.parametrize("ocv", ["lfp", "nmc"])
def test_a_cold_reading_becomes_that_of_the_warm_cell(ocv):
    study = fastbms.load_scenario({"defaults": "physical", "cells": [{"ocv": "li-s"}, {"ocv": ocv}]})
    curve, random = study.curves[1], np.random.default_rng(0)
    soc, stretch = random.uniform(0.3, 1, 1001), random.uniform(0, 0.3, (2, 1001))
    cold = np.tile(curve(1 - (1 + stretch[1]) * (1 - soc)), (2, 1))
    cold[1, :4], stretch[1, 3] = [np.nan, curve(0.0), curve(1.0) + 0.1, 3.3], 0
    as_if_warm(rising_curves(pack_of(study)), stretch, cold, warm := np.zeros_like(cold))
    np.testing.assert_array_equal(warm[1, :4], [np.nan, np.nan, *cold[1, 2:4]])
    errors = np.abs(warm[1, 4:] - curve(soc[4:]))
    assert np.median(errors) < 1e-5 and errors.max() < 2e-3
