"""Which of a trial's draws were extreme."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.mixture import noise_of
from fastbms.noise import EVER, Draw, Noise, Source
from fastbms.results.layouts import aligned
from fastbms.scenario.scenario import Scenario

_BINS = 256  # of a long trial's steps
_UNUSUAL = 0.1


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


def _stretches(sums: Floats, width: int, steps: int, cells: range, unit: str) -> Iterator[_Candidate]:
    """The largest sum over a stretch, of one cell and of all. `sums` [bins, cells] are over `width` steps each."""
    totals, bins = np.vstack([np.zeros(len(cells)), np.cumsum(sums, axis=0)]), 1
    of_one, of_all = list[_Candidate](), list[_Candidate]()
    while bins < 2 * len(sums):
        for first in range(0, len(sums) - bins // 2, max(bins // 2, 1)):
            start, stop = first * width, min((first + bins) * width, steps)
            scores = (totals[min(first + bins, len(sums))] - totals[first]) / math.sqrt(stop - start)
            when = f"{unit}s {start:,} to {stop - 1:,} added up" if stop - start > 1 else f"{unit} {start:,}"
            of_one.append(_largest(scores, cells, when))
            of_all.append(_Candidate(float(scores.sum() / math.sqrt(len(cells))), f"all its cells together, {when}", 1))
        bins *= 2
    for found in (of_one, of_all)[: 1 + (len(cells) > 1)]:
        yield max(found, key=lambda each: abs(each.sigmas))._replace(tests=sum(each.tests for each in found))


def _over_time(noise: Noise, draw: Draw, cells: range, steps: int) -> Iterator[_Candidate]:
    """The largest single draw, the largest sums, and the size of them all."""
    unit, steps = ("step", steps) if draw.indices.stop == EVER else ("knot", len(draw.indices))
    width, count = -(-steps // _BINS), steps * len(cells)
    sums, squares, single = np.zeros((-(-steps // width), len(cells))), 0.0, _Candidate(0.0, "", 0)
    for step, index in enumerate(draw.indices[:steps]):
        normals = noise.normals(draw.stream, index)[draw.half, cells.start : cells.stop : cells.step, 0]
        sums[step // width] += normals
        squares += float(normals @ normals)
        if np.abs(normals).max() > abs(single.sigmas):
            single = _largest(normals, cells, f"{unit} {step:,}")
    yield single._replace(tests=count)
    yield from _stretches(sums, width, steps, cells, unit)
    spread = 2 / (9 * count)  # of the cube root of a chi-square (Wilson and Hilferty 1931)
    yield _Candidate(((squares / count) ** (1 / 3) - 1 + spread) / math.sqrt(spread), "the size of all its draws", 1)


def extremes(scenario: Scenario, trial: int, sources: Mapping[str, Sequence[Source]]) -> list[Extreme]:
    """The most extreme draw of each source, the rarest first."""
    settings, found = scenario.settings, list[Extreme]()
    noise = noise_of(settings.seed, trial, trial + 1, settings.cell_count, scenario.mixture_of(trial, trial + 1))
    for key, parts in sources.items():
        candidates: list[_Candidate] = []
        for draw, cells in ((draw, part.cells) for part in parts for draw in part.draws if draw.indices):
            if len(draw.indices) == 1:
                candidates += _once(noise.normals(draw.stream, draw.indices.start)[draw.half, list(cells), 0], cells)
            else:
                candidates += _over_time(noise, draw, cells, settings.steps)
        found += sorted(
            Extreme(len(candidates) * tests * math.erfc(abs(sigmas) / math.sqrt(2)), key, sigmas, where)
            for sigmas, where, tests in candidates
        )[:1]
    return sorted(found)


def _rarity(chance: float) -> str:
    return "usual" if chance > _UNUSUAL else f"1 in {float(f'{1 / max(chance, 1e-15):.1g}'):,.0f}"


def extremes_text(found: Sequence[Extreme]) -> str:
    rows = [(each.key, f"{each.sigmas:+.1f}", each.where, _rarity(each.chance)) for each in found]
    spread = ["No one draw was unusual, so what happened came from many together."] * all(
        each.chance > _UNUSUAL for each in found
    )
    return "\n".join([*aligned([("most extreme draw of", "sigmas", "where", "how rare"), *rows]), *spread])
