import json
import os
import platform
from pathlib import Path
from typing import Any

import click
import llvmlite.binding

from benchmarks import cells, growth, kernels, parts, peers, released, scale, solvers
from benchmarks.common import say
from fastbms.figures.style import save
from fastbms.results.layouts import aligned
from fastbms.scenario.keys import flatten
from fastbms.studies.timing import kernel_table
from fastbms.threads import one_thread

_PARTS = (
    *("steps", "day-ahead", "plateau", "parts", "reserve", "released", "kernels", "peers", "size", "strings", "cells"),
    *("live", "simd", "start-up", "workers", "long", "scale"),
)
_CVXPY, _WORKERS, _MEMORY = "steps.CVXPY + Clarabel", "workers.workers_seconds.", "workers.trials_peak_mb."
_HOME, _FILTERS = "parts.home-battery.", "kernels.paper, dual, augmented.kernels_us."

# A measure, what it is divided by, and its target.
_TARGETS = (
    ("dual with the EKF, against the QP alone in DAQP's C loop", "steps.DAQP in C", "steps.dual, EKF", ">=", 10),
    ("step at horizon 96 over horizon 7", "steps.dual, EKF, horizon 96", "steps.dual, EKF", "<=", 60),
    ("QP at horizon 96, against the fastest peer", "day-ahead.us.fastest peer", "day-ahead.us.fastbms", ">=", 15),
    ("dual with the EKF, against CVXPY + Clarabel", _CVXPY, "steps.dual, EKF", ">=", 1800),
    ("dual with EKF, UKF and MHE, likewise", _CVXPY, "steps.dual, EKF + UKF + MHE", ">=", 1000),
    ("belief with bayes, likewise", _CVXPY, "steps.belief, bayes", ">=", 170),
    ("nonlinear with the EKF, likewise", _CVXPY, "steps.nonlinear, EKF", ">=", 100),
    ("augmented over the EKF, kernel alone", _FILTERS + "augmented", _FILTERS + "ekf", "<=", 15),
    ("24 trials over 2,400, per step", "steps.dual, EKF, 24 trials", "steps.dual, EKF", "<=", 1.7),
    (
        "likewise, in long trials",
        "steps.dual, EKF, 24 trials of 1,000 steps",
        "steps.dual, EKF, 1,000 steps",
        "<=",
        1.7,
    ),
    ("adaptive over augmented, kernel alone", "parts.kernels.adaptive", "parts.kernels.augmented", "<=", 3.5),
    ("heat and ageing on home-battery, with the EKF", _HOME + "ekf, heat and ageing", _HOME + "ekf", "<=", 1.4),
    ("likewise, with augmented", _HOME + "augmented, heat and ageing", _HOME + "augmented", "<=", 1.4),
    ("in the cold too, with the EKF", _HOME + "ekf, cold too", _HOME + "ekf", "<=", 1.4),
    ("likewise, with augmented", _HOME + "augmented, cold too", _HOME + "augmented", "<=", 1.4),
    ("a counter in C over coulomb, per step", _HOME + "counter in C", _HOME + "coulomb", "<=", 1.3),
    ("a year of reserve, against SimSES", "reserve.SimSES", "reserve.fastbms", ">=", 1000),
    ("the slowest released scenario, over 0.2.0", "released.slowest", None, "<=", 1.05),
    ("the first run of paper, over 0.2.0", "released.first run.now", "released.first run.release", "<=", 0.7),
    ("calibrating over linear, per step", "plateau.calibrating", "plateau.augmented", "<=", 5),
    ("QP solve, against DAQP from Python", "peers.us.QP: DAQP from Python, warm", "peers.us.QP: fastbms auto", ">=", 5),
    (
        "proxqp mode, against cold ProxQP",
        "peers.us.QP: ProxQP, cold through qpsolvers",
        "peers.us.QP: fastbms proxqp",
        ">=",
        3,
    ),
    ("step at 90 cells over 9", "size.cells_us.90", "size.cells_us.9", "<=", 30),
    ("step at 900 cells over 90", "size.cells_us.900", "size.cells_us.90", "<=", 20),
    ("peak memory at 900 cells (MB)", "size.peak_mb_at_900_cells", None, "<=", 2000),
    ("two workers against one", _WORKERS + "1", _WORKERS + "2", ">=", 1.8),
    ("peak memory at 100,000 trials over 10,000", _MEMORY + "100000", _MEMORY + "10000", "<=", 1.2),
    ("trials of 8,750 steps over those of 50, per step", "long.long_s", "long.short_s", "<=", 1.5),
    ("share of 500 simulated workers kept busy", "scale.500.busy_share", None, ">=", 0.85),
    ("likewise, with keep = []", "scale.500 with keep.busy_share", None, ">=", 0.85),
    ("the paper's dual over ev-pack, per cell and step", "strings.paper", "strings.ev-pack 96", ">=", 5),
    ("a fit of 10,000 rows (s)", "cells.fit_s.fastbms", None, "<=", 2),
    ("rows a second through the EKF", "cells.rows_per_s.ekf", None, ">=", 1e6),
    ("--help (s)", "start-up.help_s", None, "<=", 0.3),
    ("100 trials, warm cache (s)", "start-up.run_100_s", None, "<=", 2),
    ("100 trials, compiling first (s)", "start-up.first_run_s", None, "<=", 60),
    ("bayes, nine cells (us)", "kernels.paper, belief + bayes.kernels_us.bayes", None, "<=", 20),
    ("one live step, dual + ekf, median (us)", "live.dual + ekf.median_us", None, "<=", 100),
)


