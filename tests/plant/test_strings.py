"""Seeded random packs under every kind of duty. What must hold is worked out from the traces alone."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import fastbms
from fastbms.battery.pack import per_cell
from fastbms.control.supervisor import BLEED_LEAD
from tests import naive
from tests.helpers import pack_of, planned, run, scenario

# These packs are driven past their limits on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:the (command runs|pack would be)")

GRID = np.linspace(0, 1, 200_001)


def random_study(seed, kind, folder):
    """One trial, so that the power band is that trial's. The duty is too much for the pack in both directions."""
    random = np.random.default_rng(seed)
    step_s, steps = random.choice([4.0, 900.0]), 150
    cells = [
        {
            "count": int(random.integers(1, 3)),
            "series": int(random.integers(1, 5)),
            "ocv": ocv,
            "capacity_ah": random.uniform(20, 40),
            "energy": random.uniform(0.5, 2),
            "current_min_a": -30.0,
            "current_max_a": 25.0,
            "voltage_min_v": lowest,
            "voltage_max_v": highest,
            "bleed_a": random.choice([0, 0.2]),
            "efficiency": random.uniform(0.7, 1),
            "converter_efficiency": random.uniform(0.8, 1),
            "resistance_ohm": random.uniform(0, 0.004),
            "rc_resistance_ohm": random.uniform(0, 0.002),
            "hysteresis_v": random.choice([0, 0.01]),
        }
        for ocv, lowest, highest in [("nmc", 3.1, 4.15), ("lfp", 2.7, 3.5)][: random.integers(1, 3)]
    ]
    soc = random.choice([0.06, 0.93]) if step_s < 60 else 0.5
    size = sum(group["count"] * (30 if kind == "current" else group["series"] * group["energy"]) for group in cells)
    duty = size * (0.5 * np.sin(np.arange(steps) / 9) + random.normal(0, 0.3, steps))
    rows = "".join(f"{step * step_s},{value}\n" for step, value in enumerate(duty))
    (folder / "duty.csv").write_text(f"time (s),{'current (A)' if kind == 'current' else 'power (kW)'}\n{rows}")
    return {
        "trials": 1, "seed": seed, "steps": steps, "step_s": step_s, "cells": cells, "defaults": "physical",
        "initial": {"soc": soc, "variance": 4e-4}, "noise": {"process_variance": 0.0, "voltage_variance": 1e-16},
        "reference": {"kind": kind, "file": folder / "duty.csv"},
        "arms": {"a": {"controller": "dual", "assumes": {"noise.voltage_variance": 10.0}}},
    }  # fmt: skip


def mean_overpotential(result, current):
    """By many small steps of the circuit's equations."""
    settings, parts = result.scenario.settings, 400
    ohms, rc_ohms, height, gain = (
        per_cell(settings, pick)
        for pick in (
            lambda group: group.resistance_ohm,
            lambda group: group.rc_resistance_ohm,
            lambda group: group.hysteresis_v,
            lambda group: group.efficiency * settings.step_hours / group.capacity_ah,
        )
    )
    share, rc, hysteresis, means = (np.arange(2 * parts + 1) / (2 * parts))[:, None], 0, 0, []
    for amperes in current:
        rc = rc_ohms * amperes + (rc - rc_ohms * amperes) * np.exp(-share * settings.step_hours * 60)
        target = height * np.where(amperes > 0, 1, -1)
        hysteresis = target + (hysteresis - target) * np.exp(-50 * np.abs(gain * amperes) * share)
        means.append(ohms * amperes + (rc + hysteresis)[1::2].mean(axis=0))
        rc, hysteresis = rc[-1], hysteresis[-1]
    return np.array(means)


