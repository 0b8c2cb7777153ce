"""Warnings about a finished run whose figures could mislead."""

from collections.abc import Iterator
from typing import Any

from fastbms.metrics import voltage_range
from fastbms.plant.ageing import MOST_LOSS
from fastbms.results.reader import Reader
from fastbms.scenario.scenario import WARNING

OVERCONFIDENT = 0.7  # coverage
_WORN_OUT, _HOT_C = 0.3, 60.0
_BREACH = 0.01  # of SOC

Arms = dict[str, dict[str, Any]]  # as a summary has them


def _mean(arm: dict[str, Any], metric: str, otherwise: float) -> float:
    return float(arm["metrics"].get(metric, {}).get("mean", otherwise))


def _overconfident(arms: Arms) -> Iterator[str]:
    names = [name for name, arm in arms.items() if _mean(arm, f"{arm['feedback']}_coverage", 1) < OVERCONFIDENT]
    if names:
        advice = 'Try feedback = "augmented" for errors of the sensors, or "adaptive" for those of the model too'
        if all(arms[name]["feedback"] == "adaptive" for name in names):
            advice = "Judge it by its error, and not by its sigma"
        yield f"the feedback of {', '.join(names)} is far surer than it should be. {advice}"


def past_limits(arms: Arms) -> Iterator[str]:
    """An arm that seems to serve more than another, while it takes charge from beyond the limits."""
    scores = {name: (_mean(arm, "unserved_kwh", 0), _mean(arm, "limit_breach", 0)) for name, arm in arms.items()}
    names = [
        name
        for name, (unserved, breach) in scores.items()
        if any(unserved < other and breach > kept + _BREACH for other, kept in scores.values())
    ]
    if names:
        yield (
            f"{', '.join(names)} served more than another arm while going further past the SOC limits, so less "
            "unserved energy does not show a better estimate here"
        )


def out_of_range(result: Reader, arms: Arms) -> Iterator[str]:
    scenario, settings = result.scenario, result.scenario.settings
    if count := sum(arm["counts"].get(voltage_range.COUNT, 0) for arm in arms.values()):
        share = count / (len(arms) * result.trials * settings.steps * settings.cell_count)
        ranges = (voltage_range.voltage_range(*each) for each in zip(settings.cells, scenario.curves, strict=True))
        spans = " or ".join(dict.fromkeys(f"{low:.2f} to {high:.2f} V" for low, high in ranges))
        yield (
            f"{100 * share:.2g}% of the cells' voltages left the chemistry's range ({spans}). Check the currents "
            "against capacity_ah and the resistances, or set voltage_min_v and voltage_max_v"
        )


def _worn_out(result: Reader, arms: Arms) -> Iterator[str]:
    earlier = max(getattr(group, "lithium_loss", 0) for group in result.scenario.settings.cells)
    aged = [name for name, arm in arms.items() if "capacity_loss" in arm["metrics"]]
    if names := [name for name in aged if earlier + result.band(name, "capacity_loss")[0][-1] > _WORN_OUT]:
        yield (
            f"the cells of {', '.join(names)} end over {_WORN_OUT:.0%} down. Real cells often fade much faster past "
            f"that point, which the laws leave out; and no cell here loses more than {MOST_LOSS:.0%}"
        )


def _overheated(result: Reader, arms: Arms) -> Iterator[str]:
    if (hottest := max(_mean(arm, "max_temperature_c", 0) for arm in arms.values())) > _HOT_C:
        yield (
            f"cells reach {hottest:.0f} C, where a real one would be cut off or damaged. Check the currents and "
            "thermal_resistance_k_w, which is for one cell, or set temperature_max_c"
        )


def cautions(result: Reader, arms: Arms) -> list[str]:
    of_cells = (*out_of_range(result, arms), *_overheated(result, arms), *_worn_out(result, arms))
    return [WARNING + each for each in (*of_cells, *past_limits(arms), *_overconfident(arms))]
