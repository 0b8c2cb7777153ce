"""Other QP solvers on the QPs of real closed-loop runs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.common import BLOCK, Peer, checked, paper, take_turns, timed
from fastbms.arrays import Floats
from fastbms.engine.policy import PreparedArm
from fastbms.qp.flat import batch_bounds
from fastbms.qp.problem import dense_hessian, dense_rows, empty_problems
from fastbms.qp.solver import Solver, SolverChain
from fastbms.stopwatch import Stopwatch
from fastbms.studies.timing import record_problems


class Recorded:
    """The `dual` QPs of real trials, also in the usual condensed form: the moves as variables with simple bounds."""

    def __init__(self, trials: int, block: int = BLOCK, horizon: int = 7) -> None:
        prepared = PreparedArm(paper(horizon=horizon), "arm")
        self.structure, self.steps = prepared.design.solvers.structure, record_problems(prepared, block)
        moves, cells, _ = self.steps[0].plan.shape
        self.size, self.cells, self.trials = moves * cells, cells, trials
        self.sums = np.kron(np.tril(np.ones((moves, moves))), np.eye(cells))
        self.hessian = self.sums.T @ dense_hessian(self.structure, moves) @ self.sums
        bounds = [batch_bounds(self.structure, step) for step in self.steps]
        order = [
            (step, *limits, lane) for lane in range(trials) for step, limits in zip(self.steps, bounds, strict=True)
        ]
        self.in_levels = [
            (step.gradient[..., lane].flatten(), low[lane], high[lane]) for step, low, high, lane in order
        ]
        self.problems = [(self.sums.T @ gradient, low, high) for gradient, low, high in self.in_levels]
        self.levels = np.array([step.plan[..., lane].ravel() for step, *_, lane in order])
        self.moves = np.array([np.diff(step.plan[..., lane], axis=0, prepend=0).ravel() for step, *_, lane in order])

    def sparse_matrices(self) -> tuple[Any, Any]:
        moves = self.size // self.cells
        return sparse.csc_matrix(dense_hessian(self.structure, moves)), sparse.csc_matrix(dense_rows(moves, self.cells))

    def ours(self, mode: str, trials: int) -> Callable[[], Any]:
        live = empty_problems(self.size // self.cells, self.cells, trials)
        inputs = [[np.ascontiguousarray(part[..., :trials]) for part in step.question] for step in self.steps]
        solver = Solver(
            SolverChain(mode, self.structure, len(live.plan), len(self.steps)), live, trials, None, Stopwatch()
        )

        def run() -> list[Floats]:
            plans = []
            for parts in inputs:
                for source, target in zip(parts, live.question, strict=True):
                    target[:] = source
                solver.solve(step=1)
                plans.append(live.plan[..., : self.trials].copy())
            return plans

        return run

    def as_moves(self, plans: list[Floats]) -> Floats:
        return np.diff(np.moveaxis(plans, 3, 0), axis=2, prepend=0).reshape(-1, self.size)


def daqp_warm(qps: Recorded) -> Peer:
    import daqp

    model = daqp.Model()
    gradient, low, high = qps.problems[0]
    model.setup(qps.hessian, gradient, qps.sums, high, low)
    model.settings = {"primal_tol": 1e-9}

    def solve(gradient: Floats, low: Floats, high: Floats) -> Floats:
        model.update(f=gradient, bupper=high, blower=low)
        return model.solve()[0].copy()

    return lambda: [solve(*problem) for problem in qps.problems], qps.moves, 1e-6


def proxqp_cold(qps: Recorded) -> Peer:
    import qpsolvers

    rows, size = np.vstack([qps.sums, -qps.sums]), qps.size

    def solve(gradient: Floats, low: Floats, high: Floats) -> Any:
        limits = np.append(high[size:], -low[size:])
        moves = qpsolvers.solve_qp(
            qps.hessian, gradient, rows, limits, lb=low[:size], ub=high[:size], solver="proxqp", eps_abs=1e-7
        )
        return np.full(size, np.nan) if moves is None else moves

    return lambda: [solve(*problem) for problem in qps.problems], qps.moves, 1e-4


def proxqp_warm(qps: Recorded) -> Peer:
    """One object, updated, and started from the last answer shifted by one step."""
    import proxsuite

    from fastbms.qp.prox import tighten

    qp = proxsuite.proxqp.dense.QP(qps.size, 0, 2 * qps.size)
    tighten(qp.settings, 1e-7, 200)
    qp.init(qps.hessian, qps.problems[0][0], None, None, np.vstack([np.eye(qps.size), qps.sums]), *qps.problems[0][1:])

    def run() -> list[Floats]:
        answers, start = [], np.zeros((3, qps.size))
        for gradient, low, high in qps.problems:
            qp.update(g=gradient, l=low, u=high)
            qp.solve(start[0], None, start[1:].ravel())
            answers.append(np.array(qp.results.x))
            start[:, : -qps.cells] = np.append(answers[-1], qp.results.z).reshape(3, -1)[:, qps.cells :]
        return answers

    return run, qps.moves, 1e-4


def osqp_warm(qps: Recorded) -> Peer:
    """In the levels, where the matrices are sparse. It keeps its factors, and starts from the last answer shifted."""
    import osqp

    solver, (gradient, low, high) = osqp.OSQP(), qps.in_levels[0]
    hessian, rows = qps.sparse_matrices()
    solver.setup(
        sparse.triu(hessian, format="csc"), gradient, rows, low, high, eps_abs=1e-6, eps_rel=1e-6, verbose=False
    )

    def run() -> list[Floats]:
        answers, start = [], np.zeros((3, qps.size))
        for gradient, low, high in qps.in_levels:
            solver.update(q=gradient, l=low, u=high)
            solver.warm_start(x=start[0], y=start[1:].ravel())
            found = solver.solve(raise_error=False)
            answers.append(found.x.copy())
            start[:, : -qps.cells] = np.append(found.x, found.y).reshape(3, -1)[:, qps.cells :]
            start[0, : -qps.cells] -= np.tile(found.x[: qps.cells], qps.size // qps.cells - 1)
        return answers

    return run, qps.levels, 1e-3


def piqp_kept(qps: Recorded) -> Peer:
    """In the levels too. An interior-point method has no use for a start, but it keeps its symbolic factors."""
    import piqp

    solver, size, (gradient, low, high) = piqp.SparseSolver(), qps.size, qps.in_levels[0]
    hessian, rows = qps.sparse_matrices()
    solver.settings.eps_abs = 1e-6
    solver.setup(hessian, gradient, None, None, rows[:size], low[:size], high[:size], low[size:], high[size:])

    def solve(gradient: Floats, low: Floats, high: Floats) -> Floats:
        solver.update(c=gradient, h_l=low[:size], h_u=high[:size], x_l=low[size:], x_u=high[size:])
        solver.solve()
        return np.array(solver.result.x)

    return lambda: [solve(*problem) for problem in qps.in_levels], qps.levels, 5e-3


def day_ahead(rounds: int) -> dict[str, Any]:
    """Microseconds per QP at a horizon of 96."""
    qps = Recorded(trials=1, block=24, horizon=96)
    peers = {"OSQP, warm": osqp_warm(qps), "PIQP": piqp_kept(qps), "DAQP, warm": daqp_warm(qps)}
    timers, found = checked(peers)
    times = take_turns(timers | {"fastbms": timed(qps.ours("auto", 24), 24 * len(qps.steps))}, min(rounds, 3))
    return {"us": times | {"fastest peer": min(times[name] for name in peers)}} | found
