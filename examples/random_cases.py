"""Sites and plants drawn at random around `lfp-plateau`, for the ranges in docs/findings.md.

python examples/random_cases.py sites SEED    40 sites with an exact model: against not probing and the best rota
python examples/random_cases.py plants SEED   30 plants that the policy does not know
"""

import sys

import numpy as np

import fastbms

ROTA_HOURS = (24.0, 60.0, 168.0)


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def random_site(random: np.random.Generator) -> dict:
    """Two weeks on either plateau."""
    count, soc = int(random.integers(3, 13)), random.uniform(*random.choice([(0.42, 0.7), (0.8, 0.92)]))
    swing = log_uniform(random, 0.01, min(soc - 0.1, 0.97 - soc))
    return {
        "seed": int(random.integers(2**31)),
        "steps": 1344,
        "cells.0.count": count,
        "cells.0.current_bias_spread_a": log_uniform(random, 0.05, 1.5),
        "cells.0.voltage_error_v": log_uniform(random, 0.001, 0.015),
        "cells.0.voltage_error_hours": log_uniform(random, 6, 48),
        "initial.soc": soc,
        "reference.mean": 26.9 * count * soc,
        "reference.amplitude": 26.9 * count * swing,
    }


def random_plant(random: np.random.Generator) -> dict:
    """The keys of a cell that is older than its data sheet, which gives none of them."""
    ohms, in_series = random.uniform(0, 0.001), random.uniform(0.3, 0.7)
    return {
        "lithium_loss": random.uniform(0, 0.12),
        "hysteresis_v": random.uniform(0, 0.025),
        "hysteresis_rate": random.uniform(10, 50),
        "resistance_ohm": in_series * ohms,
        "rc_resistance_ohm": (1 - in_series) * ohms,
        "rc_time_constant_s": 600.0,
    }


def unknown(plant: dict, controller: str, feedback: str) -> dict:
    """An arm that is told nothing of this plant."""
    hidden = [key for key in plant if key not in ("hysteresis_rate", "rc_time_constant_s")]
    return {"controller": controller, "feedback": feedback, "assumes": {f"cells.0.{key}": 0.0 for key in hidden}}


def run(overrides: dict, arms: dict) -> fastbms.Result:
    return fastbms.run(
        "lfp-plateau", overrides=overrides | {"trials": 96, "traces": 0, "arms": arms}, progress=False, workers=1
    )


def report(columns: dict[str, list[float]]) -> None:
    print(f"{'':42}{'least':>9}{'mean':>9}{'most':>9}")
    for name, values in columns.items():
        print(f"{name:42}{min(values):9.3f}{np.mean(values):9.3f}{max(values):9.3f}")


def sites(random: np.random.Generator) -> None:
    arms = {name: {"controller": name, "feedback": "augmented"} for name in ("linear", "calibrating")}
    arms |= {
        f"rota {hours}": {"controller": "rota", "feedback": "augmented", "period_hours": hours} for hours in ROTA_HOURS
    }
    costs = []
    for _ in range(40):
        result = run(random_site(random), arms)
        costs.append([result.values(arm, "cost").mean() for arm in arms])
    passive, calibrating, *rotas = np.transpose(costs)
    report(
        {"cost over not probing": calibrating / passive, "cost over the best rota": calibrating / np.min(rotas, axis=0)}
    )


def plants(random: np.random.Generator) -> None:
    columns: dict[str, list[float]] = {}
    for _ in range(30):
        plant = random_plant(random)
        pairs = [
            (controller, feedback) for feedback in ("augmented", "adaptive") for controller in ("linear", "calibrating")
        ]
        arms = {f"{controller} + {feedback}": unknown(plant, controller, feedback) for controller, feedback in pairs}
        result = run(
            {f"cells.0.{key}": value for key, value in plant.items()} | {"seed": int(random.integers(2**31))}, arms
        )
        for arm, keys in arms.items():
            for metric in ("cost", "feedback_rmse", f"{keys['feedback']}_coverage"):
                columns.setdefault(f"{arm}: {metric.rpartition('_')[2]}", []).append(result.values(arm, metric).mean())
    report(columns)


if __name__ == "__main__":
    {"sites": sites, "plants": plants}[sys.argv[1]](np.random.default_rng(int(sys.argv[2])))
