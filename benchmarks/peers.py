"""Other tools on the problems of real closed-loop runs. Each must give fastbms's answer before it is timed."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common import Timer, loop_timer, paper, take_turns, timed
from fastbms.arrays import Floats
from fastbms.campaign.timing import record_problems
from fastbms.engine.loop import whole_trials
from fastbms.engine.policy import PreparedArm
from fastbms.qp.flat import batch_bounds
from fastbms.qp.problem import Problems, dense_hessian
from fastbms.qp.solver import Solver, SolverChain
from fastbms.stopwatch import Stopwatch

_BLOCK = 240
Peer = tuple[Callable[[], Any], Floats, float]  # returns its answers; ours; the largest difference allowed


class Trial(NamedTuple):
    """Traces [steps, cells] of one trial of `linear`."""

    prepared: PreparedArm
    arrays: dict[str, Floats]


def recorded_trial() -> Trial:
    prepared = PreparedArm(paper(controller="linear", estimators=["ukf"]), "arm")
    arrays = whole_trials(prepared, 0, 1)
    return Trial(
        prepared, {path.partition("trace/")[2]: values[0] for path, values in arrays.items() if "trace/" in path}
    )


def cvxpy_clarabel(trial: Trial) -> Peer:
    """Parametrised, so it is compiled once. Flat vectors and one quadratic form were the fastest way to write it."""
    import cvxpy as cp

    model = trial.prepared.model
    cells, moves = model.energy.size, model.horizon
    start, target = cp.Parameter(cells), cp.Parameter(moves)
    current, soc = cp.Variable(moves * cells), cp.Variable(moves * cells)
    cost = cp.quad_form(
        soc, np.kron(np.eye(moves), trial.prepared.true_pack.state_weight())
    ) + model.current_weight * cp.sum_squares(current)
    cost -= 2 * model.tracking_weight * target @ (np.kron(np.eye(moves), model.energy) @ soc)
    dynamics = soc == cp.hstack([start, soc[:-cells]]) + cp.multiply(np.tile(model.soc_per_amp, moves), current)
    limits = [
        current >= np.tile(model.current_min_a, moves),
        current <= np.tile(model.current_max_a, moves),
        soc >= 0,
        soc <= 1,
    ]
    problem = cp.Problem(cp.Minimize(cost), [dynamics, *limits])
    if not problem.is_dpp():
        raise RuntimeError("CVXPY would compile this problem on every step")

    def step(k: int, mean: Floats) -> Floats:
        start.value, target.value = mean, model.reference[k + 1 : k + 1 + moves]
        problem.solve(solver=cp.CLARABEL)
        return np.array(current.value)[:cells]

    return lambda: [step(*each) for each in enumerate(trial.arrays["ekf/mean"])], trial.arrays["current"], 1e-3


def do_mpc_ipopt(trial: Trial) -> Peer:
    import casadi
    import do_mpc

    ours, now = trial.prepared.model, {"step": 0}
    cells, moves = ours.energy.size, ours.horizon
    model = do_mpc.model.Model("discrete")
    soc, current = model.set_variable("_x", "soc", (cells, 1)), model.set_variable("_u", "current", (cells, 1))
    target = model.set_variable("_tvp", "target")
    model.set_rhs("soc", soc + casadi.DM(ours.soc_per_amp.copy()) * current)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step, mpc.settings.use_terminal_bounds = moves, 1.0, True
    mpc.settings.supress_ipopt_output()
    state_cost = ours.tracking_weight * (casadi.dot(casadi.DM(ours.energy.copy()), soc) - target) ** 2
    state_cost += ours.balance_weight * (cells * casadi.sumsqr(soc) - casadi.sum1(soc) ** 2)
    mpc.set_objective(mterm=state_cost, lterm=state_cost + ours.current_weight * casadi.sumsqr(current))
    mpc.set_rterm(current=0)
    mpc.bounds["lower", "_u", "current"], mpc.bounds["upper", "_u", "current"] = (
        ours.current_min_a.copy(),
        ours.current_max_a.copy(),
    )
    mpc.bounds["lower", "_x", "soc"], mpc.bounds["upper", "_x", "soc"] = 0, 1
    template = mpc.get_tvp_template()

    def targets(_: float) -> Any:
        template["_tvp", :, "target"] = ours.reference[now["step"] : now["step"] + moves + 1].tolist()
        return template

    mpc.set_tvp_fun(targets)
    mpc.setup()
    mpc.set_initial_guess()

    def step(k: int, mean: Floats) -> Floats:
        now["step"] = k
        return mpc.make_step(mean[:, None]).ravel()

    def run() -> list[Floats]:
        mpc.reset_history()
        return [step(*each) for each in enumerate(trial.arrays["ekf/mean"])]

    return run, trial.arrays["current"], 1e-3


def filterpy_filter(trial: Trial, kind: str) -> Peer:
    from filterpy import kalman

    model, traces = trial.prepared.model, trial.arrays
    cells, powers = model.energy.size, np.arange(trial.prepared.true_pack.curves.polynomial.shape[1])
    terms = trial.prepared.true_pack.curves.polynomial[trial.prepared.true_pack.curves.of_cell]

    def slope(soc: Floats) -> Floats:
        return (terms[:, 1:] * powers[1:] * soc.clip(0, 1)[:, None] ** powers[:-1]).sum(axis=1)

    def voltage(soc: Floats) -> Floats:
        inside = soc.clip(0, 1)
        value = (terms * inside[:, None] ** powers).sum(axis=1)
        return value if (soc == inside).all() else value + slope(soc) * (soc - inside)

    def run() -> list[Floats]:
        if kind == "ekf":
            kf = kalman.ExtendedKalmanFilter(cells, cells, cells)
            kf.B = np.diag(model.soc_per_amp)
        else:
            points = kalman.MerweScaledSigmaPoints(cells, alpha=0.01, beta=2, kappa=0)
            kf = kalman.UnscentedKalmanFilter(
                cells, cells, 1, voltage, lambda x, _, u: x + model.soc_per_amp * u, points
            )
        kf.P, kf.Q, kf.R = map(np.diag, (model.initial_variance, model.process_variance, model.voltage_variance))
        means = []
        for mean, current, reading in zip(traces[f"{kind}/mean"], traces["current"], traces["voltage"], strict=True):
            kf.x = mean.copy()  # from the same state, since a filter amplifies rounding too
            kf.predict(u=current)
            kf.update(reading, *((lambda x: np.diag(slope(x)), voltage) if kind == "ekf" else ()))
            means.append(kf.x.clip(0, 1))
        return means[:-1]

    return run, traces[f"{kind}/mean"][1:], 1e-4


class Recorded:
    """The `dual` QPs of real trials, also in the usual condensed form: the moves as variables with simple bounds."""

    def __init__(self, trials: int) -> None:
        prepared = PreparedArm(paper(), "arm")
        self.structure, self.steps = prepared.design.solvers.structure, record_problems(prepared, _BLOCK)
        moves, cells, _ = self.steps[0].plan.shape
        self.size, self.cells, self.trials = moves * cells, cells, trials
        self.sums = np.kron(np.tril(np.ones((moves, moves))), np.eye(cells))
        self.hessian = self.sums.T @ dense_hessian(self.structure, moves) @ self.sums
        bounds = [batch_bounds(self.structure, step) for step in self.steps]
        order = [
            (step, *limits, lane) for lane in range(trials) for step, limits in zip(self.steps, bounds, strict=True)
        ]
        self.problems = [
            (self.sums.T @ step.gradient[..., lane].ravel(), low[lane], high[lane]) for step, low, high, lane in order
        ]
        self.moves = np.array([np.diff(step.plan[..., lane], axis=0, prepend=0).ravel() for step, *_, lane in order])

    def ours(self, mode: str, trials: int) -> Callable[[], Any]:
        live = Problems(*(np.ascontiguousarray(part[..., :trials]).copy() for part in self.steps[0]))
        inputs = [[np.ascontiguousarray(part[..., :trials]) for part in step.question] for step in self.steps]
        solver = Solver(
            SolverChain(mode, self.structure, len(live.plan), len(self.steps)), live, trials, None, Stopwatch()
        )

        def run() -> list[Floats]:
            plans = []
            for parts in inputs:
                for source, target in zip(parts, live.question, strict=True):
                    target[:] = source
                solver.solve(step=1)  # never step 0, so that identical first problems are all solved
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


def measure(rounds: int) -> dict[str, Any]:
    """Microseconds per step, and each peer's largest difference from fastbms."""
    warnings.filterwarnings("ignore", module="casadi|do_mpc")
    trial, qps = recorded_trial(), Recorded(trials=8)
    screened, presolve = qps.ours("proxqp", qps.trials), qps.ours("auto", _BLOCK)
    peers = {
        "MPC step: CVXPY + Clarabel": cvxpy_clarabel(trial),
        "MPC step: do-mpc": do_mpc_ipopt(trial),
        "QP: DAQP, warm": daqp_warm(qps),
        "QP: ProxQP, cold through qpsolvers": proxqp_cold(qps),
        "QP: ProxQP, warm": proxqp_warm(qps),
        "QP: fastbms proxqp": (lambda: qps.as_moves(screened()), qps.moves, 1e-6),
        "filter step: filterpy EKF": filterpy_filter(trial, "ekf"),
        "filter step: filterpy UKF": filterpy_filter(trial, "ukf"),
    }
    timers: dict[str, Timer] = {
        "whole step: fastbms, EKF": loop_timer(paper(), 10 * _BLOCK),
        "whole step: fastbms, EKF + UKF + MHE": loop_timer(paper(estimators=["ekf", "ukf", "mhe"]), 5 * _BLOCK),
        "whole step: fastbms, EKF, spline curves": loop_timer(paper(**{"cells.*.ocv": "nmc"}), 10 * _BLOCK),
        "QP: fastbms auto": timed(lambda: [presolve() for _ in range(3)], 3 * _BLOCK * len(qps.steps)),
    }
    differences, unsolved = {}, {}
    for name, (run, expected, allowed) in peers.items():
        gaps = np.abs(np.array(run(), dtype=float) - expected).max(axis=1)
        differences[name] = float(np.nanmax(gaps))
        if np.isnan(gaps).any():
            unsolved[name] = float(np.isnan(gaps).mean())
        if not differences[name] <= allowed:
            raise RuntimeError(f"{name} differs from fastbms by {differences[name]:.2g}; {allowed:g} is allowed")
        timers[name] = timed(run, len(expected))
    return {
        "us": dict(sorted(take_turns(timers, rounds).items())),
        "largest_difference": differences,
        "share_unsolved": unsolved,
    }
