"""What every controller shares."""

import copy

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import brief_kernel, fixed_types
from fastbms.compiled.maths import clip
from fastbms.control.condensing import Condenser
from fastbms.duty.forecast import Forecast
from fastbms.estimators.base import BatchEstimator, EstimatorKind
from fastbms.qp.solver import Solver, SolverChain
from fastbms.settings import Arm
from fastbms.stopwatch import Stopwatch

_STEADY_NOISE = 0.05  # of the range of a move


class MpcDesign:
    """What is fixed about an arm's MPC: its pack, what its feedback accounts for, and the solvers for its QP."""

    def __init__(self, pack: Pack, reference: Floats, arm: Arm, feedback: EstimatorKind) -> None:
        self.reference = reference  # as the arm expects it
        self.pack, self.arm, self.feedback = pack, arm, feedback
        settings = pack.settings
        self.cut_capacity = max(2 * pack.size * settings.horizon, 100) if arm.covariance_constraint else 0
        self.condenser = Condenser(pack, 1)
        full_move = pack.cells.gain * (pack.current_max - pack.current_min)
        steady = bool((np.sqrt(pack.cells.process_variance) <= _STEADY_NOISE * full_move).all())
        self.solvers = SolverChain(
            settings.solver, self.condenser.structure, settings.horizon, settings.steps, self.cut_capacity, steady
        )

    def with_probing(self, probing: float) -> "MpcDesign":
        twin = copy.copy(self)
        twin.arm = self.arm.model_copy(update={"probing": float(probing)})
        return twin


@brief_kernel
def _first_move(plan: Floats, unit: Floats, lowest: Floats, highest: Floats, current: Floats) -> None:
    for s in range(current.shape[0]):
        for lane in range(current.shape[1]):
            current[s, lane] = clip(unit[s] * plan[0, s, lane], lowest[s], highest[s])


_call_first_move = fixed_types(_first_move)


class Predictive:
    """A controller that plans `horizon` moves on the condensed QP and applies the first."""

    def __init__(self, design: MpcDesign, trials: int, first_trial: int | None, clock: Stopwatch) -> None:
        self.pack, self.arm, self.clock = design.pack, design.arm, clock
        self.ocv: Floats = np.full((self.pack.size, trials), np.nan)  # the last readings, less their overpotential
        self.soc_for_limits: Floats | None = None  # in place of the estimate, where a voltage overrules that
        self.user_slope: Floats | None = None  # [moves, cells, trials], of a cost that a user's controller adds
        self.condenser = design.condenser.for_trials(trials)
        self.solver = Solver(design.solvers, self.condenser.problems, trials, first_trial, clock)
        self.events: dict[str, Integers] = {}  # numerical trouble by name, counted per trial
        first = self.pack.first_cell[:-1]
        self._current, self._limits = (
            np.zeros((first.size, trials)),
            (self.pack.current_min[first], self.pack.current_max[first]),
        )

    def plan(self, forecast: Forecast, belief: BatchEstimator) -> Floats:
        """The charge c [moves, strings, trials or more] of the QP."""
        raise NotImplementedError

    def solve(self, forecast: Forecast, mean: Floats, extra: Floats | None = None) -> Floats:
        if self.user_slope is not None:
            extra = self.user_slope if extra is None else extra + self.user_slope
        self.condenser.condense(forecast.targets, mean, extra)
        self.clock.lap("condensing")
        self.solver.solve(forecast.step)
        return self.condenser.problems.plan

    def control(self, forecast: Forecast, belief: BatchEstimator) -> Floats:
        """I[k] as [strings, trials]."""
        plan = self.plan(forecast, belief)
        _call_first_move(plan, self.condenser.amps_per_unit, *self._limits, self._current)
        self.clock.lap("condensing")
        return self._current

    def planned_soc(self, mean: Floats) -> Floats:
        """[moves, cells, trials], under the last plan."""
        return (
            mean
            + self.condenser.soc_per_unit[:, None]
            * self.condenser.problems.plan[:, self.pack.string_of_cell, : mean.shape[1]]
        )

    def counter(self, name: str) -> Integers:
        return self.events.setdefault(name, np.zeros(self._current.shape[1], np.int64))
