"""Reads a table of stored-energy targets."""

from pathlib import Path

import numpy as np

from fastbms.arrays import Floats
from fastbms.settings import Targets
from fastbms.tables.table import Column, Table, listed, read_table
from fastbms.tables.time_columns import find_times
from fastbms.tables.timestamps import every_time
from fastbms.tables.window import small_part_note
from fastbms.tables.zones import could_be_clock_change


def _counts_rows(table: Table, column: Column) -> bool:
    return bool((np.diff(table.numbers(column)) == 1).all())


def _target_column(table: Table, times: list[Column], options: Targets) -> Column:
    if options.column is not None:
        return table.pick(options.column, "column")
    found = [column for column in table.numeric if column not in times]
    found = [column for column in found if not column.matches(r"^(step|index|row|k|n|nr|no)$")]
    if len(found) > 1:
        named = [column for column in found if column.matches(r"target|\bref|energy|stored|setpoint")]
        found = named or [column for column in found if not _counts_rows(table, column)] or found
    if len(found) != 1:
        raise table.error(
            f"it is not clear which of {listed(found or table.columns)} holds the targets. Set {{column}}"
        )
    return found[0]


def read_targets(path: Path, options: Targets, steps: int, horizon: int, step_hours: float) -> tuple[Floats, list[str]]:
    """One target per step, or with draws all that it holds, and `horizon` more. Past its end its last value holds."""
    table = read_table(path, options.sheet, options.decimal)
    when = find_times(table, options)
    times = when.columns if when else []
    column = _target_column(table, times, options)
    values = table.numbers(column)
    if np.isnan(values).any():
        raise table.error(f"{column} has no target here; fill it in", int(np.isnan(values).argmax()))
    position = np.arange(values.size, dtype=float)  # in steps
    if when:
        seconds = every_time(table, when, options)
        order = np.argsort(seconds, kind="stable")
        position, values = (seconds[order] - seconds.min()) / (3600 * step_hours), values[order]
        if (np.diff(position) == 0).any():
            row = order[np.diff(position).argmin() + 1]
            clock = not options.timezone and could_be_clock_change(seconds[row])
            raise table.error("this time occurs twice; delete one row" + ", or set {timezone}" * clock, row)
    if position[-1] < steps - 1 - 1e-6:
        raise table.error(f"its targets cover {int(position[-1]) + 1} of {steps} steps; add rows or lower steps")
    steps = int(position[-1] + 1e-6) + 1 if options.draw_hours else steps
    note = f"targets from {column}, " + (f"interpolated in time along {times[0]}" if times else "one row per step")
    unused = small_part_note(
        (steps + horizon) / (position[-1] + 1), f"Raise steps to {int(position[-1]) + 1} to use it all"
    )
    return np.interp(np.arange(steps + horizon), position, values), [note, *table.notes, *unused]