def _flat(results: dict[str, Any]) -> dict[str, float]:
    return {key.replace('"', ""): value for key, value in flatten(results).items()}


def _against_targets(results: dict[str, Any]) -> list[tuple[str, ...]]:
    flat, rows = _flat(results), [("measure", "measured", "target", "")]
    for name, key, divisor, sense, target in _TARGETS:
        if key in flat and (divisor is None or divisor in flat):
            value = flat[key] / (flat[divisor] if divisor else 1)
            met = value >= target if sense == ">=" else value <= target
            rows.append((name, f"{value:.4g}", f"{sense} {target}", "met" if met else "MISSED"))
    return list(rows)


@click.command()
@click.option("--only", type=click.Choice(_PARTS), multiple=True, help="Run only these parts.")
@click.option("--json", "json_file", type=Path, help="Also save everything here.")
@click.option("--plot", type=Path, default="figures/growth.png", show_default=True)
@click.option("--rounds", type=click.IntRange(1), default=9, show_default=True, help="Turns that each timing takes.")
@click.option("--seconds", type=float, default=60, show_default=True, help="Length of the run that compares workers.")
def main(only: tuple[str, ...], json_file: Path | None, plot: Path, rounds: int, seconds: float) -> None:
    """Benchmark fastbms and its peers on this machine. All parts take about half an hour."""
    measures: dict[str, Any] = {
        "steps": lambda: peers.whole_steps(rounds),
        "day-ahead": lambda: solvers.day_ahead(rounds),
        "plateau": lambda: peers.plateau_steps(rounds),
        "parts": lambda: {"home-battery": parts.on_home_battery(rounds), "kernels": parts.filters()},
        "reserve": parts.reserve_year,
        "released": lambda: released.measure(rounds),
        "kernels": kernels.tables,
        "peers": lambda: peers.measure(rounds),
        "size": lambda: growth.with_size(rounds),
        "strings": lambda: growth.with_strings(rounds),
        "cells": lambda: cells.measure(rounds),
        "live": kernels.live_latency,
        "simd": kernels.vector_instructions,
        "start-up": lambda: growth.start_up(rounds),
        "long": growth.long_trials,
        "scale": lambda: {"500": scale.measure(500), "500 with keep": scale.measure(500, keep=[])},
        "workers": lambda: growth.with_workers(seconds),
    }
    processor = llvmlite.binding.get_host_cpu_name()
    machine = f"{platform.machine()} {processor}, {os.cpu_count()} cores, Python {platform.python_version()}"
    results: dict[str, Any] = {"machine": machine}
    click.echo(machine)
    for part in only or _PARTS:
        say(f"\n== {part}")
        with one_thread():
            results[part] = measures[part]()
        if part == "kernels":
            click.echo("\n\n".join(kernel_table(*case) for case in results[part].items()))
        else:
            click.echo(
                "\n".join(
                    aligned(
                        [
                            (key, f"{value:,.4g}" if value < 1000 else f"{value:,.0f}")
                            for key, value in _flat(results[part]).items()
                        ]
                    )
                )
            )
    click.echo("\n" + "\n".join(aligned(_against_targets(results))))
    if json_file:
        json_file.parent.mkdir(parents=True, exist_ok=True)
        json_file.write_text(json.dumps(results, indent=2))
    if "size" in results or "workers" in results:
        save(lambda: growth.figure(results), plot)
        click.echo(f"Wrote {plot}")


if __name__ == "__main__":
    main()
