import numpy as np
import pytest

from fastbms.battery.chemistries import CHEMISTRIES, EQUATIONS, built_in_curve
from fastbms.battery.curve_set import curve_set, evaluate
from fastbms.battery.curves import Curve
from fastbms.battery.fitting import fit_curve

GRID = np.linspace(0, 1, 5001)
PART = np.linspace(0.12, 0.93, 30)


@pytest.mark.parametrize(
    "curve",
    [*map(built_in_curve, CHEMISTRIES), Curve.from_polynomial(np.cos(np.arange(19))), fit_curve(PART, 3 + PART**3)],
)
def test_kernel_matches_numpy_and_its_own_differences(curve):
    soc = np.append(np.random.default_rng(0).uniform(-0.3, 1.3, 500), [0, 1])
    found = np.empty((3, soc.size))
    evaluate(curve_set([built_in_curve("lto"), curve], [1, 1]), 1, soc, *found)
    for order in range(3):
        np.testing.assert_allclose(found[order], curve(soc, order), rtol=1e-9, atol=1e-9)
    for order in range(2):
        slope = (curve(soc + 1e-6, order) - curve(soc - 1e-6, order)) / 2e-6
        np.testing.assert_allclose(found[order + 1, :-2], slope[:-2], rtol=1e-4, atol=1e-4)


def test_a_polynomial_goes_on_straight_past_the_rails():
    np.testing.assert_allclose(Curve.from_polynomial([1, 2])([-1, 0.5, 2]), [-1, 1, 8])


@pytest.mark.parametrize(("name", "ends"), [("lfp", (2.0, 3.6)), ("nmc", (2.5, 4.2))])
def test_published_curves(name, ends):
    curve = built_in_curve(name)
    np.testing.assert_allclose(curve(GRID), EQUATIONS[name](GRID), atol=2e-5)
    np.testing.assert_allclose(curve([0, 1]), ends, atol=3e-3)
    assert curve(GRID, 1).min() > 0


@pytest.mark.parametrize("rows", [40, 300, 20_000])
def test_noise_does_not_become_curvature(rows):
    soc = np.linspace(0, 1, rows)
    curve = fit_curve(soc, 3.2 + 0.6 * soc + np.random.default_rng(rows).normal(0, 0.002, rows))
    assert np.abs(curve(GRID, 2)).max() < 0.1


def test_real_curvature_survives_noise():
    true, soc, middle = built_in_curve("lfp"), np.linspace(0, 1, 500), GRID[1000:4500]
    curve = fit_curve(soc, true(soc) + np.random.default_rng(0).normal(0, 0.001, soc.size))
    assert np.abs(curve(middle) - true(middle)).max() < 1e-3
    assert np.corrcoef(curve(middle, 2), true(middle, 2))[0, 1] > 0.97


@pytest.mark.parametrize("rows", [11, 21, 201])
def test_steep_ends_do_not_ring(rows):
    soc = np.linspace(0, 1, rows)
    voltage = 3.25 + 0.05 * soc - 0.9 * np.exp(-60 * soc) + 0.3 * np.exp(90 * (soc - 1))
    curve = fit_curve(soc, voltage)
    assert np.abs(curve(soc) - voltage).max() < 3e-3
    assert curve(GRID, 1).min() > 0
    np.testing.assert_allclose(curve(GRID[1250:4000], 1), 0.05, rtol=0.35)
