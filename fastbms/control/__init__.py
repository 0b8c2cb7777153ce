"""The built-in controllers."""

from fastbms.control import belief, calibrating, dual, linear, nonlinear, rota
from fastbms.control.base import Predictive

CONTROLLERS: dict[str, type[Predictive]] = {
    "linear": linear.Linear,
    "dual": dual.Dual,
    "nonlinear": nonlinear.Nonlinear,
    "belief": belief.Belief,
    "calibrating": calibrating.Calibrating,
    "rota": rota.Rota,
}
