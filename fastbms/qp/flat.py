"""One QP of a batch, in the flat form that outside solvers take."""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.compiled.vector import WIDTH
from fastbms.qp.problem import (
    Cuts,
    Problems,
    Structure,
    call_optimality_residual,
    empty_cuts,
    empty_problems,
    empty_pull,
)


class FlatProblem(NamedTuple):
    gradient: Floats  # [moves, cells]
    floor: Floats  # [cells]
    ceiling: Floats
    cut_rows: Floats  # [cuts, moves * cells]
    cut_bounds: Floats


class Answer(NamedTuple):
    plan: Floats  # [moves * cells]
    prices: Floats  # moves, levels, cuts


def flat_problem(problems: Problems, cuts: Cuts, lane: int) -> FlatProblem:
    count = cuts.used[lane]
    vectors = (problems.gradient[:, :, lane], problems.floor[:, lane], problems.ceiling[:, lane])
    return FlatProblem(*vectors, cuts.rows[lane, :count], cuts.bounds[lane, :count])


def read_answer(problems: Problems, lane: int) -> Answer:
    prices = np.concatenate([problems.move_price[:, :, lane], problems.level_price[:, :, lane]])
    return Answer(problems.plan[:, :, lane].flatten(), prices.ravel())


def write_answer(answer: Answer, problems: Problems, cuts: Cuts, lane: int) -> None:
    shape, size = problems.plan.shape[:2], answer.plan.size
    problems.plan[:, :, lane] = answer.plan.reshape(shape)
    problems.move_price[:, :, lane], problems.level_price[:, :, lane] = answer.prices[: 2 * size].reshape(2, *shape)
    cuts.prices[lane, : answer.prices.size - 2 * size] = answer.prices[2 * size :]


def _row_bounds(structure: Structure, moves: int, floor: Floats, ceiling: Floats) -> tuple[Floats, Floats]:
    """Of every move, then every level, as `level_bounds` widens them. `floor` and `ceiling` are [..., cells]."""
    count = np.arange(1, moves + 1)[:, None]
    low, high = np.empty((2, *floor.shape[:-1], 2, moves, floor.shape[-1]))
    low[..., 0, :, :], low[..., 1, :, :] = (
        structure.move_min,
        np.minimum(floor[..., None, :], count * structure.move_max),
    )
    high[..., 0, :, :], high[..., 1, :, :] = (
        structure.move_max,
        np.maximum(ceiling[..., None, :], count * structure.move_min),
    )
    return low.reshape(*floor.shape[:-1], -1), high.reshape(*floor.shape[:-1], -1)


def batch_bounds(structure: Structure, problems: Problems) -> tuple[Floats, Floats]:
    """[trials, rows], without cuts."""
    return _row_bounds(structure, len(problems.plan), problems.floor.T, problems.ceiling.T)


def flat_bounds(structure: Structure, problem: FlatProblem) -> tuple[Floats, Floats]:
    low, high = _row_bounds(structure, len(problem.gradient), problem.floor, problem.ceiling)
    return np.append(low, problem.cut_bounds), np.append(high, np.full(problem.cut_bounds.size, np.inf))


class Checker:
    """The optimality residual of a single answer."""

    def __init__(self, structure: Structure, moves: int) -> None:
        cells = structure.diagonal.size
        self._structure = Structure(*(np.array(each, float) for each in structure))
        self._problems = empty_problems(moves, cells, 1)
        self._no_cuts = empty_cuts(1, 0, moves * cells)
        self._residual, self._pull = np.zeros(WIDTH), empty_pull(moves, cells)

    def __call__(self, problem: FlatProblem, answer: Answer) -> float:
        problems, cuts, pull, count = self._problems, self._no_cuts, self._pull, problem.cut_bounds.size
        problems.gradient[:, :, 0] = problem.gradient
        problems.floor[:, 0], problems.ceiling[:, 0] = problem.floor, problem.ceiling
        if count:
            cuts, pull = empty_cuts(1, count, answer.plan.size), np.zeros_like(pull)
            cuts.used[0], cuts.rows[0], cuts.bounds[0] = count, problem.cut_rows, problem.cut_bounds
        write_answer(answer, problems, cuts, 0)
        call_optimality_residual(self._structure, problems, cuts, np.ones(1, bool), self._residual, pull)
        return float(self._residual[0])
