"""The built-in MPC, for use inside a user's own controller."""

import numbers

import numpy as np
from numpy.typing import ArrayLike

from fastbms.arrays import Floats
from fastbms.control import CONTROLLERS
from fastbms.errors import InputError
from fastbms.estimators.base import BatchEstimator
from fastbms.protocols import Model


def _as_array(values: ArrayLike, name: str, shapes: list[tuple[int, ...]]) -> Floats:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"Mpc.control: {name} must be an array of numbers") from None
    if array.shape not in shapes:
        raise InputError(f"Mpc.control: {name} has shape {array.shape}; it must have {' or '.join(map(str, shapes))}")
    return array


class Mpc:
    """Make it in your controller's constructor, from the `model` and `trials` that it was given.

    `controller` names the built-in one to start from. Its QPs are checked, audited and counted with the arm's.
    """

    def __init__(self, model: Model, trials: int, controller: str = "linear", probing: float | None = None) -> None:
        if controller not in CONTROLLERS:
            raise InputError(f"Mpc: no built-in controller {controller!r}; choose from {', '.join(CONTROLLERS)}")
        if model._policy is None:
            raise InputError("Mpc needs the model that fastbms passes to a controller's constructor")
        self._forecast, self._planner = model._policy.forecast, model._policy.new_planner(controller, probing)
        if trials != self._planner.solver.failed.size:
            raise InputError("Mpc needs the number of trials that fastbms passes to a controller's constructor")
        self._belief = BatchEstimator(self._planner.pack, trials)

    def control(self, step: int, mean: ArrayLike, variance: ArrayLike, gradient: ArrayLike | None = None) -> Floats:
        """The currents [trials, cells] for this belief.

        `gradient` is the slope of your own extra cost in the planned SOC after each move: [trials, horizon, cells],
        or [trials, cells] or [cells] where it is the same for every move. A negative slope draws a cell upwards.
        """
        if not isinstance(step, numbers.Integral) or step < 0:
            raise InputError(f"Mpc.control: step must be a whole number from 0 (got {step!r})")
        planner, belief, forecast = self._planner, self._belief, self._forecast.seen_from(int(step))
        forecast.require_reference()
        (cells, trials), moves = belief.mean.shape, planner.condenser.moves
        belief.mean[:] = _as_array(mean, "mean", [(trials, cells)]).T
        belief.variance[:] = _as_array(variance, "variance", [(trials, cells)]).T
        planner.user_slope = None
        if gradient is not None:
            slope = _as_array(gradient, "gradient", [(trials, moves, cells), (trials, cells), (cells,)])
            slope = np.broadcast_to(slope[:, None] if slope.ndim == 2 else slope, (trials, moves, cells))
            if not np.isfinite(slope[np.isfinite(belief.mean + belief.variance).all(axis=0)]).all():
                raise InputError(f"Mpc.control: the gradient at step {step} is not finite")
            planner.user_slope = np.array(slope.transpose(1, 2, 0), order="C")
        return planner.control(forecast, belief)[planner.pack.string_of_cell].T.copy()

    @property
    def planned_soc(self) -> Floats:
        """[trials, horizon, cells]: where the last plan takes the estimate."""
        return self._planner.planned_soc(self._belief.mean).transpose(2, 0, 1)
