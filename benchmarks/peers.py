"""Other tools on the problems of real closed-loop runs. Each must give fastbms's answer before it is timed."""

import functools
import warnings
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common import BLOCK, Peer, checked, computed, loop_timer, paper, say, take_turns, timed
from benchmarks.daqp_in_c import daqp_in_c
from benchmarks.solvers import Recorded, daqp_warm, proxqp_cold, proxqp_warm
from fastbms import load_scenario
from fastbms.arrays import Floats
from fastbms.campaign.task import warm_up
from fastbms.engine.policy import PreparedArm
from fastbms.engine.trials import whole_trials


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


def measure(rounds: int) -> dict[str, Any]:
    """Microseconds per step, and each peer's largest difference from fastbms."""
    warnings.filterwarnings("ignore", module="casadi|do_mpc")
    trial, qps = recorded_trial(), Recorded(trials=8)
    screened, presolve = qps.ours("proxqp", qps.trials), qps.ours("auto", BLOCK)
    peers = {
        "QP: DAQP in C, warm": daqp_in_c(qps, True),
        "QP: DAQP in C, cold": daqp_in_c(qps, False),
        "MPC step: CVXPY + Clarabel": cvxpy_clarabel(trial),
        "MPC step: do-mpc": do_mpc_ipopt(trial),
        "QP: DAQP from Python, warm": daqp_warm(qps),
        "QP: ProxQP, cold through qpsolvers": proxqp_cold(qps),
        "QP: ProxQP, warm": proxqp_warm(qps),
        "QP: fastbms proxqp": (lambda: qps.as_moves(screened()), qps.moves, 1e-6),
        "filter step: filterpy EKF": filterpy_filter(trial, "ekf"),
        "filter step: filterpy UKF": filterpy_filter(trial, "ukf"),
    }
    timers, found = checked(peers)
    timers["QP: fastbms auto"] = timed(lambda: [presolve() for _ in range(3)], 3 * BLOCK * len(qps.steps))
    return {"us": dict(sorted(take_turns(timers, rounds).items()))} | found


def whole_steps(rounds: int) -> dict[str, float]:
    """Microseconds for a step of the whole closed loop, in turn with a QP in DAQP and a step in CVXPY."""
    qps = Recorded(trials=48)
    peers = {"DAQP in C, warm": daqp_in_c(qps, True), "DAQP in C, cold": daqp_in_c(qps, False)}
    timers = checked(peers | {"CVXPY + Clarabel": cvxpy_clarabel(recorded_trial())})[0] | {
        "dual, EKF": loop_timer(paper(), 2400),
        "dual, EKF, 24 trials": loop_timer(paper(), 24, calls=50),
        "dual, EKF, 1,000 steps": loop_timer(paper(steps=1000, traces=0), BLOCK),
        "dual, EKF, 24 trials of 1,000 steps": loop_timer(paper(steps=1000, traces=0), 24, calls=5),
        "dual, EKF, horizon 96": loop_timer(paper(horizon=96), 240),
        "dual, EKF, spline curves": loop_timer(paper(**{"cells.*.ocv": "nmc"}), 2400),
        "dual, EKF + UKF + MHE": loop_timer(paper(estimators=["ekf", "ukf", "mhe"]), 2400),
        "belief, bayes": loop_timer(paper(controller="belief", feedback="bayes"), BLOCK),
        "nonlinear, EKF": loop_timer(paper(controller="nonlinear"), BLOCK),
    }
    times = take_turns(timers, rounds)
    return {"DAQP in C": min(times[name] for name in peers)} | times


def plateau_steps(rounds: int) -> dict[str, float]:
    """Microseconds for a step of `lfp-plateau`. Each turn starts afresh, so that `calibrating` solves its tables."""
    study, arms = load_scenario("lfp-plateau"), ("augmented", "calibrating", "rota")

    def afresh(arm: str) -> float:
        warm_up(PreparedArm(study, arm), say)
        seconds = computed(PreparedArm(study, arm), 0, study.settings.trials)[-1].seconds or 0
        return 1e6 * seconds / (study.settings.trials * study.settings.steps)

    return take_turns({arm: functools.partial(afresh, arm) for arm in arms}, min(rounds, 3))
