"""Trials whose noise is made from that of other trials, so that a study can move a trial, or redraw a part of it.

A weighted sum of independent standard normals is one too, if the squared weights add up to 1. So a few trial numbers
and weights stand for all the normals of a trial, however long it is.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.vector import aligned, fma
from fastbms.noise import Noise, Source, call_draw, draw
from fastbms.stopwatch import Stopwatch

TWIN = 2**31  # a trial's sources are redrawn from the trial whose number is this much higher
OWN_PLANT_STREAM = -1  # a user's plant draws for itself, by its trial's number
_PATH = "inputs/noise/"


class Mixture(NamedTuple):
    trials: Integers  # [trials, terms]
    weights: Floats  # [trials, terms]; the unused ones are 0, and come last
    redrawn: Integers  # [trials]: which source, or -1
    addresses: Integers  # [rows, 8]: a source; a stream and its half; a range of indices; a range of cells

    @classmethod
    def of(cls, trials: Integers, weights: Floats) -> "Mixture":
        terms = int(np.count_nonzero(weights.any(axis=0)))
        return cls(trials[:, :terms], weights[:, :terms], np.full(len(trials), -1), np.zeros((0, 8), np.int64))

    @classmethod
    def redrawing(cls, trials: Integers, redrawn: Integers, sources: Iterable[Sequence[Source]]) -> "Mixture":
        rows = [
            (number, each.stream, each.half, each.indices.start, each.indices.stop, cells.start, cells.stop, cells.step)
            for number, parts in enumerate(sources)
            for _, draws, cells in parts
            for each in draws
        ]
        return cls(trials[:, None], np.ones((trials.size, 1)), redrawn, np.array(rows, np.int64))

    @classmethod
    def stored_in(cls, tables: Mapping[str, Any]) -> "Mixture | None":
        return cls(*(tables[_PATH + name] for name in cls._fields)) if f"{_PATH}trials" in tables else None

    def tables(self) -> dict[str, Any]:
        return {_PATH + name: values for name, values in self._asdict().items()}

    def part(self, start: int, stop: int) -> "Mixture":
        return Mixture(self.trials[start:stop], self.weights[start:stop], self.redrawn[start:stop], self.addresses)


@kernel
def _mix(seed: int, trials: Integers, weights: Floats, stream: int, index: int, term: Floats, normals: Floats) -> None:
    """`trials` and `weights` are [terms, lanes]. An unused term adds an exact zero, so no batch changes the bits."""
    for row in range(len(trials)):
        draw(seed, trials[row], stream, index, term)
        for half in range(2):
            for cell in range(normals.shape[1]):
                total, added = normals[half, cell], term[half, cell]
                for lane in range(total.size):
                    total[lane] = fma(weights[row, lane], added[lane], total[lane] if row else 0.0)


_call_mix = fixed_types(_mix)


class MixedNoise(Noise):
    """`numbers` holds a number that stands for each trial: that of its newest term."""

    def __init__(self, seed: int, first_trial: int, mixture: Mixture, cells: int, clock: Stopwatch | None) -> None:
        super().__init__(seed, first_trial, len(mixture.trials), cells, clock)
        terms = np.count_nonzero(mixture.weights, axis=1)
        self._trials = np.array(mixture.trials[:, : terms.max()].T, np.int64, order="C")
        self._weights, self._term = (
            np.array(mixture.weights[:, : terms.max()].T, float, order="C"),
            aligned(*self._shape),
        )
        self.numbers = self._trials[terms - 1, np.arange(terms.size)]
        self._twins, self._redrawn = self._trials[0] + TWIN, dict[int, list[tuple[range, int, slice, Integers]]]()
        for source, stream, half, first, last, *of_cells in mixture.addresses.tolist():
            lanes = np.flatnonzero(mixture.redrawn == source)
            self._redrawn.setdefault(stream, []).append((range(first, last), half, slice(*of_cells), lanes))
            if stream == OWN_PLANT_STREAM:
                self.numbers[lanes] += TWIN

    def _fill(self, stream: int, index: int, normals: Floats) -> None:
        _call_mix(self._seed, self._trials, self._weights, stream, index, self._term, normals)
        if due := [each for each in self._redrawn.get(stream, ()) if index in each[0]]:
            call_draw(self._seed, self._twins, stream, index, self._term)
            for _, half, cells, lanes in due:
                normals[half, cells][:, lanes] = self._term[half, cells][:, lanes]


def noise_of(
    seed: int, start: int, stop: int, cells: int, mixture: Mixture | None, clock: Stopwatch | None = None
) -> Noise:
    """Of trials start..stop-1. `mixture` is of just those, if they are not plain."""
    return MixedNoise(seed, start, mixture, cells, clock) if mixture else Noise(seed, start, stop - start, cells, clock)
