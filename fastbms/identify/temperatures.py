"""Which of a cell's logs are the warm ones, and the keys that follow from the temperatures of all."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastbms.arrays import Floats
from fastbms.identify.circuit_fit import Record
from fastbms.identify.cold_fit import ColdModel, Voltages, fit_cold, mean_c
from fastbms.identify.thermal_fit import Heating, Lump, fit_lump
from fastbms.settings import ROOM_C

_SAME_K = 5.0  # logs whose means lie this close count as one temperature
_STEADY_K = 4.0  # the standard deviation up to which a log is at one temperature
_WORSE = 3.0  # how many times the warm logs' error a cold log may have, beyond what the model expects


def _spread(record: Record) -> float:
    return 0.0 if record.temperature_c is None else float(record.temperature_c.std())


class Temperatures:
    """The circuit and the curve are fitted on `warm`, and then `fit` adds what the other logs show."""

    def __init__(self, files: Sequence[Path], records: Sequence[Record]) -> None:
        self._files, self._records, self.warm = files, list(records), list(records)
        self.warnings: list[str] = []
        self._cold = ColdModel(ROOM_C)
        self._lump: Lump | None = None
        self._known = [mean_c(record) for record in records if record.temperature_c is not None]
        if not self._known:
            return
        for at, record in enumerate(records):
            if record.temperature_c is None:
                self._records[at] = record._replace(temperature_c=np.full(record.soc.size, ROOM_C))
                if np.abs(np.subtract(self._known, ROOM_C)).max() > _SAME_K:
                    self.warnings.append(
                        f"{files[at]} has no temperature, and is taken to be at {ROOM_C:g} C. "
                        f"To change that, add --for {files[at].name} temperature-c=VALUE"
                    )
        steady = [record for record in self._records if _spread(record) < _STEADY_K]
        if not steady:
            self.warnings.append(
                "the temperature changes widely within every log, so the fit cannot tell its effect from that of "
                "the SOC. Add a warm log at a steady temperature"
            )
        warmest = max(map(mean_c, steady or self._records))
        self.warm = [record for record in steady or self._records if mean_c(record) > warmest - _SAME_K]
        self._cold = ColdModel(round(float(np.mean(list(map(mean_c, self.warm)))), 1))

    def _misses(self, voltages: Voltages, record: Record) -> float:
        ocv, overpotential, growth = self._cold.voltages(voltages, record)
        return float(np.sqrt(np.nanmean(((record.voltage - ocv - overpotential) / growth) ** 2)))

    def _fit_cold(self, voltages: Voltages) -> None:
        self._cold = fit_cold(voltages, self._records, self._cold.reference_c)
        if not 5 < self._cold.activation_energy_kj_mol < 100:
            self.warnings.append(
                f"an activation energy of {self._cold.activation_energy_kj_mol:.3g} kJ/mol is unlike any usual cell's. "
                "Check each log's temperature, and its --soc"
            )
        usual = max(self._misses(voltages, record) for record in self.warm) + 1e-3
        for file, record in zip(self._files, self._records, strict=True):
            if self._misses(voltages, record) > _WORSE * usual:
                self.warnings.append(
                    f"the model misses {file} by far more than it allows for at that temperature, so an estimate "
                    "there will be too sure"
                )

    def fit(self, voltages: Voltages) -> dict[str, Any]:
        """The keys of a cell group. There are none if no log has a temperature."""
        if not self._known:
            return {}
        if min(map(mean_c, self._records)) <= min(map(mean_c, self.warm)) - 1 and len(self.warm) < len(self._records):
            self._fit_cold(voltages)
        self._lump = fit_lump([Heating.of(record, voltages(record)[0]) for record in self._records])
        values = {key: value for key, value in self._cold._asdict().items() if value or key == "reference_c"}
        values |= self._lump._asdict() if self._lump else {}
        seen = self._records if self._cold.activation_energy_kj_mol else self.warm
        ends = np.array([np.quantile(np.asarray(record.temperature_c), [0.01, 0.99]) for record in seen])
        span = [round(float(ends.min()), 1), round(float(ends.max()), 1)]
        return {key: float(f"{value:.5g}") for key, value in values.items()} | {"fitted_range_c": span}

    def compare(self, voltages: Voltages, record: Record, fitted: bool) -> tuple[Floats, Floats | None, Floats | None]:
        """The modelled voltage, and the measured and the modelled temperature. A test's ambient is where it starts."""
        ocv, overpotential, _ = self._cold.voltages(voltages, record)
        if not (self._lump and _spread(record) > 1e-9):
            return ocv + overpotential, record.temperature_c, None
        log = Heating.of(record, voltages(record)[0])
        log = self._lump.settles(log) if fitted else log._replace(settled=True)
        return ocv + overpotential, record.temperature_c, self._lump.predicted(log)
