"""The built-in controllers."""

from fastbms.control import belief, dual, linear, nonlinear
from fastbms.control.base import Predictive

CONTROLLERS: dict[str, type[Predictive]] = {
    "linear": linear.Linear,
    "dual": dual.Dual,
    "nonlinear": nonlinear.Nonlinear,
    "belief": belief.Belief,
}
