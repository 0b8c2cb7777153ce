"""Warnings about scenarios that would run cleanly and mislead. Each says what to add."""

from collections.abc import Iterator, Mapping

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.energy import is_absolute
from fastbms.battery.pack import inherited
from fastbms.battery.store import store_of
from fastbms.duty.reference import stored_by_command
from fastbms.estimators import ESTIMATORS
from fastbms.estimators.base import EstimatorKind
from fastbms.scenario.scenario import Scenario
from fastbms.scenario.services import service_warnings
from fastbms.settings import CellGroup, Noise, Settings

_STIFFEST = 1e6  # c (q b)^2 / R, summed over the cells
_WORST_MISS = 0.25  # of what an idle pack would miss by
_CHECKED_STEPS = 20_000
_PHYSICAL = 'add the line defaults = "physical" at the top'


def _energy_per_amp(settings: Settings, group: CellGroup) -> float:
    """q b: what one ampere stores in one cell over a step."""
    return group.energy * group.efficiency * settings.step_hours / group.capacity_ah


def _leverage(settings: Settings) -> float:
    """The sum of (q b)^2 over the cells."""
    return sum(g.size * _energy_per_amp(settings, g) ** 2 for g in settings.cells)


def _other_weight(settings: Settings, stiffness: float) -> str:
    if (current := settings.cost.tracking * _leverage(settings) / stiffness) > 1e12 or current < 1e-12:
        return f"set cost.tracking = {stiffness * settings.cost.current / _leverage(settings):.2g}"
    return f"set cost.current = {current:.2g}"


