"""Which of a trial's draws were extreme."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.mixture import noise_of
from fastbms.noise import Draw, Noise, Source
from fastbms.results.layouts import aligned
from fastbms.scenario.scenario import Scenario

_BINS = 256  # of a long trial's steps
_UNUSUAL = 0.02


class Extreme(NamedTuple):
    chance: float  # that this source has so extreme a draw anywhere in a trial; Bonferroni's bound
    key: str
    sigmas: float
    where: str


class _Candidate(NamedTuple):
    sigmas: float
    where: str
    tests: int  # that it is the largest of


def _largest(scores: Floats, cells: range, when: str) -> _Candidate:
    at = int(np.abs(scores).argmax())
    return _Candidate(float(scores[at]), f"cell {cells[at]}, {when}" if len(cells) > 1 else when, scores.size)


def _once(normals: Floats, cells: range) -> Iterator[_Candidate]:
    yield _largest(normals, cells, "drawn once")
    if len(cells) > 1:
        yield _Candidate(float(normals.sum() / math.sqrt(len(cells))), "all its cells together, drawn once", 1)


def _over_time(noise: Noise, draw: Draw, cells: range, steps: int) -> Iterator[_Candidate]:
    """Single draws, and their sums over stretches that double in length."""
    indices = range(draw.indices.start, min(draw.indices.stop, draw.indices.start + steps))
    width = -(-len(indices) // _BINS)
    sums, single = np.zeros((-(-len(indices) // width), len(cells))), _Candidate(0.0, "", 0)
    for step, index in enumerate(indices):
        normals = noise.normals(draw.stream, index)[draw.half, cells.start : cells.stop : cells.step, 0]
        sums[step // width] += normals
        if np.abs(normals).max() > abs(single.sigmas):
            single = _largest(normals, cells, f"step {step:,}")
    yield single._replace(tests=len(indices) * len(cells))
    totals, bins = np.vstack([np.zeros(len(cells)), np.cumsum(sums, axis=0)]), 1 if width > 1 else 2
    while bins < 2 * len(sums):
        for first in range(0, max(len(sums) - bins // 2, 1), max(bins // 2, 1)):
            start, stop = first * width, min((first + bins) * width, len(indices))
            scores = (totals[min(first + bins, len(sums))] - totals[first]) / math.sqrt(stop - start)
            when = f"steps {start:,} to {stop - 1:,} added up"
            yield _largest(scores, cells, when)
            if len(cells) > 1:
                yield _Candidate(float(scores.sum() / math.sqrt(len(cells))), f"all its cells together, {when}", 1)
        bins *= 2


def extremes(scenario: Scenario, trial: int, sources: Mapping[str, Sequence[Source]]) -> list[Extreme]:
    """The most extreme draw of each source that has an unusual one, the rarest first."""
    settings, found = scenario.settings, []
    noise = noise_of(settings.seed, trial, trial + 1, settings.cell_count, scenario.mixture_of(trial, trial + 1))
    for key, parts in sources.items():
        kinds: list[list[_Candidate]] = []
        for draw, cells in ((draw, part.cells) for part in parts for draw in part.draws if draw.indices):
            if len(draw.indices) == 1:
                normals = noise.normals(draw.stream, draw.indices.start)[draw.half, list(cells), 0]
                kinds.append(list(_once(normals, cells)))
            else:
                kinds.append(list(_over_time(noise, draw, cells, settings.steps)))
        ranked = []
        for candidates in kinds:
            best, tests = max(candidates, key=lambda each: abs(each.sigmas)), sum(each.tests for each in candidates)
            chance = len(kinds) * tests * math.erfc(abs(best.sigmas) / math.sqrt(2))
            ranked.append(Extreme(chance, key, best.sigmas, best.where))
        found += sorted(ranked)[:1]
    return sorted(each for each in found if each.chance < _UNUSUAL)


def extremes_text(found: Sequence[Extreme]) -> str:
    if not found:
        return f"No one source drew anything that it would in under {_UNUSUAL:.0%} of trials."
    rows = [
        (each.key, f"{each.sigmas:+.1f}", each.where, f"1 in {float(f'{1 / max(each.chance, 1e-15):.1g}'):,.0f}")
        for each in found
    ]
    return "\n".join(aligned([("extreme draws of", "sigmas", "where", "as rare as"), *rows]))
