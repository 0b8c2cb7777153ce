"""Solves a batch of QPs in the scenario's `solver` mode, and counts what happened."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from fastbms.arrays import Flags
from fastbms.compiled.vector import padded
from fastbms.qp.audit import Audit
from fastbms.qp.flat import Answer, FlatProblem, flat_problem, read_answer, write_answer
from fastbms.qp.installed import outside_package, outside_solver
from fastbms.qp.outside import LARGEST_DENSE, OutsideSolver
from fastbms.qp.pivoting import Pivoting
from fastbms.qp.presolve import COLD, SAME, SHIFTED, Presolve
from fastbms.qp.problem import Cuts, Problems, Structure, call_optimality_residual, empty_cuts, empty_pull
from fastbms.stopwatch import Stopwatch

if TYPE_CHECKING:
    from fastbms.qp.named import NamedSolver
    from fastbms.qp.screened import Screened

PRESOLVE_TOLERANCE = 1e-8
OUTSIDE_TOLERANCE = 1e-6
_AUDIT_ALARM = 1e-5
COUNTS = (
    "solves",
    "presolved",
    "proxsuite",
    "other",
    "retried",
    "failed",
    "audited",
    "audit_unsolved",
    "audit_disagreed",
)


class SolverChain:
    """The solvers of one `solver` mode, in the order tried. They keep nothing from one problem to the next.

    `steady` says that estimates seldom jump, so that the last step's active bounds are a good first guess.
    """

    def __init__(
        self, mode: str, structure: Structure, moves: int, steps: int, cut_capacity: int = 0, steady: bool = False
    ) -> None:
        self.mode, self.structure, self.moves, self.cut_capacity = mode, structure, moves, cut_capacity
        self.step_start = SHIFTED if steady else COLD
        self.screened: Screened | None = None
        self.audit: Audit | None = None
        self.named: NamedSolver | None = None
        if mode == "auto":
            self.audit = Audit(structure, moves, steps, whole=cut_capacity > 0)
        elif mode == "proxqp":
            if not cut_capacity and moves * structure.diagonal.size <= LARGEST_DENSE:
                from fastbms.qp import screened

                self.screened = screened.Screened(structure, moves, OUTSIDE_TOLERANCE)
        else:
            from fastbms.qp import named

            self.named = named.NamedSolver(mode, structure, moves, OUTSIDE_TOLERANCE)

    @functools.cached_property
    def presolve(self) -> Presolve:
        return Presolve(self.structure, self.moves)

    @functools.cached_property
    def pivoting(self) -> Pivoting:
        return Pivoting(self.structure, self.moves, self.cut_capacity)

    @functools.cached_property
    def outside(self) -> OutsideSolver:
        return outside_solver(self.structure, self.moves, OUTSIDE_TOLERANCE)


class Solver:
    """`first_trial` places the batch in the audit's sample; None turns the audit off."""

    def __init__(
        self, solvers: SolverChain, problems: Problems, trials: int, first_trial: int | None, clock: Stopwatch
    ) -> None:
        self._solvers, self._problems, self._first_trial, self._clock = solvers, problems, first_trial, clock
        size = solvers.moves * solvers.structure.diagonal.size
        self.cuts: Cuts = empty_cuts(trials, solvers.cut_capacity, size)
        self.counts = dict.fromkeys(COUNTS, 0)
        self.largest_disagreement = 0.0
        self.failed: Flags = np.zeros(trials, bool)  # these trials get zero current from then on
        self._outside_name = outside_package() if solvers.named is None else solvers.mode
        self._all: Flags = np.ones(trials, bool)
        self._residual, self._pull = np.zeros(padded(trials)), empty_pull(*problems.plan.shape[:2])

    def solve(self, step: int | None = None, wanted: Flags | None = None) -> None:
        """Leave the answers in the problems. `step` is given for the first solve of a step, not for a refinement."""
        wanted = self._all if wanted is None else wanted
        if self.counts["failed"]:
            wanted = wanted & ~self.failed
        count = wanted.size if wanted is self._all else int(np.count_nonzero(wanted))
        self.counts["solves"] += count
        if self._solvers.mode != "auto":
            if step is not None:
                self._shift()
            left = wanted.nonzero()[0].tolist()
            if self._solvers.screened:
                self._solvers.screened(self._problems, self.cuts, wanted)
                left = self._unproven(self._problems, wanted, OUTSIDE_TOLERANCE)
                self.counts["proxsuite"] += count - len(left)
        else:
            left = self._presolve(step, wanted)
            self.counts["presolved"] += count - len(left)
            self._clock.lap("presolve")
            if (audit := self._solvers.audit) and step is not None and self._first_trial is not None:
                for lane in audit.lanes(self._first_trial, wanted.size, step):
                    if wanted[lane] and lane not in left:
                        self._audit(audit, lane, self._first_trial + lane)
        for lane in left:
            self._solve_outside(lane)
        if self.counts["failed"]:
            self._problems.plan[:, :, self.failed.nonzero()[0]] = 0
        self._clock.lap(self._outside_name)

    def try_solve(self, wanted: Flags) -> Flags:
        """Solve again after adding cuts. Where no plan meets them, keep the last one and return True."""
        before, failed = [part.copy() for part in self._problems.answer], self.failed.copy()
        self.solve(wanted=wanted)
        unsolved = self.failed & ~failed
        lanes = unsolved.nonzero()[0]
        for part, old in zip(self._problems.answer, before, strict=True):
            part[:, :, lanes] = old[:, :, lanes]
        self.failed[:] = failed
        self.counts["solves"] -= lanes.size
        self.counts["failed"] -= lanes.size
        return unsolved

    def solve_curved(self, problems: Problems, wanted: Flags, cold: bool) -> list[int]:
        """Other problems of this shape, with a curvature, by the presolve in every mode. Returns the unsolved lanes."""
        self._solvers.presolve(problems, wanted, COLD if cold else SAME)
        left = self._unproven(problems, wanted, PRESOLVE_TOLERANCE)
        self._clock.lap("presolve")
        return left

    def _presolve(self, step: int | None, wanted: Flags) -> list[int]:
        """Returns the lanes whose plan is not proven optimal."""
        solvers = self._solvers
        if solvers.cut_capacity and self.cuts.used.any():
            solvers.pivoting(self._problems, self.cuts, wanted)
        else:
            solvers.presolve(self._problems, wanted, SAME if step is None else solvers.step_start)
        return self._unproven(self._problems, wanted, PRESOLVE_TOLERANCE)

    def _unproven(self, problems: Problems, wanted: Flags, tolerance: float) -> list[int]:
        worst = call_optimality_residual(
            self._solvers.structure, problems, self.cuts, wanted, self._residual, self._pull
        )
        if worst <= tolerance:
            return []
        return (wanted > (self._residual[: wanted.size] <= tolerance)).nonzero()[0].tolist()

    def _audit(self, audit: Audit, lane: int, trial: int) -> None:
        problem = flat_problem(self._problems, self.cuts, lane)
        difference = audit.disagreement(problem, self._problems.plan[:, :, lane], trial)
        if difference is None:
            self.counts["audit_unsolved"] += 1
            return
        self.counts["audited"] += 1
        self.counts["audit_disagreed"] += difference > _AUDIT_ALARM
        self.largest_disagreement = max(self.largest_disagreement, difference)

    def _shift(self) -> None:
        """Turn the last answers into this step's warm starts."""
        plan = self._problems.plan
        plan[:-1] = plan[1:] - plan[0]
        plan[-1] = plan[-2] if len(plan) > 1 else 0
        for prices in self._problems.prices:
            prices[:-1] = prices[1:]
            prices[-1] = 0

    def _repeatable(self, problem: FlatProblem, answer: Answer) -> Answer:
        """The outside solver's answer, polished. Its prices do not repeat, so they must not guide the presolve."""
        plan = (self._solvers.screened or self._solvers.outside).polish(problem, answer.plan)
        prices = np.zeros_like(answer.prices) if self._solvers.mode == "auto" else answer.prices
        return Answer(plan if np.abs(plan - answer.plan).max() < 1e-4 else answer.plan, prices)

    def _solve_outside(self, lane: int) -> None:
        """By the named solver if there is one, then by the outside one, twice. Otherwise the trial fails."""
        problem, named = flat_problem(self._problems, self.cuts, lane), self._solvers.named
        answer: Answer | None = None
        if np.isfinite(problem.gradient.sum() + problem.floor.sum() + problem.cut_rows.sum()):
            answer = named.solve_checked(problem) if named else None
            if answer:
                self.counts["other"] += 1
            else:
                start = read_answer(self._problems, lane)
                # ProxSuite can stall for long on the prices of a screened answer that was rejected.
                usable = not self._solvers.screened and np.isfinite(start.plan.sum() + start.prices.sum())
                answer, retried = self._solvers.outside.solve_checked(problem, start if usable else None)
                answer = answer and self._repeatable(problem, answer)
                self.counts["proxsuite" if outside_package() == "proxsuite" else "other"] += answer is not None
                self.counts["retried"] += retried or bool(named or self._solvers.screened)
        if answer:
            write_answer(answer, self._problems, self.cuts, lane)
        else:
            self.counts["failed"] += 1
            self.failed[lane] = True
