"""How scenario keys are shown to people."""

_KEY_UNITS = {
    **{"_a": "A", "_ah": "Ah", "_v": "V", "_ohm": "ohm", "_s": "s", "_hours": "h", "_kw": "kW"},
    **{"_c": "C", "_k": "K", "_k_w": "K/W", "_kj_mol": "kJ/mol"},
    **{"voltage_variance": "V squared", "variance": "SOC squared", "horizon": "steps", "period": "steps"},
}


def key_label(key: str) -> str:
    return next((f"{key} ({unit})" for ending, unit in _KEY_UNITS.items() if key.endswith(ending)), key)
