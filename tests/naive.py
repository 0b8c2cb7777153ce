"""Slow, obvious versions of the mathematics, for the kernels to match."""

import numpy as np
import qpsolvers


def ocv(pack, soc, derivative=0):
    return np.array([curve(x, derivative) for curve, x in zip(pack.curve_of_cell, soc, strict=True)])


def stage(pack, soc, current, target):
    cost = pack.settings.cost
    pairs = sum((soc[i] - soc[j]) ** 2 for i in range(len(soc)) for j in range(i))
    return (
        cost.tracking * (pack.cells.energy @ soc - target) ** 2
        + cost.current * current @ current
        + cost.balance * pairs
    )


def predict(pack, soc, covariance, current):
    """One step of the prediction-only EKF."""
    soc = soc + pack.cells.gain * current
    prior, h = covariance + np.diag(pack.cells.process_variance), np.diag(ocv(pack, soc, 1))
    gain = prior @ h @ np.linalg.inv(h @ prior @ h + np.diag(pack.cells.voltage_variance))
    return soc, prior - gain @ h @ prior


def to_xi(soc, covariance):
    return np.append(soc, covariance[np.triu_indices(len(soc))])


def from_xi(xi, size):
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = xi[size:]
    return xi[:size], upper + np.triu(upper, 1).T


def differences(function, point, step=1e-6):
    return np.array(
        [function(point + step * unit) - function(point - step * unit) for unit in np.eye(point.size)]
    ).T / (2 * step)


def linearised(pack, soc, covariance):
    """F(xi, 0), A and B by central differences."""
    xi, rest = to_xi(soc, covariance), np.zeros(pack.size)

    def advance(state, current):
        return to_xi(*predict(pack, *from_xi(state, pack.size), current))

    return (
        advance(xi, rest),
        differences(lambda state: advance(state, rest), xi),
        differences(lambda current: advance(xi, current), rest),
    )


def affine_covariances(pack, soc, covariance):
    """A function from moves to the covariances of the affine model."""
    following, a, b = linearised(pack, soc, covariance)

    def along(moves):
        xi, covariances = to_xi(soc, covariance), []
        for move in moves:
            xi = following + a @ (xi - to_xi(soc, covariance)) + b @ move
            covariances.append(from_xi(xi, pack.size)[1])
        return np.array(covariances)

    return along


def exact_covariances(pack, soc, covariance, moves):
    covariances = []
    for move in moves:
        soc, covariance = predict(pack, soc, covariance, move)
        covariances.append(covariance)
    return np.array(covariances)


def plan_cost(pack, soc, moves, targets):
    states = soc + pack.cells.gain * np.cumsum(moves, axis=0)
    return sum(stage(pack, *each) for each in zip(states, moves, targets, strict=True))


def variance_cost(pack, covariances):
    cost, total = pack.settings.cost, np.sum(covariances, axis=0)
    pairs = sum(total[i, i] - 2 * total[i, j] + total[j, j] for i in range(pack.size) for j in range(i))
    return cost.tracking * pack.cells.energy @ total @ pack.cells.energy + cost.balance * pairs


def limits(pack, soc, horizon):
    """G moves <= h, and the bounds on the moves."""
    sums = np.kron(np.tril(np.ones((horizon, horizon))), np.diag(pack.cells.gain))
    reach = np.arange(1, horizon + 1)[:, None] * pack.cells.gain
    low, high = (
        np.minimum(pack.soc_min - soc, reach * pack.current_max),
        np.maximum(pack.soc_max - soc, reach * pack.current_min),
    )
    return (
        np.vstack([sums, -sums]),
        np.append(high, -low),
        np.tile(pack.current_min, horizon),
        np.tile(pack.current_max, horizon),
    )


