"""The lowest peak that a pack can give a load that is known in advance, by linear programming.

    minimise the peak, over the charge c[k], the discharge d[k] and the stored energy e[k], with
    load[k] + c[k] - d[k] <= peak,   e[k+1] = e[k] + hours[k] (what c[k] stores - what d[k] takes),
    e within the band,   e[last] >= e[0],   c[k] and d[k] within what the limits allow at e.

Resistive losses grow with the power, so c and d come in pieces, each with its own efficiency. Many schedules reach the
lowest peak. The one used charges as early as it can, since that leaves the most to spare when an estimate is wrong.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from fastbms.arrays import Floats
from fastbms.battery.store import SOC, Store
from fastbms.errors import InputError

_MOST_INTERVALS = 20_000
_LOSS_ERROR = 1e-3  # of the power, that the pieces may overstate the loss by


class Band(NamedTuple):
    """In SOC."""

    low: float
    start: float
    high: float


class Schedule(NamedTuple):
    peak: float
    energy: Floats  # at the start of each step, and after the last
    merged_steps: int  # above 1, the programme saw only the highest load of that many steps


class _Direction(NamedTuple):
    """Charge or discharge, in positive powers."""

    widths: Floats  # of its pieces
    stored: Floats  # per piece: the change in stored energy for a unit from or to the grid
    lines: Floats  # [lines, 2]: the power is at most a + b e
    least_limit: float


def _concave_lines(energy: Floats, power: Floats) -> Floats:
    """The upper hull of a few points, as (a, b) of each edge."""
    hull: list[tuple[float, float]] = []
    for x, y in zip(energy, power, strict=True):
        while len(hull) > 1 and (hull[-1][1] - hull[-2][1]) * (x - hull[-2][0]) <= (y - hull[-2][1]) * (
            hull[-1][0] - hull[-2][0]
        ):
            hull.pop()
        hull.append((x, y))
    slopes = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in itertools.pairwise(hull)]
    return np.array([(y - slope * x, slope) for (x, y), slope in zip(hull, slopes, strict=False)])


def _direction(store: Store, band: Band, sign: int, useful: float) -> _Direction:
    soc = band.low + (band.high - band.low) * np.array([0, 0.03, 0.1, 0.3, 0.6, 0.9, 0.97, 1])
    limit = np.interp(soc, SOC, store.most_charge if sign > 0 else store.most_discharge)
    most = max(min(limit.max(), useful), 1e-12 * store.full)
    pieces = int(np.clip(np.ceil(np.sqrt(store.resistance * most / store.full / 4 / _LOSS_ERROR)), 1, 8))
    edges = np.linspace(0, most, pieces + 1)
    stored = np.diff(store.stored_power(sign * edges, store.volts(band.low, band.high))) / np.diff(edges)
    return _Direction(np.diff(edges), stored, _concave_lines(store.energy_at(soc), limit), float(limit.min()))


def _bound_on_peak(load: Floats, step_hours: float, room: float, most_discharge: float) -> float:
    """No peak is lower: not even a lossless pack that is full before every excess could hold it."""
    low, high = max(load.mean(), load.max() - most_discharge), load.max()
    for _ in range(12):
        drawn = np.cumsum(np.append(0, load - (middle := (low + high) / 2))) * step_hours
        low, high = (low, middle) if (drawn - np.minimum.accumulate(drawn)).max() <= room else (middle, high)
    return float(low)


def _needed(load: Floats, step_hours: float, bound: float, room: float, charge: _Direction) -> Floats:
    """The loads without the quiet steps that follow once the pack must be full, which cannot affect the peak."""
    gained = np.clip(bound - load, 0, charge.least_limit) * charge.stored.min() * step_hours
    before = np.cumsum(gained) - gained
    return load[(load > bound) | (before - np.maximum.accumulate(np.where(load > bound, before, 0)) < room)]


def _lowest_peak(load: Floats, hours: Floats, bound: float, energies: Floats, ways: dict[int, _Direction]) -> float:
    """`energies` are the band's. The unknowns are the peak, then each e[k], then the pieces of each direction."""
    size, (low, start, high) = load.size, energies
    ends, mean = (
        sparse.eye(size, size + 1, 1) - sparse.eye(size, size + 1),
        (sparse.eye(size, size + 1, 1) + sparse.eye(size, size + 1)) / 2,
    )
    balance: list[Any] = [sparse.csr_matrix((size, 1)), ends]
    grid: list[Any] = [-np.ones((size, 1)), None]
    limits, bounds, caps = (
        [],
        [[(bound, load.max()), (start, start), *[(low, high)] * (size - 1), (start, high)]],
        [-load],
    )
    for place, (sign, way) in enumerate(ways.items()):
        wanted = load.max() - load if sign > 0 else load - bound
        steps = sparse.eye(size, format="csc")[:, wanted > 0]
        power = sparse.kron(steps, np.ones((1, way.widths.size)), format="csr")
        balance.append(-sparse.diags(hours) @ sparse.kron(steps, way.stored[None]))
        grid.append(sign * power)
        bounds.append([(0.0, width) for width in way.widths] * steps.shape[1])
        if (tight := wanted > way.least_limit).any():
            for offset, slope in way.lines:
                limits.append(
                    [None, -slope * mean.tocsr()[tight], *(power[tight] if place == each else None for each in (0, 1))]
                )
                caps.append(np.full(tight.sum(), offset))
    rows = sparse.bmat([balance, grid, *limits], format="csr")
    cost = np.zeros(rows.shape[1])
    cost[0] = 1
    found = linprog(
        cost, rows[size:], np.concatenate(caps), rows[:size], np.zeros(size), list(itertools.chain(*bounds))
    )
    if not found.success:
        raise InputError(f"reference: no peak-shaving schedule was found ({found.message})")
    return float(found.x[0])


def plan(load: Floats, step_hours: float, store: Store, band: Band) -> Schedule:
    """The programme is posed in units of the load's range, so its tolerances suit any site."""
    energies, unit, merged = store.energy_at(band), float(np.ptp(load)), 1
    room, peak = float(energies[2] - energies[0]), float(load.max())
    most = {1: store.most_charge, -1: store.most_discharge}
    if unit > 0 and room > 0:
        bound = _bound_on_peak(
            load, step_hours, room, most[-1][(SOC > band.low - SOC[1]) & (SOC < band.high + SOC[1])].max()
        )
        ways = {1: _direction(store, band, 1, unit), -1: _direction(store, band, -1, peak - bound)}
        kept = _needed(load, step_hours, bound, room, ways[1])
        starts = np.flatnonzero(np.abs(np.diff(kept, prepend=np.inf)) > 1e-9 * unit)
        if starts.size > _MOST_INTERVALS:
            starts = np.arange(0, kept.size, merged := -(-kept.size // _MOST_INTERVALS))
        scaled = {
            sign: way._replace(
                widths=way.widths / unit, lines=way.lines / [unit, 1], least_limit=way.least_limit / unit
            )
            for sign, way in ways.items()
        }
        loads, hours = np.maximum.reduceat(kept, starts), step_hours * np.diff(starts, append=kept.size)
        peak = unit * _lowest_peak(loads / unit, hours, bound / unit, energies / unit, scaled)
    limits = np.interp((band.low + band.high) / 2, SOC, most[1]), most[-1].max()
    gained = np.cumsum(
        step_hours
        * store.stored_power(
            np.clip(peak - load, -limits[1], limits[0]), store.volts(band.low, band.high) if room else 1
        )
    )
    free = energies[1] + np.append(0, gained)
    return Schedule(peak, free - np.maximum.accumulate(np.maximum(free - energies[2], 0)), merged)