def _miss(scenario: Scenario, stiffness: float, limited: bool) -> float:
    """Of the pack as one store under the MPC's own law, without noise, over the later half of the run."""
    settings, moves = scenario.settings, scenario.settings.horizon
    steps, sums = min(settings.steps, _CHECKED_STEPS), np.tril(np.ones((moves, moves)))
    gains = np.linalg.solve(np.eye(moves) + stiffness * sums.T @ sums, stiffness * sums.T)[0]
    reference = scenario.reference[: steps + moves].clip(0, settings.full_energy)
    per_amp = [g.size * _energy_per_amp(settings, g) for g in settings.cells]
    down, up = per_amp @ np.array([(g.current_min_a, g.current_max_a) for g in settings.cells])
    down, up, gain = float(down) if limited else -np.inf, float(up) if limited else np.inf, float(gains.sum())
    stored = [settings.initial_energy]
    for pull in np.correlate(reference[1:], gains).tolist()[: steps - 1]:
        stored.append(stored[-1] + min(max(pull - gain * stored[-1], down), up))
    later: Floats = reference[steps // 2 : steps]
    idle = max(float(np.sqrt(np.mean((later - stored[0]) ** 2))), 0.02 * settings.full_energy)
    return float(np.sqrt(np.mean((later - stored[steps // 2 :]) ** 2))) / idle


def _weights(scenario: Scenario) -> Iterator[str]:
    """The QP's stiffness, and whether a stored-energy reference can be followed."""
    settings, cost = scenario.settings, scenario.settings.cost
    stiffness = cost.tracking * _leverage(settings) / cost.current
    instead = f"leave the weights out and {_PHYSICAL}" if settings.defaults == "paper" else "leave the weights out"
    if "cost.current" in scenario.derived and "cost.tracking" in scenario.derived:
        instead = "check that reference.period and the horizon suit the step"
    if stiffness > _STIFFEST and settings.has_choice:
        yield (
            f"cost.tracking is so large beside cost.current that the QP is stiff (a ratio of {stiffness:.1g}), so the "
            f"run may be very slow and trials may fail. To mend it, {_other_weight(settings, 1e3)}, or {instead}"
        )
    if settings.commanded or settings.steps < 20 or not cost.tracking:
        return
    if (miss := _miss(scenario, stiffness, limited=False)) > _WORST_MISS and stiffness < 1:
        yield (
            f"with these weights the pack cannot follow its reference: current costs so much that it makes up only "
            f"{max(1 - miss, 0):.0%} of the gap. To mend it, {_other_weight(settings, 1)}, or {instead}"
        )
    elif _miss(scenario, stiffness, limited=True) > 2 * _WORST_MISS:
        yield "the pack cannot follow its reference within its currents; check current_min_a and current_max_a"


def _noise(scenario: Scenario) -> Iterator[str]:
    settings, paper = scenario.settings, Noise()
    real = np.repeat([is_absolute(curve) for curve in scenario.curves], [group.size for group in settings.cells])
    found = {
        "process_variance": ("a jump of 14% of SOC in every step", 1e-7 * settings.step_hours),
        "voltage_variance": ("141 mV on every reading", 4e-6),
    }
    for key, (meaning, usual) in found.items():
        if (inherited(settings, "noise", key)[real] == getattr(paper, key)).any():
            yield (
                f"noise.{key} is the paper's {getattr(paper, key)}, which on a real cell means {meaning}. "
                f"Under [noise] add {key} = {usual:.2g}, or leave it out and {_PHYSICAL}"
            )


def _command(scenario: Scenario) -> Iterator[str]:
    """What no controller could deliver."""
    settings, kind = scenario.settings, scenario.settings.reference.kind
    if scenario.command is None or kind not in ("power", "current"):
        return
    store, command = store_of(settings, scenario.curves), scenario.command
    low, high, unit = -store.most_discharge.max(), store.most_charge.max(), "kW"
    if kind == "current":
        (low, high), unit = sum(g.count * np.array([g.current_min_a, g.current_max_a]) for g in settings.cells), "A"  # type: ignore[misc]
    if command.min() < low * 1.001 or command.max() > high * 1.001:
        yield (
            f"the command runs from {command.min():.4g} to {command.max():.4g} {unit}, but the limits allow only "
            f"{low:.4g} to {high:.4g} {unit}. The rest counts as unserved; check the unit, or set reference.scale"
        )
    soc = stored_by_command(settings, scenario.curves, command[: settings.steps]) / store.full
    if (outside := (soc < min(store.soc_low, soc[0]) - 0.005) | (soc > max(store.soc_high, soc[0]) + 0.005)).any():
        fate = "empty" if soc[outside.argmax()] < soc[0] else "full"
        other = "charge" if getattr(settings.reference, "positive", "") == "discharge" else "discharge"
        yield (
            f"the pack would be {fate} after {outside.argmax() * settings.step_hours:.3g} h if it met the whole "
            "command, and the rest counts as unserved. "
            f'Check initial.soc, and if a positive value means {other}, add positive = "{other}"'
        )


def _trips(scenario: Scenario) -> Iterator[str]:
    """Arms that would send no string anywhere, whatever that could gain."""
    for name, arm in scenario.settings.arms.items():
        settings = scenario.assumed_by(name).settings
        if arm.controller in ("calibrating", "rota") and settings.string_count == 1:
            yield f"arm {name!r} has one string, and no other to take up the difference, so it acts as linear does"
        elif arm.controller == "calibrating" and settings.commanded and not settings.cost.balance:
            yield (
                f"arm {name!r} will make no trips: under a command only cost.balance puts a price on an SOC error, and "
                "it is 0. Let the arm assume a cost.balance above 0"
            )


def blind_feedback(scenario: Scenario, kinds: Mapping[str, EstimatorKind], advice: str) -> Iterator[str]:
    """Of the arms that calibrate on one of these estimators."""
    drifts = any(group.current_bias_a or group.current_bias_spread_a for group in scenario.settings.cells)
    for name, arm in scenario.settings.arms.items():
        kind = kinds.get(arm.feedback)
        blind = kind and not kind.sees_truth and "current_bias" not in kind.accounts_for
        if arm.controller == "calibrating" and drifts and blind:
            yield (
                f"arm {name!r} acts on the sigma of {arm.feedback}, which knows nothing of the sensor's bias, so it "
                f"will make too few trips. {advice}"
            )


def warnings_for(scenario: Scenario) -> list[str]:
    """Of the scenario, and of each arm that assumes other weights."""
    own = list(_weights(scenario))
    found = [*own, *_noise(scenario), *_command(scenario), *_trips(scenario), *service_warnings(scenario)]
    found += blind_feedback(scenario, ESTIMATORS, 'Give it feedback = "augmented"')
    for arm, assumed in scenario.assumptions.items():
        if assumed.settings.cost != scenario.settings.cost:
            found += [f"as arm {arm!r} assumes it, {each}" for each in _weights(assumed) if each not in own]
    return found