@pytest.mark.parametrize("kind", ["power", "current", "peak-shaving"])
@pytest.mark.parametrize("seed", range(8))
def test_energy_balances_limits_hold_and_a_string_carries_one_current(seed, kind, tmp_path):
    result = run(random_study(seed, kind, tmp_path))
    settings, pack = result.scenario.settings, pack_of(result.scenario)
    soc, current, voltage, estimate = (result.trace("a", name)[0] for name in ("soc", "current", "voltage", "ekf/mean"))
    hours, first, power = settings.step_hours, pack.first_cell[:-1], result.band("a", "power")[0]

    def of(key):
        return per_cell(settings, lambda group: getattr(group, key))

    string_current = np.maximum.reduceat(current, first, axis=1)[:, pack.string_of_cell]
    lead = estimate - np.minimum.reduceat(estimate, first, axis=1)[:, pack.string_of_cell]
    bleeding = of("bleed_a") * (lead > BLEED_LEAD + pack.cells.gain * of("bleed_a"))
    np.testing.assert_allclose(string_current - current, bleeding, atol=1e-12)
    assert (string_current >= -30).all() and (string_current <= 25).all()
    moved = np.where(current > 0, of("efficiency"), 1) * current * hours / of("capacity_ah")
    np.testing.assert_allclose(np.diff(soc, axis=0), moved[:-1], atol=1e-12 + 0.01 * hours * bleeding.any())

    # The grid's energy is the cells' chemical energy, plus the heat of every loss.
    integrals = [cumulative_trapezoid(curve(GRID), GRID, initial=0) for curve in pack.curve_of_cell]
    gained = np.transpose(
        [np.interp(x + d, GRID, H) - np.interp(x, GRID, H) for x, d, H in zip(soc.T, moved.T, integrals, strict=True)]
    )
    ocv = np.where(np.abs(moved) > 1e-6, gained / np.where(moved, moved, 1), naive.ocv(pack, soc.T).T)
    scale = of("energy") / (of("capacity_ah") * [H[-1] for H in integrals])
    terminal = np.add.reduceat(scale * (ocv + mean_overpotential(result, current)) * string_current, first, axis=1)
    efficiency = of("converter_efficiency")[first]
    expected = np.where(terminal > 0, terminal / efficiency, terminal * efficiency).sum(axis=1)
    np.testing.assert_allclose(power, expected, atol=1e-3 * np.abs(power).max())
    assert power.sum() * hours > (scale * of("capacity_ah") * gained).sum()

    if kind == "power":
        missed = np.abs(result.scenario.command - power).sum() * hours
        assert result.values("a", "unserved_kwh")[0] == pytest.approx(missed, abs=1e-3 * np.abs(power).sum() * hours)
    one_step = np.abs(naive.ocv(pack, (soc + moved).T) - naive.ocv(pack, soc.T)).T + 1e-6
    assert (voltage <= of("voltage_max_v") + one_step)[string_current > 0].all()
    assert (voltage >= of("voltage_min_v") - one_step - 0.006 * bleeding)[string_current < 0].all()


def commanded(kind="power", **overrides):
    study = {"trials": 6, "steps": 96, "step_s": 900, "warm_up_steps": 0, "reference.kind": kind, "traces": 6}
    return scenario("home-battery", study | {"reference.scale": 0.5 if kind == "power" else 10.0} | overrides)


@pytest.mark.parametrize("controller", ["linear", "dual", "nonlinear", "belief"])
@pytest.mark.parametrize("kind", ["power", "current"])
def test_every_policy_delivers_the_command_whatever_it_believes(controller, kind):
    arms = {
        name: {"controller": controller, "feedback": name, "assumes": {"initial.soc": 0.35}}
        for name in ("ekf", "ukf", "mhe", "bayes")
    }
    sizes = {"cells.0.count": 3, "cells.0.series": 4, "cells.0.bleed_a": 0, "cells.0.current_bias_spread_a": 0}
    result = run(commanded(kind, arms=arms, **sizes))
    for arm in arms:
        assert not result.values(arm, "unserved_kwh").any()
        assert result.counts(arm)["qp_solves"] >= 6 * 96
        if kind == "power":
            np.testing.assert_allclose(result.band(arm, "power")[0], result.scenario.command, atol=1e-4)
        else:
            np.testing.assert_allclose(
                result.trace(arm, "current").sum(axis=2) / 4 - result.scenario.command, 0, atol=1e-9
            )


def test_one_string_runs_no_qp_and_has_one_sensor():
    result = run(commanded("current", **{"cells.0.bleed_a": 0}))
    bias = result.trace("ekf", "current") - result.scenario.command[:, None]
    np.testing.assert_allclose(bias - bias[:, :1, :1], 0, atol=1e-12)
    assert (result.counts("ekf")["qp_solves"], 0.01 < bias[:, 0, 0].std() < 0.1) == (0, True)


def test_sharing_balances_strings_and_bleeding_balances_cells():
    for sizes, gain in [({"cells.0.count": 16, "cells.0.series": 1}, 0.1), ({"cells.0.bleed_a": 0.5}, 0.4)]:
        spread = run(commanded(**sizes, **{"cells.0.capacity_spread": 0})).trace("truth", "soc").std(axis=2)
        assert spread[:, -1].mean() < gain * spread[:, 0].mean()


