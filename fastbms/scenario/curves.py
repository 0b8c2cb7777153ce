"""From a cell group's `ocv` to its curve."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from fastbms.battery.chemistries import CHEMISTRIES, built_in_curve
from fastbms.battery.curves import Curve
from fastbms.errors import InputError
from fastbms.scenario.series import user_path
from fastbms.settings import OcvOptions

if TYPE_CHECKING:
    from fastbms.tables.ocv_points import OcvPoints


def _letters(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.lower())


_BY_LETTERS = {_letters(name): name for name in CHEMISTRIES}


def built_in_name(ocv: object) -> str | None:
    """However it is spelt."""
    return _BY_LETTERS.get(_letters(ocv)) if isinstance(ocv, str) else None


def read_curve(
    ocv: str | list[float] | dict[str, list[float]],
    options: OcvOptions,
    folder: Path,
    spell_option: Callable[[str], str],
) -> tuple[Curve, "OcvPoints | None"]:
    """With the table's points, if it is one. `spell_option` gives an option's name as this user would write it."""
    if isinstance(ocv, list):
        return Curve.from_polynomial(ocv), None
    if isinstance(ocv, dict):
        return Curve.through(ocv["voltage"]), None
    if ocv in CHEMISTRIES:
        return built_in_curve(ocv), None
    from fastbms.battery.fitting import fit_curve
    from fastbms.tables.ocv_points import read_ocv_points
    from fastbms.tables.table import option_names

    path = user_path(ocv, folder)
    if not path.suffix and not path.is_file() and (name := built_in_name(ocv)):
        return built_in_curve(name), None
    if not path.suffix and not path.exists():
        raise InputError(f"{ocv!r} is neither a file nor a built-in curve ({', '.join(CHEMISTRIES)})")
    with option_names(OcvOptions.model_fields, spell_option):
        points = read_ocv_points(path, options)
    return fit_curve(points.soc, points.voltage), points
