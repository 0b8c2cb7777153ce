"""A fitted cell as commented TOML."""

import textwrap

from fastbms.identify.cell_fit import CellFit
from fastbms.scenario.physical import usual_bias_a

_COMMENTS = {
    "capacity_ah": "SOC is a share of this",
    "resistance_ohm": "in series",
    "rc_resistance_ohm": "one RC pair",
    "hysteresis_v": "either side of the curve",
    "hysteresis_rate": "per unit of SOC",
    "hysteresis_span": "the net SOC from one branch to the other; it takes the place of the rate",
    "voltage_error_v": "what the model missed on held-out data, as a standard deviation",
    "voltage_error_hours": "how long that error lasts",
    "voltage_offset_spread_v": "an allowance for other duties; not measured",
    "resistance_spread": "how far the resistance strayed from the fitted value, as a share",
    "reference_c": "the resistances are those at this temperature, and above it",
    "activation_energy_kj_mol": "how they grow in the cold",
    "cold_capacity": "how the cold puts charge out of reach",
    "thermal_resistance_k_w": "as the cell was cooled in its test; a pack may differ",
    "fitted_range_c": "the temperatures of the fitted logs",
}


def _comment(text: str) -> list[str]:
    return textwrap.wrap(
        "".join(each if each.isprintable() else " " for each in text),
        110,
        initial_indent="# ",
        subsequent_indent="#   ",
    )


def cell_toml(fit: CellFit) -> str:
    lines = _comment(
        'A cell from `fastbms fit`. A [[cells]] table takes it with cell = "FILE.toml", and its own keys win.'
    )
    for verb, comparisons in (("Fitted on", fit.fitted), ("Tested on", fit.tested)):
        for facts in (each.facts() for each in comparisons):
            lines += _comment(f"{verb} {facts['file']}: {1e3 * facts['voltage_rmse_v']:.1f} mV RMSE.")
    lines += [line for warning in fit.warnings for line in _comment(f"Warning: {warning}.")]
    for key, value in fit.keys.items():
        if isinstance(value, float | list):
            lines.append(f"{f'{key} = {value!r}':38}# {_COMMENTS[key]}" if key in _COMMENTS else f"{key} = {value!r}")
    lines += [
        f"noise = {{ voltage_variance = {fit.keys['noise']['voltage_variance']!r} }}  # the white part, in V squared",
        "",
        "# The logs cannot show these. Set them for the pack and the sensor that you will use.",
        "# capacity_spread = 0.02",
        f"# current_bias_spread_a = {usual_bias_a(fit.keys['capacity_ah'])}",
        "",
        *_comment(f"The OCV at evenly spaced SOC from 0 to 1. It is {fit.curve}."),
        "ocv.voltage = [",
        *textwrap.wrap(
            ", ".join(map(repr, fit.keys["ocv"]["voltage"])), 110, initial_indent="    ", subsequent_indent="    "
        ),
        "]",
    ]
    return "\n".join(lines) + "\n"
