"""Keeps the planned covariance positive semidefinite under the affine model xi+ = F(xi0, 0) + A (xi - xi0) + B I.

Each round finds the directions v in which a planned covariance is negative, adds the rows v' Sigma[t] v >= 0, and
solves again. For a diagonal covariance the directions are the cells, so the rounds end exactly.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Flags, Floats, Integers
from fastbms.battery.curve_set import evaluate
from fastbms.battery.pack import Pack
from fastbms.control.information import Linearisation
from fastbms.estimators.base import BatchEstimator
from fastbms.qp.solver import Solver

_ROUNDS = 60


class _NewCuts(NamedTuple):
    """At most one for each trial: base + rows @ plan >= 0."""

    lanes: Integers
    rows: Floats  # [lanes, moves, cells]
    base: Floats


class PerCellModel:
    """Each cell's planned variance, which is affine in its own plan."""

    def __init__(self, pack: Pack, belief: BatchEstimator, soc_per_unit: Floats) -> None:
        voltage, slope, curvature = np.empty((3, *belief.mean.shape))
        for cell in range(pack.size):
            evaluate(pack.curves, cell, belief.mean[cell], voltage[cell], slope[cell], curvature[cell])
        sensor, prior = pack.cells.voltage_variance[:, None], belief.variance + pack.cells.process_variance[:, None]
        share = prior / (slope * slope * prior + sensor)
        self._now, self._next = belief.variance, share * sensor
        self._decay = np.square(sensor / (slope * slope * prior + sensor))
        self._by_level = -2 * share * share * sensor * slope * curvature * soc_per_unit[:, None]

    def cuts(self, plan: Floats, lanes: Integers) -> Iterator[_NewCuts]:
        """A row for each cell and move at which the planned variance is negative."""
        now, following, decay, by_level = (
            part[:, lanes] for part in (self._now, self._next, self._decay, self._by_level)
        )
        base, planned, rows = now, now, np.zeros((*plan.shape[:2], lanes.size))
        for t in range(len(plan)):
            base = following + decay * (base - now)
            planned = following + decay * (planned - now) + by_level * plan[t][:, lanes]
            rows[:t] *= decay
            rows[t] = by_level
            negative = planned < -1e-6 * (following + np.abs(by_level))
            for cell in np.flatnonzero(negative.any(axis=1)):
                hit = np.flatnonzero(negative[cell])
                own = np.zeros((hit.size, *plan.shape[:2]))
                own[:, :, cell] = rows[:, cell, hit].T
                yield _NewCuts(lanes[hit], own, base[cell, hit])


class FullModel:
    """The planned covariance matrix, affine in the whole plan. Its cuts are Kelley's cutting planes (1960)."""

    def __init__(self, step: Linearisation, covariance: Floats, soc_per_unit: Floats) -> None:
        self._now, self._next, self._transition = (
            np.moveaxis(part, 2, 0) for part in (covariance, step.covariance, step.transition)
        )
        self._by_level = (-step.bend * soc_per_unit[:, None]).T

    def cuts(self, plan: Floats, lanes: Integers) -> Iterator[_NewCuts]:
        """A row for each eigenvector along which a planned covariance is negative."""
        now, following, transition, by_level = (
            np.ascontiguousarray(part[lanes]) for part in (self._now, self._next, self._transition, self._by_level)
        )
        base = planned = now
        for t in range(len(plan)):
            base = following + transition @ (base - now) @ transition.mT
            moved = (following * (by_level * plan[t][:, lanes].T)[:, None]) @ following
            planned = following + transition @ (planned - now) @ transition.mT + moved
            values, vectors = np.linalg.eigh(np.nan_to_num(planned))
            for rank in range(values.shape[1]):
                hit = np.flatnonzero(values[:, rank] < -1e-4 * np.abs(values).max(axis=1))
                if hit.size == 0:
                    break
                direction = carried = np.ascontiguousarray(vectors[hit, :, rank, None])
                rows = np.zeros((hit.size, *plan.shape[:2]))
                for earlier in range(t, -1, -1):
                    rows[:, earlier] = by_level[hit] * np.square(following[hit] @ carried)[:, :, 0]
                    carried = transition[hit].mT @ carried
                yield _NewCuts(lanes[hit], rows, (direction.mT @ base[hit] @ direction)[:, 0, 0])


def keep_covariance_positive(model: PerCellModel | FullModel, pack: Pack, solver: Solver, plan: Floats) -> Flags:
    """Solve again until the constraint holds. Returns the trials where it could not be met."""
    cuts = solver.cuts
    wanted, unmet = ~solver.failed, np.zeros_like(solver.failed)
    for rounds_left in range(_ROUNDS, -1, -1):
        lanes, wanted = np.flatnonzero(wanted), np.zeros_like(wanted)
        for new in model.cuts(plan[:, pack.string_of_cell], lanes):
            rows = np.add.reduceat(new.rows, pack.first_cell[:-1], axis=2)  # a string's cells share its plan
            scale = np.abs(rows).max(axis=(1, 2))
            room = (cuts.used[new.lanes] < cuts.rows.shape[1]) & (scale > 0) & (rounds_left > 0)
            unmet[new.lanes[~room]] = True
            lane, slot = new.lanes[room], cuts.used[new.lanes[room]]
            cuts.rows[lane, slot] = rows.reshape(scale.size, -1)[room] / scale[room, None]
            cuts.bounds[lane, slot] = -new.base[room] / scale[room]
            cuts.used[lane] += 1
            wanted[lane] = True
        if not wanted.any():
            break
        # Steering a cell back within its SOC limits can contradict the cuts; the limits win.
        contradicted = solver.try_solve(wanted)
        unmet |= contradicted
        wanted &= ~contradicted
    cuts.used[:] = 0
    return unmet
