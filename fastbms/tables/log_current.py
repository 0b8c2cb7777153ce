"""Holds a log's current against its voltage, which shows its sign and which readings cannot be true."""

from pathlib import Path

import numpy as np

from fastbms.arrays import Flags, Floats, Integers
from fastbms.errors import InputError

_AGREEMENT = 0.6  # that the voltage's answers must reach, from -1 to 1
_WRAPS = sorted(2**bits / 10**digits for bits in (16, 32) for digits in range(7))  # of unsigned integers, in A
_FAR_ABOVE = 5  # times every other current
_FEW_ROWS = 3


def _wrap_above(current: Floats) -> float | None:
    """The limit of an unsigned integer, if the currents crowd at both ends of its range."""
    wrap = next((each for each in _WRAPS if current.max() < each), None)
    if wrap is None or current.min() < 0 or np.count_nonzero(current > 0.75 * wrap) <= _FEW_ROWS:
        return None
    return wrap if current.max() > 0.99 * wrap or (np.abs(current / wrap - 0.5) > 0.25).all() else None


def _unexplained(current: Floats, voltage: Floats) -> float:
    """The share of the voltage's changes that no resistance explains. Over two rows, since it may be read late."""
    steps, rises = current[2:] - current[:-2], voltage[2:] - voltage[:-2]
    used = np.isfinite(rises) & (steps != 0)
    steps, rises = steps[used], rises[used]
    return float(1 - (steps @ rises) ** 2 / ((steps @ steps) * (rises @ rises) + 1e-300))


def unwrapped(current: Floats, voltage: Floats, notes: list[str]) -> Floats:
    """A signed reading that was taken as unsigned turns -0.01 A into 655.35 A. Undone if the voltage bears it out."""
    if (wrap := _wrap_above(current)) is None:
        return current
    mended = np.where(current > wrap / 2, current - wrap, current)
    if _unexplained(mended, voltage) > 0.6 * _unexplained(current, voltage) - 0.01:
        return current
    notes.append(
        f"warning: the current wraps at {wrap:.10g} A, as an unsigned integer does, "
        f"so that much was taken off {np.count_nonzero(mended < 0):,} rows"
    )
    return mended


def wrap_warning(current: Floats) -> list[str]:
    """For a wrap that the voltage cannot bear out, as in a test at one current."""
    wrap = _wrap_above(current)
    if wrap is None or np.median(current[current > wrap / 2]) < (0.98 if wrap < 100 else 0.9) * wrap:
        return []
    return [f"warning: the current may wrap at {wrap:.10g} A. If so, take that much off the rows that lie near it"]


def _is_answered(voltage: Floats, high: Flags, ratio: float) -> bool:
    """Whether the voltage leaves its course in the high rows by more than it does in ordinary ones."""
    ordinary = np.abs(np.diff(voltage))[~np.convolve(high, np.ones(3), "same").astype(bool)[:-1]]
    if not np.isfinite(ordinary).any():
        return True
    padded = np.pad(voltage, 2, constant_values=np.nan)
    swings = []
    for first, end in 2 + np.flatnonzero(np.diff(high, prepend=False, append=False)).reshape(-1, 2):
        own, around = padded[first : end + 1], padded[[first - 1, end + 1]]  # the voltage may be read a row late
        swings.append(np.fmax(np.fmax.reduce(own) - np.fmax(*around), np.fmin(*around) - np.fmin.reduce(own)))
    swing = np.median(np.nan_to_num(swings))
    least = max(np.nanquantile(ordinary, 0.95) * np.clip(ratio / _FAR_ABOVE, 1, 3), 1e-3)
    return bool(least < swing < 0.9 * abs(np.nanmedian(voltage)))  # beyond that, it is as wrong as the current


def believed(current: Floats, voltage: Floats, lines: Integers, notes: list[str]) -> Flags:
    """False for a few currents far above all the others, if the voltage does not answer them."""
    size, kept = np.abs(current), np.ones(current.size, bool)
    largest = np.sort(size)[::-1][: max(current.size // 20, 1) + 1]
    for at in np.flatnonzero((largest[:-1] > _FAR_ABOVE * largest[1:]) & (largest[1:] > 0)):
        high, ratio = size[kept] >= largest[at], largest[at] / largest[at + 1]
        runs = np.count_nonzero(np.diff(high, prepend=False) & high)
        if (high.sum() > _FEW_ROWS * runs and ratio < 10 * _FAR_ABOVE) or _is_answered(voltage[kept], high, ratio):
            break
        kept = size < largest[at]
    if not kept.all():
        first, others = kept.argmin(), np.count_nonzero(~kept) - 1
        notes.append(
            f"warning: the current of {current[first]:.6g} A on line {lines[first]} is not believed, since the voltage "
            "does not answer it. That row was left out" + f", and so were {others:,} more like it" * bool(others)
        )
    return kept


def _agreement(steps: Floats, rises: Floats) -> float:
    """Weighted by the size of both, though no stray reading may rule it."""
    limit = np.quantile(np.abs(rises), 0.75)
    products = steps * (rises.clip(-limit, limit) if limit else np.sign(rises))
    return float(products.sum() / (np.abs(products).sum() + 1e-300))


def _answer(current: Floats, voltage: Floats) -> float:
    """From +1, if the voltage rises with the current, to -1. By its steps, or if it has none by the voltage's drift."""
    read = np.isfinite(voltage)
    current, voltage = current[read], voltage[read]
    steps, rises = np.diff(current), np.diff(voltage, append=voltage[-1])
    if (at := np.flatnonzero(np.abs(steps) > 0.1 * np.quantile(np.abs(current[current != 0]), 0.99))).size:
        late = np.abs(rises[at + 1]).sum() > np.abs(rises[at]).sum()  # some loggers read the voltage a row late
        answer = _agreement(steps[at], rises[at])
        return _agreement(steps[at], rises[at + 1]) if late and abs(answer) < _AGREEMENT else answer
    ends = [np.median(part) for part in np.array_split(voltage, min(voltage.size, 20))]
    return float(np.sign(np.median(current)) * (ends[-1] - ends[0]) / max(np.ptp(ends), 0.005))


def signed(
    path: Path, current: Floats, voltage: Floats, state: Floats | None, given: str | None, notes: list[str]
) -> Floats:
    """With positive charging."""
    if not current[np.isfinite(voltage)].any():
        return current
    if state is not None and current.min() >= -0.01 * current.max() and (state * current < 0).any():
        notes.append("the current has no sign, so its direction is taken from the cycler's state")
        return np.where(state < 0, -np.abs(current), current)
    answer = _answer(current, voltage)
    needed = _AGREEMENT if current.min() < -0.01 * current.max() else 0.9  # a current with no sign would partly agree
    found = "charge" if answer > needed else "discharge" if answer < -needed else None
    if not (positive := given or found):
        unsigned = "; if it has no sign at all, add one or a State column" if current.min() >= 0 else ""
        raise InputError(
            f"{path}: the voltage does not show which sign of the current charges. "
            f"Set {{positive}} to charge or discharge{unsigned}"
        )
    notes.append(f"a positive current {positive}s, " + ("as given" if given else "since the voltage answers it so"))
    if found and found != positive:
        notes.append(f"warning: the voltage answers as if a positive current {found}s")
    return current if positive == "charge" else 0.0 - current
