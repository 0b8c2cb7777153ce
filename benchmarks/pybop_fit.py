"""PyBOP's fit of R0 and one RC pair on a given curve, by untuned L-BFGS-B from within a factor of two.

It prints the seconds and the RMSE. PyBOP needs other versions than ours, so `make bench` gives it its own environment.
"""

import sys
import time

import numpy as np
import pybamm
import pybop


def main(file: str) -> None:
    log = np.load(file)
    began, model, ocv = time.perf_counter(), pybamm.equivalent_circuit.Thevenin(), log["ocv"]
    model.events, values = [], model.default_parameter_values  # the log starts full, which would stop it
    values.update({
        "Cell capacity [A.h]": float(log["capacity_ah"]), "Initial SoC": 1 - 1e-6, "Entropic change [V/K]": 0,
        "Upper voltage cut-off [V]": 6, "Lower voltage cut-off [V]": 0,
        "Open-circuit voltage [V]": lambda soc: pybamm.Interpolant(np.linspace(0, 1, ocv.size), ocv, soc),
        "R0 [Ohm]": pybop.Parameter(bounds=(1e-3, 0.1), initial_value=0.01),
        "R1 [Ohm]": pybop.Parameter(bounds=(1e-3, 0.1), initial_value=0.02),
        "C1 [F]": pybop.Parameter(bounds=(100, 1e5), initial_value=2000, transformation=pybop.LogTransformation()),
    })  # fmt: skip
    data = pybop.Dataset({"Time [s]": log["time_s"], "Current [A]": -log["current_a"], "Voltage [V]": log["voltage_v"]})
    problem = pybop.Problem(pybop.pybamm.Simulator(model, values, protocol=data), pybop.RootMeanSquaredError(data))
    best = pybop.SciPyMinimize(problem, pybop.SciPyMinimizeOptions(method="L-BFGS-B")).run().best_cost
    print(time.perf_counter() - began, float(best))


if __name__ == "__main__":
    main(sys.argv[1])