def test_an_soc_error_costs_unserved_energy_and_the_protection_catches_the_opposite_one():
    blind = {"noise.voltage_variance": 1e6}
    arms = {"truth": {"feedback": "truth"}} | {
        name: {"assumes": blind | {"initial.soc": soc}} for name, soc in [("low", 0.15), ("high", 0.9)]
    }
    result = run(
        commanded(
            arms=arms,
            **{"initial.soc": 0.3, "reference.positive": "discharge", "reference.scale": 1.0, "cells.0.soc_min": 0.1},
        )
    )
    truth, low, high = (result.values(arm, "unserved_kwh").mean() for arm in arms)
    assert low > truth + 0.5 > 0.5
    deepest = 0.1 - result.trace("high", "soc").min(axis=(1, 2))
    np.testing.assert_allclose(result.values("high", "limit_breach"), deepest)
    assert result.trace("high", "soc").min() < 0.06 < 0.099 < result.trace("truth", "soc").min()
    assert result.trace("high", "voltage").min() > 2.7 and high > 0


@pytest.mark.parametrize("controller", ["linear", "dual"])
def test_the_plan_for_strings_is_that_of_cells_tied_together(controller):
    study = scenario("uneven", {"cells.0.series": 3, "cells.2.series": 2, "reference.mean": 6.0})
    pack, random = pack_of(study), np.random.default_rng(0)
    mean, variance = random.uniform(0.25, 0.85, (4, pack.size)), random.uniform(0.01, 0.1, (4, pack.size))
    for trial, moves in enumerate(planned(study, controller, 0, mean, variance)[0]):
        expected = naive.string_plan(
            pack, mean[trial], variance[trial] if controller == "dual" else None, study.reference[1:6]
        )
        np.testing.assert_allclose(moves, expected, atol=1e-5)


def test_strings_run_with_a_full_covariance_and_its_constraint():
    arms = {"cut": {"controller": "dual", "covariance_constraint": True}, "nonlinear": {"controller": "nonlinear"}}
    result = run("uneven", {"cells.0.series": 2, "initial.correlation": 0.3}, trials=3, steps=4, arms=arms)
    for arm in arms:
        assert not result.failed(arm).any()
        np.testing.assert_array_equal(*np.moveaxis(result.trace(arm, "current")[..., :2], 2, 0))


@pytest.mark.parametrize("strings", [1, 2])
def test_a_live_pack_follows_a_command_as_the_engine_does(strings):
    study = commanded("current", **{"cells.0.count": strings, "cells.0.series": 3, "cells.0.current_bias_spread_a": 0})
    result, pack, told = run(study), fastbms.LivePack(study, "ekf"), fastbms.LivePack(study, "ekf")
    current, voltage = (result.trace("ekf", name)[0] for name in ("current", "voltage"))
    steps = [pack.start(), *map(pack.step, voltage, current)]
    np.testing.assert_allclose([step.current_a for step in steps[:-1]], current, atol=1e-9)
    assert told.start(targets=[-7.0] * 7).current_a[::3].sum() == pytest.approx(-7)
    with pytest.raises(fastbms.InputError, match="pass targets"):
        pack.step(voltage[0], current[0])


def test_a_users_controller_must_give_a_string_one_current():
    def controller(model, trials):
        return type("Own", (), {"control": lambda self, step, mean, variance: mean})()

    study = commanded(arms={"a": {"controller": "mine"}}, **{"cells.0.count": 2})
    with pytest.raises(fastbms.InputError, match="cells of one string different currents"):
        fastbms.run(study, controllers={"mine": controller}, workers=1, progress=False)


@pytest.mark.parametrize("loss", [{"efficiency": 0.7}, {"converter_efficiency": 0.8}, {"resistance_ohm": 0.002}])
def test_under_a_load_profile_the_grid_never_gets_more_than_the_cells_lose(loss):
    cell = {
        "count": 4,
        "ocv": "nmc",
        "capacity_ah": 100.0,
        "energy": 25.0,
        "current_min_a": -50.0,
        "current_max_a": 50.0,
    }
    result = run("lfp-site", {"noise.process_variance": 0}, cells=[cell | loss], trials=1, steps=96)
    gained = np.diff(result.trace("linear", "soc")[0].sum(axis=1)) * 25 / 0.25
    power = result.band("linear", "power")[0][:-1]
    assert (power >= gained - 1e-6).all()
    assert (power - gained).sum() > 0.003 * np.abs(gained).sum()
