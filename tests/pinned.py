"""The per-trial results of every built-in scenario, pinned so that a change of structure cannot move them unseen.

After a deliberate change of results, `python -m tests.pinned SCENARIO...` pins those scenarios anew.
"""

import hashlib
import json
import sys
from pathlib import Path

import numpy as np

import fastbms
from fastbms.engine.policy import PreparedArm
from fastbms.engine.trials import whole_trials

FOLDER = Path(__file__).parent / "data" / "pinned"
TRIALS = 3


def arithmetic():
    """Differs where this processor or these libraries round otherwise, since closed loops amplify that."""
    probe = np.linspace(-9, 9, 2001)
    curve = fastbms.load_scenario("lfp-plateau").curves[0].coefficients
    parts = [curve, np.exp(probe), np.expm1(probe), np.log(probe + 10), np.sin(probe)]
    parts.append(whole_trials(PreparedArm(fastbms.load_scenario("paper", {"steps": 1}), "linear"), 0, 20)["trace/soc"])
    return hashlib.sha256(b"".join(np.ascontiguousarray(part).tobytes() for part in parts)).hexdigest()[:16]


def results(scenario):
    found = {}
    for arm in scenario.settings.arms:
        arrays = whole_trials(PreparedArm(scenario, arm), 0, TRIALS)
        found |= {f"{arm}/{name}": values.tolist() for name, values in sorted(arrays.items()) if "/" not in name}
    return found


def pin(name):
    scenario = fastbms.load_scenario(name)
    rows = {"arithmetic": arithmetic()} | results(scenario)
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(values)}" for key, values in rows.items())
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    for each in sys.argv[1:]:
        pin(each)
