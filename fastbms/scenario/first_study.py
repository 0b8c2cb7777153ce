"""The text of a scenario for a user's own cell file and load, which is right without any edit."""

from collections.abc import Mapping
from typing import Any

import tomli_w

from fastbms.scenario.physical import usual_bias_a

_STRINGS = 4
_BILLING_S = 900  # peaks are billed on quarter hours
_STEPS_PER_ARM = 1_500_000  # over all trials: about a minute on a laptop
_TYPICAL_CELL = {
    "ocv": "lfp",
    "capacity_ah": 100.0,
    "resistance_ohm": 0.0007,
    "rc_resistance_ohm": 0.0005,
    "rc_time_constant_s": 600.0,
    "hysteresis_v": 0.01,
}
_UNKNOWNS = {"capacity_spread": 0.02, "resistance_spread": 0.05}
_ARMS = """\
[arms.ekf]                      # an arm is one policy under test; the first is the baseline
feedback = "ekf"

[arms.augmented]                # a filter that allows for the errors of its sensors
feedback = "augmented"

[arms.adaptive]                 # one that learns the cell too. `fastbms stress` shows when that pays
feedback = "adaptive"
{probing}
[arms.truth]                    # what a perfect estimate would give
feedback = "truth"
"""
_PROBING = """
[arms.calibrating]              # it also steers strings to where they can be read
controller = "calibrating"
feedback = "adaptive"
"""


def _spelled(value: Any) -> str:
    """On one line."""
    if isinstance(value, list):
        return f"[{', '.join(map(_spelled, value))}]"
    return tomli_w.dumps({"key": value}).removeprefix("key = ").rstrip()


def _line(key: str, value: Any, comment: str = "") -> str:
    text = f"{key} = {_spelled(value)}"
    return f"{text:<31} # {comment}" if comment else text


def _timing(kind: str, facts: Mapping[str, Any] | None) -> list[str]:
    if facts is None:
        return [_line("trials", 1000), _line("step_s", 900), _line("steps", 672, "a week")]
    step_s = max(float(f"{facts['interval_s']:.4g}"), _BILLING_S if kind == "peak-shaving" else 1)
    seconds = facts["stretch_s"] or facts["rows"] * facts["interval_s"]
    trials = _line("trials", int(min(max(round(_STEPS_PER_ARM * step_s / seconds, -1), 30), 1000)))
    if facts["stretch_s"] is None:
        return [trials, _line("step_s", step_s, "with no `steps`, the run covers the whole file")]
    steps = _line("steps", max(int(seconds // step_s), 1), "the file's longest stretch with no long gap or bad row")
    return [trials, _line("step_s", step_s), steps]


def _cells(cell: str | None, keys: Mapping[str, Any], kind: str, energy_kwh: float | None) -> list[str]:
    """`keys` are those of the cell file, if there is one."""
    if cell is None:
        keys, lines = _TYPICAL_CELL, ["# A typical LFP cell, not a measured one. `fastbms fit` describes your own."]
        lines += [_line(*each) for each in keys.items()]
    else:
        lines = [_line("cell", cell, "its curve, capacity and circuit")]
    if kind != "current":
        lines.append(_line("count", _STRINGS, "modules, each with its own converter and current sensor"))
    if energy_kwh is not None:
        lines.append(_line("energy", energy_kwh / _STRINGS, "kWh in each module. Amps and volts are those of one cell"))
    assumed = {"soc_min": 0.05, "soc_max": 0.98, "converter_efficiency": 0.96, **_UNKNOWNS}
    if "current_bias_a" not in keys:
        assumed["current_bias_spread_a"] = usual_bias_a(keys.get("capacity_ah", 2.2))
    lines.append("# These are usual values. Change those that you know. The current is limited to 1 C unless you say.")
    return lines + [_line(key, value) for key, value in assumed.items() if key not in keys]


def first_study(
    cell: str | None,
    cell_keys: Mapping[str, Any],
    reference: Mapping[str, Any],
    facts: Mapping[str, Any] | None,
    energy_kwh: float | None,
) -> str:
    """`facts` are those that `fastbms load` gives of the reference's file, and the `stretch_s` to run if not all."""
    kind = reference["kind"]
    lines = [
        "# A fastbms scenario. It runs as it is. File names are relative to this file.",
        _line("defaults", "physical", "what is left out follows from the pack and the step; a run prints it"),
        *_timing(kind, facts),
        _line("traces", 2, "the first trials, stored step by step"),
        _line("estimators", [], "filters that only watch"),
        "",
        "[[cells]]",
        *_cells(cell, cell_keys, kind, energy_kwh),
        "",
        "[reference]",
        *(_line(key, value) for key, value in reference.items()),
        "",
    ]
    return "\n".join([*lines, _ARMS.format(probing="" if kind == "current" else _PROBING)])
