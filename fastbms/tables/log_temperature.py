"""The temperature of the cell in a cycler's log."""

import numpy as np

from fastbms.arrays import Floats
from fastbms.settings import LogOptions
from fastbms.tables.log_columns import LogColumns
from fastbms.tables.table import Column, Table
from fastbms.tables.temperature import SURROUNDINGS, in_celsius, temperature_columns

_WAY_OUT = ", or give {temperature_c} in its place, or set {temperature_column} to none"
_DISAGREEMENT_K = 5.0


def candidates(table: Table, columns: LogColumns, options: LogOptions) -> list[Column]:
    """The likeliest first."""
    if options.temperature_c is not None or options.temperature_column in ("none", "None"):
        return []
    if options.temperature_column is not None:
        return [table.pick(options.temperature_column, "temperature_column")]
    return [each for each in temperature_columns(table.columns) if each not in columns][:4]


def cell_temperature(table: Table, read: dict[Column, Floats], options: LogOptions) -> tuple[Floats | None, str]:
    """In Celsius, with NaN for a missing reading; and where it came from. An idle channel reads 0 all along."""
    filled = {column: values for column, values in read.items() if np.isfinite(values).any()}
    live = {column: values for column, values in filled.items() if np.any(values[np.isfinite(values)])} or filled
    if not live:
        if options.temperature_column is not None and read:
            raise table.error(f"{next(iter(read))} holds no temperatures")
        return None, "" if options.temperature_c is None else f", at {options.temperature_c:g} C as given"
    (column, values), *others = live.items()
    celsius = in_celsius(table, column, values, options.temperature_unit, "temperature_unit", _WAY_OUT)
    if not np.nanmax(np.abs(values)):
        table.note(f"warning: {column} reads 0 all along. If no sensor was there, give {{temperature_c}}")
    if column.matches(SURROUNDINGS) and options.temperature_column is None:
        table.note(f"{column} stands for the cell's own temperature, which the log lacks")
    for other, own in others:
        if not other.matches(SURROUNDINGS) and abs(np.nanmedian(own) - np.nanmedian(values)) > _DISAGREEMENT_K:
            table.note(f"warning: {other} differs from {column}; to use it instead, set {{temperature_column}}")
    return celsius, f", temperature from {column}"


def by_row(time: Floats, celsius: Floats | None, options: LogOptions) -> Floats | None:
    """A sensor that is read less often than the voltage leaves gaps, which are bridged."""
    if celsius is None or not (known := np.isfinite(celsius)).any():
        return None if options.temperature_c is None else np.full(time.size, options.temperature_c)
    return np.where(known, celsius, np.interp(time, time[known], celsius[known]))
