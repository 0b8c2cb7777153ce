"""Holds `tail` against plain sampling, over 50 seeds. It takes some minutes.

Usage: python examples/check_tail.py paper|home-battery
"""

import sys

import numpy as np

import fastbms

# The arm, its metric, the keys, the plain trials, and the share of them that sets the level.
CASES = {
    "paper": ("dual", "cost", {"arms": {"dual": {"controller": "dual"}}, "estimators": []}, 1_000_000, 1e-4),
    "home-battery": (
        "coulomb",
        "feedback_max_error",
        {"arms": {"coulomb": {"feedback": "coulomb"}}, "steps": 576},
        100_000,
        1e-3,
    ),
}
HERE = {"workers": 1, "progress": False}

if __name__ == "__main__":
    arm, metric, keys, trials, share = CASES[sys.argv[1]]
    plain = fastbms.run(sys.argv[1], overrides=keys | {"trials": trials, "seed": 1000, "traces": 0}, **HERE)
    level = float(np.quantile(plain.values(arm, metric), 1 - share))
    found = [
        fastbms.tail(sys.argv[1], arm, metric, level, trials=21_000, overrides=keys | {"seed": seed}, **HERE)
        for seed in range(50)
    ]
    answers = [each for each in found if each["status"] == "found"]
    ratios = np.array([each["probability"] for each in answers]) / share
    print(f"{metric} above {level:.4g}: {share:g} of {trials:,} plain trials")
    print(f"{len(answers)} of 50 seeds gave a number, from at most {max(each['trials'] for each in found):,} trials")
    print(f"It was {ratios.mean():.2f} times that on average, and from {ratios.min():.2f} to {ratios.max():.2f}")
    print(f"{sum(each['low'] < share < each['high'] for each in answers)} intervals held it")
