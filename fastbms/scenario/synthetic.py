"""Made-up loads and duties, for examples. None is a measurement. Each is a function of the hours since its start."""

import numpy as np

from fastbms.arrays import Floats


def _hump(clock: Floats, centre: float, width: float) -> Floats:
    return np.exp(-(((clock - centre) / width) ** 2))


def site_load(hours: Floats) -> Floats:
    """An office and workshop: two humps on each working day, and quiet weekends. Hour 0 is Monday 00:00."""
    day, clock = np.divmod(hours, 24)
    activity = np.array([0.90, 1.00, 0.85, 0.95, 0.80, 0.30, 0.20])[day.astype(int) % 7]
    humps = 0.85 * _hump(clock, 10, 2.5) + _hump(clock, 16, 2.8)
    return 0.45 + 0.55 * activity * humps + 0.015 * np.sin(2.9 * hours) + 0.01 * np.sin(7.3 * hours)


def home_duty(hours: Floats) -> Floats:
    """A home battery that takes the midday sun, and gives it back in the evening, overnight and in the morning."""
    day, clock = np.divmod(hours, 24)
    sun = np.array([1.0, 0.9, 1.05, 0.85, 1.1, 0.95, 1.0])[day.astype(int) % 7] * _hump(clock, 12.5, 2.2)
    use = 0.0432 + 0.25 * _hump(clock, 7, 0.9) + 0.68 * _hump(clock, 19.5, 1.7)
    return sun * (1 + 0.15 * np.sin(9.1 * hours)) - use


def drive_duty(hours: Floats) -> Floats:
    """A car's half hour, over and over: five hops in town, a country road and a motorway. Braking recharges."""
    town = [(0, 0), (12, 0), (27, 13), (75, 14), (90, 0)]
    waypoints = [(start + 120 * hop, speed) for hop in range(5) for start, speed in town]  # seconds, m/s
    waypoints += [(620, 0), (645, 22), (800, 25), (830, 14), (870, 14), (900, 25), (1080, 23), (1110, 10)]
    waypoints += [(1135, 31), (1400, 34), (1430, 26), (1460, 35), (1720, 33), (1770, 0), (1800, 0)]
    times, speeds = np.array(waypoints).T
    speed, later = (np.interp((3600 * hours + ahead) % 1800, times, speeds) for ahead in (0, 1))
    wheels = speed * (1800 * (later - speed) + 180 + 0.4 * speed**2) / 1000  # kW: inertia, rolling and drag
    return -(np.where(wheels > 0, wheels / 0.9, 0.6 * wheels) + 0.5) / 70


def day_ahead_prices(hours: Floats) -> Floats:
    """Per MWh: dear in the morning and the evening, cheap at noon and in a wind, and at times below zero."""
    day, clock = np.divmod(np.floor(hours), 24)
    wind = np.sin(0.9 * (day + clock / 24)) * np.sin(0.23 * day + 1)
    sun, working = 0.65 + 0.35 * np.sin(2.3 * day), np.where(day % 7 < 5, 1.0, 0.55)
    peaks = (35 * _hump(clock, 7.5, 1.8) + 65 * _hump(clock, 19, 2.2)) * working * (1 - 0.4 * wind)
    return 55 + 25 * working - 25 * wind + peaks - 70 * sun * _hump(clock, 13, 3)


FREQUENCY, PRICES = "synthetic-frequency", "synthetic-prices"
# Each peaks near 1, for `reference.scale` to size.
DUTIES = {"synthetic-site": site_load, "synthetic-home": home_duty, "synthetic-drive": drive_duty}
NAMES = (*DUTIES, FREQUENCY, PRICES)


def duty(name: str, steps: int, step_hours: float) -> Floats:
    """Its mean over each step."""
    samples = int(np.clip(3600 * step_hours, 1, max(2_000_000 // steps, 1)))
    shape = day_ahead_prices if name == PRICES else DUTIES[name]
    return shape((np.arange(steps * samples) + 0.5) * step_hours / samples).reshape(steps, samples).mean(axis=1)
