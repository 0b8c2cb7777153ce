"""The store of `lfp-plateau` with PyBaMM's cells as its plant. It needs `pip install ".[pybamm]"`.

python examples/pybamm_plant.py [TRIALS] [DAYS]

It fits a cell to logs of the fresh model, and runs the store on fresh cells and on cells that have lost 5% of their
lithium. A trial of two weeks takes about twenty seconds of one core.
"""

import functools
import os
import sys
import tempfile
from pathlib import Path

import numpy as np

import fastbms

os.environ.setdefault("PYBAMM_DISABLE_TELEMETRY", "true")
import pybamm

CAPACITY_AH, HYSTERESIS_V = 280.0, 0.02
CURRENT, VOLTAGE = "Current function [A]", "Voltage [V]"


class Electrochemistry:
    """PyBaMM's SPMe with the LFP cell of Prada et al. 2013, given hysteresis and scaled to 280 Ah when fresh."""

    def __init__(self, lithium_loss: float) -> None:
        values = pybamm.ParameterValues("Prada2013")
        model = pybamm.lithium_ion.SPMe({"open-circuit potential": ("single", "one-state hysteresis")})
        model.events = []  # `Cell` keeps within the limits
        anode_ah, fresh = values.evaluate(model.param.n.Q_init), pybamm.lithium_ion.get_min_max_stoichiometries(values)
        self.scale = anode_ah * (fresh[1] - fresh[0]) / CAPACITY_AH
        for electrode in ("negative", "positive"):
            values[f"Initial concentration in {electrode} electrode [mol.m-3]"] *= 1 - lithium_loss
        anode_empty, anode_full, cathode_full, cathode_empty = pybamm.lithium_ion.get_min_max_stoichiometries(values)
        self.capacity_ah = anode_ah * (anode_full - anode_empty) / self.scale

        potential, soc = values["Positive electrode OCP [V]"], pybamm.InputParameter("first SOC")
        windows = {"negative": (anode_empty, anode_full), "positive": (cathode_empty, cathode_full)}
        for electrode, (empty, full) in windows.items():
            most = values[f"Maximum concentration in {electrode} electrode [mol.m-3]"]
            values[f"Initial concentration in {electrode} electrode [mol.m-3]"] = most * (empty + soc * (full - empty))
        values.update(
            {
                CURRENT: "[input]",
                "Positive electrode lithiation OCP [V]": lambda lithium: potential(lithium) - HYSTERESIS_V,
                "Positive electrode delithiation OCP [V]": lambda lithium: potential(lithium) + HYSTERESIS_V,
                "Positive particle lithiation hysteresis decay rate": 100.0,
                "Positive particle delithiation hysteresis decay rate": 100.0,
                "Initial hysteresis state in positive electrode": 0.0,
            }
        )
        self.solver = pybamm.IDAKLUSolver(output_variables=[VOLTAGE])
        simulation = pybamm.Simulation(model, parameter_values=values, solver=self.solver)
        simulation.build(inputs={CURRENT: 0.0, "first SOC": 0.5})
        self.model = simulation.built_model


class Cell:
    def __init__(self, shared: Electrochemistry, soc: float) -> None:
        self._shared, self._first_soc, self._solution = shared, soc, None
        self.soc = soc

    def step(self, current_a: float, seconds: float) -> float:
        """Gives the voltage at the end. The current stops at full and at empty, as under a protection."""
        shared, per_amp = self._shared, seconds / 3600 / self._shared.capacity_ah
        current_a = float(np.clip(current_a, -self.soc / per_amp, (1 - self.soc) / per_amp))
        self.soc += per_amp * current_a  # the model loses no charge
        inputs = {CURRENT: -current_a * shared.scale, "first SOC": self._first_soc}  # its positive current discharges
        self._solution = shared.solver.step(self._solution, shared.model, seconds, inputs=inputs, save=False)
        return self._solution[VOLTAGE].entries[-1]


class PybammPack:
    """The plant of one trial."""

    version = 1

    def __init__(self, model: fastbms.Model, trial: int, soc: np.ndarray, lithium_loss: float = 0.0) -> None:
        shared = Electrochemistry(lithium_loss)
        self._cells, self._seconds = [Cell(shared, float(each)) for each in soc], 3600 * model.step_hours

    def step(self, current: np.ndarray) -> tuple[list[float], list[float]]:
        voltage = [cell.step(amperes, self._seconds) for cell, amperes in zip(self._cells, current, strict=True)]
        return [cell.soc for cell in self._cells], voltage


def write_log(path: Path, soc: float, seconds: float, currents: np.ndarray) -> Path:
    """Of the fresh cell, from rest."""
    cell, currents = Cell(Electrochemistry(0.0), soc), np.append(0, currents)
    rows = [(row * seconds, amperes, cell.step(amperes, seconds)) for row, amperes in enumerate(currents)]
    np.savetxt(path, rows, "%.7g", ",", header="time (s),current (A),voltage (V)", comments="")
    return path


def fitted_cell(folder: Path) -> dict:
    """From a slow test at C/30, and from pulses that take the cell down, up and down again."""
    slow = np.full(1199, CAPACITY_AH / 30)  # in steps of 90 s
    noise = np.random.default_rng(0).normal(0, 30, (3, 48))
    pulses = np.repeat(noise - noise.mean(axis=1, keepdims=True) + [[-24], [22], [-22]], 10)
    discharge, charge = (
        write_log(folder / f"slow{soc}.csv", soc, 90, sign * slow) for soc, sign in [(1, -1), (1 / 1200, 1)]
    )
    log = write_log(folder / "pulses.csv", 0.95, 60, pulses)
    return fastbms.fit(log, [discharge, charge], soc=0.95, positive="charge").keys


def main(trials: int = 8, days: int = 14) -> None:
    with tempfile.TemporaryDirectory() as folder:
        cell = fitted_cell(Path(folder))
    model = (
        "ocv",
        "capacity_ah",
        "resistance_ohm",
        "rc_resistance_ohm",
        "rc_time_constant_s",
        "hysteresis_v",
        "hysteresis_rate",
    )
    overrides = {f"cells.0.{key}": cell[key] for key in model if key in cell}
    arms = {
        "not probing": {"feedback": "augmented"},
        "calibrating": {"controller": "calibrating", "feedback": "adaptive"},
    }
    for lithium_loss in (0.0, 0.05):
        plant = functools.partial(PybammPack, lithium_loss=lithium_loss)
        result = fastbms.run(
            "lfp-plateau", plant=plant, overrides=overrides | {"trials": trials, "steps": 96 * days, "arms": arms}
        )
        for arm, keys in arms.items():
            cost, rmse, coverage = (
                result.values(arm, name).mean() for name in ("cost", "feedback_rmse", f"{keys['feedback']}_coverage")
            )
            print(f"{lithium_loss:.0%} lost, {arm}: cost {cost:.2f}, RMSE {rmse:.1%}, coverage {coverage:.0%}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
