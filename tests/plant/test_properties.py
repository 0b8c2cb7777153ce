import warnings

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from fastbms.battery.energy import energy_curve, mean_ocv
from tests.helpers import run

CELLS = st.fixed_dictionaries(
    {
        "count": st.integers(1, 3),
        "series": st.integers(1, 3),
        "ocv": st.sampled_from(["lfp", "nmc"]),
        "efficiency": st.floats(0.7, 1),
        "converter_efficiency": st.floats(0.8, 1),
        "resistance_ohm": st.floats(0, 0.002),
        "rc_resistance_ohm": st.floats(0, 0.002),
        "hysteresis_v": st.sampled_from([0, 0.02]),
        "bleed_a": st.sampled_from([0, 0.3]),
        "current_bias_spread_a": st.floats(0, 1),
    }
)


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(cell=CELLS, commanded=st.booleans(), step_s=st.sampled_from([10, 300, 1800]), size=st.floats(0.05, 3))
def test_energy_is_never_created(cell, commanded, step_s, size):
    """By any step, the cells have gained no more than the grid has given."""
    scale = size * cell["count"] * cell["series"]
    reference = {"kind": "power", "file": "synthetic-home", "scale": scale}
    study = {"defaults": "physical", "trials": 1, "steps": 40, "step_s": step_s, "arms": {"a": {}}}
    study |= {"cells": [cell | {"capacity_ah": 100.0, "energy": 1.0}], "noise": {"process_variance": 0.0}}
    with warnings.catch_warnings(action="ignore"):  # some duties are too much for the pack
        result = run(study | {"reference": reference if commanded else {"kind": "synthetic-profile", "peak_kw": scale}})
    soc, curve = result.trace("a", "soc")[0], result.scenario.curves[0]
    stored = (energy_curve(curve)(soc) / mean_ocv(curve) if commanded else soc).sum(axis=1)
    given_by_grid = np.cumsum(result.band("a", "power")[0]) * step_s / 3600
    assert (stored[1:] - stored[0] <= given_by_grid[:-1] + 1e-6).all()
