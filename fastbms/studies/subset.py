"""A small chance as a product of large ones, by subset simulation (Au and Beck 2001).

Each level keeps its worst tenth of trials, and grows them back into a whole sample by Markov chains that never leave
that tenth. A chain proposes z' = sqrt(1 - s^2) z + s w for all of a trial's normals at once. That leaves their
distribution as it is in any dimension, and s is tuned as the chains go (Papaioannou et al. 2015).

The first trials are independent, so what descends from each is too. The spread between those families gives the
variance, with every correlation within and between the levels in it (Chan and Lai 2013).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from fastbms.arrays import Floats, Integers
from fastbms.mixture import Mixture
from fastbms.results.verdicts import exact_interval

CHAIN = 10  # trials in a chain; one in this many is kept
FOUND, FLAT, STUCK, TOO_RARE = "found", "flat", "not mixing", "too rare"
LEAST_CHANCE = 1e-12
_FEWEST_SEEDS, _FEWEST_FAMILIES = 10, 2.5
_FIRST_STRIDE, _LEAST_STRIDE = 0.6, 0.02
_WANTED_ACCEPTANCE, _LEAST_ACCEPTANCE = 0.4, 0.08


class Sample(NamedTuple):
    """One row for each trial."""

    trials: Integers
    weights: Floats
    badness: Floats
    family: Integers  # the first trial that it descends from

    def at(self, rows: Integers) -> "Sample":
        return Sample(*(each[rows] for each in self))  # type: ignore[arg-type]

    def widened(self, terms: int) -> "Sample":
        more = ((0, 0), (0, terms - self.trials.shape[1]))
        return self._replace(trials=np.pad(self.trials, more), weights=np.pad(self.weights, more))


class Level(NamedTuple):
    badness: float
    probability: float  # of reaching it
    acceptance: float  # of the chains that stayed past it


class Outcome(NamedTuple):
    status: str
    levels: list[Level]
    failures: Sample  # of the last level, past the limit
    worst: float
    probability: float | None = None
    low: float | None = None
    high: float | None = None


def _next_level(badness: Floats) -> float | None:
    """The worst tenth reaches it. Where many trials tie there, it takes them all or none. None if neither gains."""
    tenth = float(np.sort(badness)[-(badness.size // CHAIN)])
    with_ties, without = np.mean(badness >= tenth), np.count_nonzero(badness > tenth)
    if with_ties > 0.5 and without >= _FEWEST_SEEDS:
        return float(badness[badness > tenth].min())
    return tenth if with_ties <= 0.9 else None


def _family_shares(family: Integers) -> Floats:
    return np.unique(family, return_counts=True)[1] / family.size


class _Chains:
    def __init__(self, simulate: Callable[[Mixture], Floats], first_fresh: int, seed: int) -> None:
        self._simulate, self._fresh, self._stride = simulate, first_fresh, _FIRST_STRIDE
        self._random = np.random.Generator(np.random.PCG64(seed))

    def _move(self, heads: Sample, level: float) -> tuple[Sample, float]:
        """One step of every chain, and the share that moved."""
        rows, free = np.arange(heads.badness.size), np.count_nonzero(heads.weights, axis=1)
        trials, weights = heads.trials.copy(), heads.weights * math.sqrt(1 - self._stride**2)
        trials[rows, free], weights[rows, free] = self._fresh + rows, self._stride
        self._fresh += rows.size
        badness = self._simulate(Mixture.of(trials, weights))
        moved = badness >= level
        self._stride = min(self._stride * math.exp(1.5 * (moved.mean() - _WANTED_ACCEPTANCE)), 0.99)
        trials, weights = (
            np.where(moved[:, None], trials, heads.trials),
            np.where(moved[:, None], weights, heads.weights),
        )
        return Sample(trials, weights, np.where(moved, badness, heads.badness), heads.family), float(moved.mean())

    def grow(self, sample: Sample, level: float) -> tuple[Sample, float]:
        """A sample of the same size past the level, and the share of moves that were accepted."""
        seeds = np.flatnonzero(sample.badness >= level)
        seeds = np.resize(seeds[np.argsort(self._random.random(seeds.size))], sample.badness.size // CHAIN)
        heads = sample.at(seeds)
        states, shares = [heads.widened(heads.trials.shape[1] + CHAIN - 1)], []
        for _ in range(CHAIN - 1):
            heads, share = self._move(states[-1], level)
            states.append(heads)
            shares.append(share)
        return Sample(*map(np.concatenate, zip(*states, strict=True))), float(np.mean(shares))

    @property
    def stalled(self) -> bool:
        return self._stride < _LEAST_STRIDE


def _interval(probability: float, family: Integers, size: int) -> tuple[float, float]:
    """Student's, on the logarithm. A few large families leave few degrees of freedom (Satterthwaite 1946)."""
    squares = _family_shares(family) ** 2
    freedom = max(squares.sum() ** 2 / np.sum(squares**2), 2.0)
    factor = math.exp(stdtrit(freedom, 0.975) * math.sqrt(math.log1p(max(squares.sum() - 1 / size, 0))))
    return probability / factor, min(probability * factor, 1.0)


def chance_above(limit: float, first: Floats, simulate: Callable[[Mixture], Floats], seed: int) -> Outcome:
    """Of a badness above `limit`. `first` is that of plain trials 0, 1, ..., whose number CHAIN divides."""
    size, numbers = first.size, np.arange(first.size, dtype=np.int64)
    sample, chains = Sample(numbers[:, None], np.ones((size, 1)), first, numbers), _Chains(simulate, size, seed)
    levels, reached = list[Level](), 1.0
    while True:
        failures, level = sample.at(np.flatnonzero(sample.badness > limit)), _next_level(sample.badness)
        unanswered, count = Outcome(STUCK, levels, failures, float(sample.badness.max())), failures.family.size
        if count and (level is None or level > limit or count >= size // CHAIN):
            break
        if level is None or (reached := reached * float(np.mean(sample.badness >= level))) < LEAST_CHANCE / 2:
            return unanswered._replace(status=FLAT if level is None else TOO_RARE)
        sample, acceptance = chains.grow(sample, level)
        levels.append(Level(level, reached, acceptance))
        few = 1 / np.sum(_family_shares(sample.family) ** 2) < _FEWEST_FAMILIES
        if few or chains.stalled or acceptance < _LEAST_ACCEPTANCE:
            return unanswered
    if not levels:
        return Outcome(FOUND, levels, failures, unanswered.worst, count / size, *exact_interval(count, size))
    if 1 / np.sum(_family_shares(failures.family) ** 2) < _FEWEST_FAMILIES:
        return unanswered
    probability = reached * count / size
    return Outcome(
        FOUND, levels, failures, unanswered.worst, probability, *_interval(probability, failures.family, size)
    )
