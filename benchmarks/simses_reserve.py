"""SimSES on the store of `frequency-reserve`, with its thermal model and its LFP cell's ageing.

It reads a frequency at steps of 10 s, and prints the microseconds per step and the full cycles that it made. SimSES has
an environment of its own. It stores nothing here, and its set-up is not timed.
"""

import configparser
import os
import sys
import time

import numpy as np
from simses.simulation.simulator import StorageSimulation

_STEP_S, _START = 10, 1_388_534_400  # 2014-01-01 in UTC


def _config(steps: int) -> configparser.ConfigParser:
    config, end = configparser.ConfigParser(), time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(_START + steps * _STEP_S))
    config.read_dict({
        "GENERAL": {"START": "2014-01-01 00:00:00", "END": end, "TIME_STEP": _STEP_S, "EXPORT_DATA": False},
        "ENERGY_MANAGEMENT": {"STRATEGY": "FcrIdmRechargeStacked", "POWER_FCR": 1.12e6, "POWER_IDM": 0.48e6},
        "BATTERY": {"START_SOC": 0.5},
        "STORAGE_SYSTEM": {
            "STORAGE_SYSTEM_AC": "\nsystem_1,1.6e6,600,fix,no_housing,no_hvac",
            "STORAGE_TECHNOLOGY": "\nstorage_1,1.6e6,lithium_ion,SonyLFP",
            "THERMAL_SIMULATION": True,
        },
        "PROFILE": {"TECHNICAL_PROFILE_DIR": os.getcwd() + "/", "FREQUENCY_PROFILE": "frequency"},
    })  # fmt: skip
    return config


def main(file: str) -> None:
    hertz = np.load(file)
    rows = np.column_stack([_START + _STEP_S * np.arange(hertz.size), hertz])
    np.savetxt("frequency.csv", rows, "%d,%.6f", header="Unit: Hz\nTime: s\nTimezone: UTC")
    simulation, soc = StorageSimulation(os.getcwd() + "/", _config(hertz.size), {}), []
    began = time.perf_counter()
    for step in range(1, hertz.size - 1):
        simulation.run_one_step(_START + _STEP_S * step)
        soc.append(simulation.state.soc)
    print(1e6 * (time.perf_counter() - began) / len(soc), np.abs(np.diff(soc)).sum() / 2)
    simulation.close()


if __name__ == "__main__":
    main(sys.argv[1])
