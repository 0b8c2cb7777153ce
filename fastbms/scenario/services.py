"""Errors and warnings about draws, forecasts, grid services and prices."""

from collections.abc import Iterator, Sequence

import numpy as np

from fastbms.battery.curves import Curve
from fastbms.battery.store import SOC, Store, store_of
from fastbms.duty.draws import count_starts
from fastbms.duty.stretches import main_series
from fastbms.errors import InputError
from fastbms.scenario.keys import join_key
from fastbms.scenario.scenario import Scenario
from fastbms.settings import TRADE_HOURS, TRADE_MARGIN_HOURS, Arbitrage, Frequency, Settings

_FEWEST_STRETCHES = 10
_CONVERTER_MARGIN = 1.25  # over the reserve
_LONGEST_FREQUENCY_STEP_S = 60
_MOST_DAYS_THAT_MISS_ONE = 20  # in a longer trial, a day without trades costs under 5%
_BUILT_IN_CONTROLLERS = ("linear", "dual", "nonlinear", "belief", "calibrating", "rota")
# Above these, in euros or dollars, a price is more likely per MW or MWh.
_DEAREST = {
    "reserve_per_kw_year": 3000,
    "peak_per_kw": 1000,
    "energy_per_kwh": 5,
    "unserved_per_kwh": 50,
    "capacity_per_kwh": 10_000,
}


def _is_whole(number: float) -> bool:
    return round(number) >= 1 and abs(number - round(number)) < 1e-6 * number


def require_sound_keys(settings: Settings) -> None:
    """Before any file is read."""
    kind, step_s = settings.reference.kind, 3600 * settings.step_hours
    for key in ("draw_hours", "billing_hours"):
        if (hours := getattr(settings.reference, key, None)) and not _is_whole(hours / settings.step_hours):
            raise InputError(f"reference.{key}: {hours:g} h is no whole number of steps of {step_s:g} s")
    if kind == "frequency" and not _is_whole(TRADE_HOURS / settings.step_hours):
        raise InputError(f"steps of {step_s:g} s do not divide the quarter hours of the trades; set step_s = 10")
    if kind == "arbitrage" and not _is_whole(1 / settings.step_hours):
        raise InputError(f"steps of {step_s:g} s do not divide the hours of the prices; set step_hours to 1 or 0.25")
    for name, arm in settings.arms.items():
        key = join_key(("arms", name, "forecast"))
        if arm.forecast != "perfect" and not settings.commanded:
            raise InputError(
                f'{key}: under kind = "{kind}" the reference itself is the plan, so every arm knows it. '
                'Use kind = "peak-shaving" for a load that must be forecast'
            )
        if isinstance(arm.forecast, dict) and kind == "frequency":
            raise InputError(f"{key}: no arm looks ahead at the frequency; remove it")


def _least_power(store: Store, reference: Frequency) -> float:
    """Either way, within the reserve's band."""
    edge = reference.reserve_kwh / store.full
    soc = np.linspace(store.soc_low + edge, store.soc_high - edge, 50)
    return float(np.interp(soc, SOC, np.minimum(store.most_charge, store.most_discharge)).min())


def require_reserve(settings: Settings, curves: Sequence[Curve], reference: Frequency) -> None:
    store = store_of(settings, curves)
    usable, named = store.full * (store.soc_high - store.soc_low), f"reference.reserve_kw: {reference.reserve_kw:g} kW"
    if 2 * reference.reserve_kwh >= usable:
        raise InputError(
            f"{named} for {reference.reserve_minutes:g} minutes each way takes {2 * reference.reserve_kwh:.4g} kWh, "
            f"and the pack holds {usable:.4g} kWh within its limits. Lower the reserve, or enlarge the pack"
        )
    if (power := _least_power(store, reference)) < 0.999 * reference.reserve_kw:
        raise InputError(
            f"{named} is more than the {power:.4g} kW that the pack can carry both ways. Lower the reserve, or "
            "widen the limits on current and voltage"
        )


def _reserve(scenario: Scenario) -> Iterator[str]:
    settings, reference = scenario.settings, scenario.settings.reference
    if not isinstance(reference, Frequency):
        return
    store, start = store_of(settings, scenario.curves), settings.initial_energy / settings.full_energy
    edge, margin = reference.reserve_kwh / store.full, TRADE_MARGIN_HOURS * reference.reserve_kw / store.full
    low, high, power = store.soc_low + edge, store.soc_high - edge, _least_power(store, reference)
    if high - low < 2 * margin:
        yield (
            f"the reserve leaves only SOC {low:.2f} to {high:.2f}, so the pack will trade in every quarter hour and "
            "still fall short. Lower reference.reserve_kw"
        )
    elif TRADE_HOURS * reference.trade_kw / store.full > high - low - margin:
        yield "one trade carries the pack across the reserve's band and out of it. Lower reference.recharge_kw"
    if not low <= start <= high:
        yield f"the pack starts at {start:.2f}, outside the reserve's band of {low:.2f} to {high:.2f}; set initial.soc"
    if power < 0.999 * _CONVERTER_MARGIN * reference.reserve_kw:
        yield (
            f"the pack can carry {power:.4g} kW, and the market asks for {_CONVERTER_MARGIN} times the reserve, so "
            "that it can trade too. What it cannot carry counts as unserved"
        )
    if reference.reserve_kw < 0.01 * power:
        yield f"reference.reserve_kw is {reference.reserve_kw:g}, and the pack can carry {power:.4g} kW; is it in MW?"
    if 3600 * settings.step_hours > _LONGEST_FREQUENCY_STEP_S + 1e-6:
        yield "steps of over a minute average away the frequency's swings, so cycles and losses come out low"


