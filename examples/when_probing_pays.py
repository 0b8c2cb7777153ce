"""Maps how much `calibrating` saves over `linear`, by sensor bias, voltage error, depth of cycling and chemistry.

    python examples/when_probing_pays.py [TRIALS]

It runs variants of `lfp-plateau` into runs/probing-map, and draws figures/probing-map.png.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fastbms

CURVES = {"lfp": "LFP", "nmc": "NMC"}
DEPTHS = (0.1, 0.3, 0.7)  # of SOC, from the day's lowest to its highest
ERRORS_V = (0.001, 0.005, 0.015)
BIASES_A = (0.1, 0.5, 1.5)


def main(trials: int) -> None:
    site = fastbms.load_scenario("lfp-plateau").to_dict()
    full = site["cells"][0]["count"] * site["cells"][0]["energy"]
    sweep = {
        "cells.0.ocv": list(CURVES),
        "reference.amplitude": [round(full * depth / 2, 2) for depth in DEPTHS],
        "cells.0.voltage_error_v": list(ERRORS_V),
        "cells.0.current_bias_spread_a": list(BIASES_A),
    }
    arms = {name: site["arms"][name] for name in ("augmented", "calibrating")}
    results = fastbms.sweep(site | {"arms": arms, "trials": trials, "traces": 0, "sweep": sweep}, "runs/probing-map")
    changes = np.zeros((*map(len, sweep.values()), 3))
    for result in results:
        place = tuple(values.index(result.scenario.point[key]) for key, values in sweep.items())
        changes[place] = fastbms.compare(result, "calibrating").percent

    figure = Figure(figsize=(8.4, 5), layout="constrained")
    axes = figure.subplots(len(CURVES), len(DEPTHS), sharex=True, sharey=True)
    for (row, column), panel in np.ndenumerate(axes):
        image = panel.imshow(
            changes[row, column, ..., 0], cmap="RdBu_r", vmin=-100, vmax=100, origin="lower", aspect="auto"
        )
        for up, across in np.ndindex(len(ERRORS_V), len(BIASES_A)):
            value, low, high = changes[row, column, up, across]
            ink = "w" if abs(value) > 55 else "k"
            panel.text(
                across, up, f"{value:+.1f}\n\u00b1{(high - low) / 2:.1f}", ha="center", va="center", color=ink, size=8
            )
        panel.set_title(f"{list(CURVES.values())[row]}, cycled by {DEPTHS[column]:.0%} a day", size=10)
        panel.set_xticks(range(len(BIASES_A)), [f"{each:g}" for each in BIASES_A])
        panel.set_yticks(range(len(ERRORS_V)), [f"{1e3 * each:g}" for each in ERRORS_V])
    figure.supxlabel("current sensor's bias (A, on 280 Ah)", size=10)
    figure.supylabel("lasting voltage error (mV)", size=10)
    figure.colorbar(image, ax=axes, label="change in cost from linear (%), with its 95% interval")
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/probing-map.png", dpi=130)
    print("Wrote figures/probing-map.png")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 96)
