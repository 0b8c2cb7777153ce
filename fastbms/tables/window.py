"""A window of a load, as its mean over each of the scenario's steps."""

import re
from datetime import datetime

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.settings import MAX_STEPS, Series
from fastbms.tables.load import Load

_SLACK = 1e-3  # seconds
_SMALL_PART = 0.3  # of a file


def gaps_of(load: Load) -> Floats:
    """[gaps, 2]: where each begins and ends."""
    return load.series.edges[np.flatnonzero(np.diff(np.isnan(load.series.means), prepend=False, append=False))].reshape(
        -1, 2
    )


def named_gaps(load: Load, gaps: Floats) -> str:
    spell = load.clock.spell
    spelled = [f"{spell(low)} to {spell(high)} ({(high - low) / 3600:.3g} h)" for low, high in gaps[:5]]
    return "; ".join(spelled) + (f"; and {len(gaps) - 5:,} more" if len(gaps) > 5 else "")


def extent(load: Load) -> tuple[float, float]:
    """From its first reading to the end of its last."""
    known = np.flatnonzero(np.isfinite(load.series.means))
    return float(load.series.edges[known[0]]), float(load.series.edges[known[-1] + 1])


def start_of(load: Load, start: str | None) -> float:
    if start is None:
        if np.isnan(load.series.means[0]):
            load.table.note("the first rows have no reading, so the window starts after them")
        return extent(load)[0]
    if elapsed := re.fullmatch(r"(-?\d+(?:\.\d+)?(?:e[+-]?\d+)?) ?([sh])", start):
        return float(elapsed[1]) * (3600 if elapsed[2] == "h" else 1) + load.clock.dated * extent(load)[0]
    try:
        return load.clock.seconds(datetime.fromisoformat(start))
    except (ValueError, OverflowError):
        example = load.clock.spell(extent(load)[0])
        raise load.table.error(f"{{start}} {start!r} is not a time; write it as '{example}'") from None


def clear_stretches(load: Load, max_gap_hours: float) -> tuple[Floats, Floats]:
    """The starts and the ends of the times with no long gap and no bad row. Some may be empty."""
    (first, last), gaps = extent(load), gaps_of(load)
    long = gaps[np.diff(gaps)[:, 0] > 3600 * max_gap_hours + _SLACK]
    edges, reach = load.series.edges, _reach(load)
    bad = [
        (fault.first - 2 * reach, edges[min(int(np.searchsorted(edges, fault.last + 2 * reach)), edges.size - 1)])
        for fault in load.faults
    ]
    blocks = np.array(sorted([*map(tuple, long), *bad, (last, np.inf)]))
    return np.maximum.accumulate(np.append(first, blocks[:-1, 1])), np.minimum(blocks[:, 0], last)


def _way_round(load: Load, options: Series, start: float, steps: int, step_s: float) -> str:
    """A start, or else a number of steps, with which no long gap and no bad row lies in the window."""
    lows, highs = clear_stretches(load, options.max_gap_hours)
    fits, verb = (highs - lows + _SLACK) // step_s, "Change" if options.start else "Set"
    if (fits >= steps).any():
        return f"{verb} {{start}} to '{load.clock.spell(lows[(fits >= steps).argmax()])}'"
    here = (highs[(lows <= start) & (start < highs)] - start + _SLACK) // step_s
    if here.size and here[0] >= 1:
        return f"Lower {{steps}} to {int(here[0])}"
    if fits.max() >= 1:
        return f"{verb} {{start}} to '{load.clock.spell(lows[fits.argmax()])}' and lower {{steps}} to {int(fits.max())}"
    return "Use a shorter step"


def _reach(load: Load) -> float:
    """A row bears on the intervals on both sides of it."""
    return float(np.median(np.diff(load.series.edges)))


def _check_faults(load: Load, start: float, end: float) -> None:
    reach = _reach(load)
    for fault in sorted(load.faults, key=lambda fault: fault.row):
        if fault.first <= end + reach and fault.last >= start - reach:
            raise load.table.error(fault.message, fault.row)
    if load.faults:
        line = load.table.lines[min(fault.row for fault in load.faults)]
        load.table.note(f"{len(load.faults):,} bad rows lie outside the window, the first on line {line}")


def outlier_note(load: Load, start: float, end: float) -> list[str]:
    """A logger's code for an error, such as 99999, would pass for the peak."""
    edges, means = load.series
    inside = np.flatnonzero((edges[1:] > start) & (edges[:-1] < end) & (np.abs(means) > 0))
    sizes = np.abs(means[inside])
    if sizes.size < 20 or sizes.max() < 100 * np.quantile(sizes, 0.95):
        return []
    at = inside[sizes.argmax()]
    return [
        f"warning: {means[at]:.6g} at {load.clock.spell(edges[at])} is over 100 times the usual high; check that row"
    ]


def small_part_note(share: float, advice: str) -> list[str]:
    warning = f"warning: the run uses only {100 * share:.2g}% of the file, which may not be typical of it. {advice}"
    return [warning] if share < _SMALL_PART else []