def _draws(scenario: Scenario) -> Iterator[str]:
    settings = scenario.settings
    if scenario.clear is not None:
        starts, apart = count_starts(settings, scenario.clear)
        if apart < max(settings.trials, _FEWEST_STRETCHES):
            overlapping = f" ({starts:,} with overlaps)" * (starts > apart)
            yield (
                f"the file has too few different stretches to support the intervals: {apart:,}{overlapping}, for "
                f"{settings.trials:,} trials. The intervals hold for this file only; for times to come they could be "
                f"{(1 + settings.trials / apart) ** 0.5:.1f} times as wide. Use a longer file or shorter trials"
            )
    own = [name for name, arm in settings.arms.items() if arm.controller not in _BUILT_IN_CONTROLLERS]
    if settings.draw_hours and not settings.commanded and own:
        yield f"each trial has its own reference, so arm {own[0]!r} must follow its targets, and not model.reference"


def _forecasts(scenario: Scenario) -> Iterator[str]:
    settings = scenario.settings
    for name, values in scenario.forecasts.items():
        sizes = [float(np.abs(each).mean()) for each in (values, main_series(settings, scenario.duty))]
        if max(sizes) > 2.5 * min(sizes):
            yield (
                f"the forecast of arm {name!r} is about {sizes[0]:.4g}, where what it foretells is about "
                f"{sizes[1]:.4g}; check its unit and its scale"
            )
    blind = [name for name, arm in settings.arms.items() if arm.forecast != "perfect"]
    idle = settings.reference.kind == "frequency" or (
        settings.reference.kind in ("power", "current") and not settings.has_choice
    )
    if blind and idle:
        yield f"the forecast of arm {blind[0]!r} makes no difference, since it plans nothing ahead under this duty"


def _first_day(scenario: Scenario) -> Iterator[str]:
    """A trial that is drawn from a file has the days before it."""
    settings, day = scenario.settings, round(24 / scenario.settings.step_hours)
    blind = [name for name, arm in settings.arms.items() if arm.forecast in ("yesterday", "last-week")]
    if not blind or scenario.clear is not None or not settings.warm_up_steps < day < settings.steps:
        return
    named, advice = f"arm {blind[0]!r} has no past on the first day", f"Set warm_up_steps = {day}"
    if settings.reference.kind == "peak-shaving":
        yield f"{named}, and a peak that it misses then counts for the whole billing period. {advice}"
    elif settings.reference.kind == "arbitrage" and settings.steps < _MOST_DAYS_THAT_MISS_ONE * day:
        yield f"{named}, so it does not trade for {day / settings.steps:.0%} of the trial. {advice}"


def _prices(scenario: Scenario) -> Iterator[str]:
    settings, kind = scenario.settings, scenario.settings.reference.kind
    ages = any(getattr(group, "ageing", None) for group in settings.cells)
    unused = {
        "reserve_per_kw_year": "no reserve is held" * (kind != "frequency"),
        "peak_per_kw": "there is no load" * (scenario.load_kw is None),
        "energy_per_kwh": "no power from the grid is counted" * (not scenario.duty.has_power),
        "unserved_per_kwh": "there is no command" * (not settings.commanded),
        "capacity_per_kwh": "no cell group has ageing" * (not ages),
    }
    given = {key: value for key, value in settings.prices or () if value is not None}
    for key, value in given.items():
        if value and unused[key]:
            yield f"prices.{key} counts for nothing, since {unused[key]}"
        elif value > _DEAREST[key] and f"prices.{key}" not in scenario.derived:
            unit = "Wh" if key.endswith("kwh") else "W"
            yield f"prices.{key} = {value:g} looks like a price per M{unit}, or one in cents. It is taken per k{unit}"
        elif value and key == "energy_per_kwh" and kind == "arbitrage":
            yield "prices.energy_per_kwh is added to every price of the file, for buying and selling alike"
    if settings.has_prices and ages and "capacity_per_kwh" not in given:
        yield "net_value leaves out the wear; set prices.capacity_per_kwh"
    if given and kind in ("frequency", "peak-shaving"):
        if (key := "reserve_per_kw_year" if kind == "frequency" else "peak_per_kw") not in given:
            yield f"revenue leaves out what the duty is paid for; set prices.{key}"


def _connection(scenario: Scenario) -> Iterator[str]:
    reference = scenario.settings.reference
    if isinstance(reference, Arbitrage) and reference.power_kw:
        store = store_of(scenario.settings, scenario.curves)
        most = max(store.most_charge.max(), store.most_discharge.max())
        if not 0.01 * most < reference.power_kw < 1.25 * most:
            yield f"reference.power_kw is {reference.power_kw:g}, and the pack can carry about {most:.4g} kW; check it"


def service_warnings(scenario: Scenario) -> list[str]:
    checks = (_reserve, _draws, _forecasts, _first_day, _prices, _connection)
    return [each for check in checks for each in check(scenario)]