def best_plan(pack, soc, targets, covariance=None, positive=False):
    """`linear`, or with a covariance `dual`, written in the moves and solved by DAQP."""
    shape = (len(targets), pack.size)
    rows, bounds, lowest, highest = limits(pack, soc, len(targets))
    sums, rest, cost = rows[: lowest.size], np.zeros(lowest.size), pack.settings.cost
    pairs = [np.eye(pack.size)[i] - np.eye(pack.size)[j] for i in range(pack.size) for j in range(i)]
    weight = cost.tracking * np.outer(pack.cells.energy, pack.cells.energy) + cost.balance * sum(
        np.outer(pair, pair) for pair in pairs
    )
    hessian = 2 * (sums.T @ np.kron(np.eye(len(targets)), weight) @ sums + cost.current * np.eye(rest.size))
    gradient = differences(lambda moves: plan_cost(pack, soc, moves.reshape(shape), targets), rest, step=1)
    if covariance is not None:
        along = affine_covariances(pack, soc, covariance)
        gradient += differences(lambda moves: variance_cost(pack, along(moves.reshape(shape))), rest, step=1)
    if positive:

        def variances(moves):
            return np.diagonal(along(moves.reshape(shape)), axis1=1, axis2=2).ravel()

        rows, bounds = np.vstack([rows, -differences(variances, rest, step=1)]), np.append(bounds, variances(rest))
    moves = qpsolvers.solve_qp(
        hessian, gradient, rows, bounds + 1e-11, lb=lowest, ub=highest, solver="daqp", primal_tol=1e-10
    )
    return moves.reshape(shape)


def particle_filter(pack, cell, currents, readings, random, particles=200_000):
    """The mean and standard deviation after each reading."""
    curve, noise, sensor = (
        pack.curve_of_cell[cell],
        pack.cells.process_variance[cell],
        pack.cells.voltage_variance[cell],
    )
    grid = np.linspace(0, 1, 20_001)
    voltages = curve(grid)
    soc = np.clip(pack.initial_soc[cell] + np.sqrt(pack.initial_variance[cell]) * random.normal(size=particles), 0, 1)
    moments = []
    for current, reading in zip(currents, readings, strict=True):
        soc = np.sort(
            np.clip(soc + pack.cells.gain[cell] * current + np.sqrt(noise) * random.normal(size=particles), 0, 1)
        )
        weights = np.exp(-0.5 * np.nan_to_num(reading - np.interp(soc, grid, voltages)) ** 2 / sensor)
        weights /= weights.sum()
        moments.append((weights @ soc, np.sqrt(weights @ (soc - weights @ soc) ** 2)))
        soc = soc[np.searchsorted(np.cumsum(weights), (np.arange(particles) + 0.5) / particles)]
    return np.transpose(moments)


def string_plan(pack, soc, variance, targets):
    """The moves [horizon, strings] that minimise the stage costs of the cells, by SciPy. `variance` makes it dual."""
    from scipy.optimize import LinearConstraint, minimize

    first, moves = pack.first_cell[:-1], len(targets)

    def states(plan):
        return soc + np.cumsum(plan.reshape(moves, -1)[:, pack.string_of_cell], axis=0) * pack.cells.gain

    def cost(plan):
        currents = plan.reshape(moves, -1)[:, pack.string_of_cell]
        total = sum(stage(pack, *step) for step in zip(states(plan), currents, targets, strict=True))
        if variance is not None:
            total += sum(np.trace(pack.state_weight() @ each) for each in covariances(currents))
        return total

    covariances = None if variance is None else affine_covariances(pack, soc, np.diag(variance))
    rest = np.zeros(moves * first.size)
    rows, start = differences(lambda plan: states(plan).ravel(), rest, 1.0), np.tile(soc, moves)
    limits = LinearConstraint(rows, np.tile(pack.soc_min, moves) - start, np.tile(pack.soc_max, moves) - start)
    bounds = list(zip(pack.current_min[first], pack.current_max[first], strict=True)) * moves
    found = minimize(
        cost,
        rest,
        jac=lambda plan: differences(cost, plan, 1.0),
        bounds=bounds,
        constraints=limits,
        method="SLSQP",
        tol=1e-14,
        options={"maxiter": 500},
    )
    return found.x.reshape(moves, -1)