def resampled(load: Load, edges: Floats) -> Floats:
    """The mean between these times, which keeps the energy. Gaps are bridged with straight lines."""
    own, means = load.series
    centres, known = (own[:-1] + own[1:]) / 2, np.isfinite(means)
    # Only the window is summed, so that no wild value outside it costs any digits.
    first, last = max(np.searchsorted(own, edges[0], "right") - 1, 0), np.searchsorted(own, edges[-1]) + 1
    filled, own = np.interp(centres[first : last - 1], centres[known], means[known]), own[first:last]
    return np.diff(np.interp(edges, own, np.append(0, np.cumsum(filled * np.diff(own))))) / np.diff(edges)


def _averaging_note(load: Load, step_s: float) -> list[str]:
    note = f"its rows, {_reach(load):g} s apart, are averaged over steps of {step_s:g} s, which flattens peaks"
    return [note] * (_reach(load) < step_s - _SLACK)


def whole(load: Load, options: Series, step_hours: float) -> tuple[Floats, Integers, list[str]]:
    """For trials that draw their start: every step, the stretches [first, end] that they may use, and notes."""
    table, spell, step_s, (first, last) = load.table, load.clock.spell, 3600 * step_hours, extent(load)
    start = start_of(load, options.start)
    if not first - _SLACK <= start <= last - step_s + _SLACK:
        raise table.error(f"it runs from {spell(first)} to {spell(last)}, and holds no step from {spell(start)}")
    if (steps := int((last - start + _SLACK) / step_s)) > MAX_STEPS:
        raise table.error(f"it holds {steps:,} steps, and the limit is {MAX_STEPS:,}. Use a longer step")
    lows, highs = (np.array(clear_stretches(load, options.max_gap_hours)) - start) / step_s
    clear = np.column_stack([np.ceil(lows - _SLACK / step_s), np.floor(highs + _SLACK / step_s)]).clip(0, steps)
    gaps = gaps_of(load)
    gaps = gaps[(gaps[:, 1] > start + _SLACK) & (gaps[:, 0] < last - _SLACK)]
    if (long := np.diff(gaps)[:, 0] > 3600 * options.max_gap_hours + _SLACK).any():
        table.note(f"warning: no trial is drawn across these gaps: {named_gaps(load, gaps[long])}")
    if not long.all():
        table.note(f"filled {np.sum(~long):,} short gaps with straight lines: {named_gaps(load, gaps[~long])}")
    if load.faults:
        fault = min(load.faults, key=lambda each: each.row)
        where = f"{len(load.faults):,} bad rows. The first is line {table.lines[fault.row]}"
        table.note(f"warning: no trial is drawn across its {where}: {fault.message}")
    notes = [f"{load.source}, {spell(start)} to {spell(last)}", *table.notes, *outlier_note(load, start, last)]
    values = resampled(load, start + step_s * np.arange(steps + 1))
    return values, clear[clear[:, 1] > clear[:, 0]].astype(np.int64), notes + _averaging_note(load, step_s)


def window(load: Load, options: Series, steps: int | None, step_hours: float) -> tuple[Floats, list[str]]:
    """The mean in kW or A over each step, and notes on how the file was read. Without `steps`, to the file's end."""
    table, spell, edges, step_s = load.table, load.clock.spell, load.series.edges, 3600 * step_hours
    start = start_of(load, options.start)
    if (steps := steps or max(int((extent(load)[1] - start + _SLACK) / step_s), 1)) > MAX_STEPS:
        raise table.error(f"it holds {steps:,} steps, and the limit is {MAX_STEPS:,}. Set {{steps}}, or a longer step")
    end = start + step_s * steps
    _check_faults(load, start, end)
    if start < edges[0] - _SLACK or end > edges[-1] + _SLACK:
        raise table.error(
            f"it runs from {spell(edges[0])} to {spell(edges[-1])}, which does not cover {steps} steps of "
            f"{step_hours:g} h from {options.start or 'its start'}. {_way_round(load, options, start, steps, step_s)}"
        )
    gaps = gaps_of(load)
    gaps = gaps[(gaps[:, 1] > start + _SLACK) & (gaps[:, 0] < end - _SLACK)]
    hours, means = np.diff(gaps)[:, 0] / 3600, load.series.means
    could_hold = (
        "stamped" in load.source
        and "h," not in load.source
        and not options.readings
        and not (np.diff(means) == 0).any()
    )
    holding = ". If its logger writes only changes, set {readings} to changes" * could_hold
    if (long := hours > options.max_gap_hours + _SLACK / 3600).any():
        raise table.error(
            f"the window has gaps longer than {options.max_gap_hours:g} h: {named_gaps(load, gaps[long])}. "
            f"{_way_round(load, options, start, steps, step_s)}, "
            f"or raise {{max_gap_hours}} to {np.ceil(hours.max()):.0f}{holding}"
        )
    if gaps.size:
        table.note(f"filled {len(gaps):,} short gaps with straight lines: {named_gaps(load, gaps)}{holding}")
    notes = [f"{load.source}, {spell(start)} to {spell(end)}", *table.notes, *outlier_note(load, start, end)]
    notes += _averaging_note(load, step_s)
    notes += small_part_note(step_s * steps / np.ptp(extent(load)), "Leave {steps} out to run to its end")
    return resampled(load, start + step_s * np.arange(steps + 1)), notes
