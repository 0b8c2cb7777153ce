"""A Kalman filter per cell that also carries what is wrong with its model.

It knows how large each error may be, but not its value. The states are the SOC x, the wandering voltage error e, the
voltage offset o, the current sensor's bias b and the relative error k of the gain:

    x+ = x + gain ((1 + k) I - b),   y = h(x) + e + o - R b + noise,   with e, o and b first-order Gauss-Markov.

On a plateau the tangent at the mean says nothing of the steps within the belief, and an EKF grows sure of a wrong SOC.
So h is replaced by its regression line over the belief (statistical linearisation; Lefebvre, Bruyninckx and De Schutter
2002). Three more errors count as noise: what that line misses, the resistance's share of the overpotential, and
innovations well above those expected (covariance matching; Mehra 1972). Each lasts for many readings, so its variance
is counted once for each of them, and together they weigh as one.

A belief can still settle on the wrong plateau. While no error of the known sizes explains the reading, the SOC is
walked towards it and widened.
"""

from fastbms.battery.pack import Pack
from fastbms.estimators.base import EstimatorKind
from fastbms.estimators.error_states import ErrorStates


def augmented(pack: Pack, trials: int) -> ErrorStates:
    return ErrorStates(pack, trials)


KIND = EstimatorKind(
    augmented, frozenset({"current_bias", "voltage_error", "capacity", "resistance"}), lambda settings: 32
)
