"""Reads an OCV table: which columns, in which units, and whether it is an OCV curve at all."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbms.arrays import Floats
from fastbms.battery.fitting import noise_level
from fastbms.settings import OcvOptions
from fastbms.tables.branches import Groups, differ, groupings
from fastbms.tables.table import Column, Table, listed, read_table

_SOC = r"\bsoc|soc\b|state ?of ?charge|ladezustand|etat de charge|état de charge"
_DOD = r"\bdod\b|depth ?of ?discharge"
_AMP_HOURS = r"\bm?a ?h\b|capacity|kapazit"
_OCV = r"ocv|\b[uve] ?oc\b|open ?circuit|ruhespannung|leerlauf"
_VOLTAGE = r"volt|spannung|tensi[oó]n|potential|\bm?v\b|\bu\b"
_NOT_OCV = r"hyst|\bstd|\bsigma|\berr|uncert|slope|\bd(v|ocv|u)\b|\bd(soc|t)\b"
_DISCHARGE, _CHARGE = r"disch|\bdis\b|dchg|entlad|décharge", r"\bcharg|\bchg\b|\blade"
_FEWEST_POINTS = 3


class OcvPoints(NamedTuple):
    soc: Floats  # rising, as a fraction
    voltage: Floats  # V
    notes: list[str]  # how the file was read
    remarks: list[str]  # those of them that a run should repeat


def _not_ocv(table: Table, reason: str) -> Exception:
    return table.error(f"this is not an OCV curve: {reason}")


def _looks_like_voltage(table: Table, column: Column) -> bool:
    values = table.numbers(column, comma_is_decimal=True)
    return bool(np.nanmin(values) > 0.3 * np.nanmax(values) > 0 and np.nanmin(values) < np.nanmax(values))


def _voltage_columns(table: Table, options: OcvOptions, soc_named: list[Column]) -> list[Column]:
    """One column, or a charge and a discharge column to average."""
    if options.voltage_column is not None:
        return [table.pick(options.voltage_column, "voltage_column", unlikely=soc_named)]
    others = [column for column in table.numeric if column not in soc_named]
    plausible = [column for column in others if not column.matches(_NOT_OCV)]
    if others and not plausible:
        raise _not_ocv(table, f"by its header, {listed(others)} holds something else")
    found = [column for column in plausible if column.matches(_OCV)]
    found = found or [column for column in plausible if column.matches(_VOLTAGE) or column.unit in ("V", "mV")]
    found = found or [column for column in plausible if _looks_like_voltage(table, column)] or plausible
    if len(found) == 1:
        return found
    if not found:
        raise _not_ocv(table, "it has no column of voltages")
    discharge = [column for column in found if column.matches(_DISCHARGE)]
    charge = [column for column in found if column.matches(_CHARGE) and column not in discharge]
    if len(charge) == len(discharge) == 1 and options.branch:
        return {"charge": charge, "discharge": discharge, "mean": charge + discharge}[options.branch]
    also = ", or with {branch} (charge, discharge or mean)" if len(charge) == len(discharge) == 1 else ""
    raise table.error(f"several columns could be the OCV: {listed(found)}. Pick one with {{voltage_column}}{also}")


def _soc_column(table: Table, named: list[Column], voltage: Column) -> Column:
    """The one column of SOC that belongs to this column of voltages."""
    found = [column for column in named or table.numeric if column is not voltage]
    if not found:
        raise _not_ocv(table, "it has no column of SOC")
    if len(found) > 1:  # the one whose header shares most with the voltage's, as in "SOC 25C", "OCV 25C"
        shared = [len(set(column.words.split()) & set(voltage.words.split())) for column in found]
        found = [column for column, count in zip(found, shared, strict=True) if count == max(shared)]
    if len(found) > 1 and named:
        values = [table.numbers(column, comma_is_decimal=True) for column in found]
        if all(
            np.allclose(each / np.nanmax(each), values[0] / np.nanmax(values[0]), atol=1e-3, equal_nan=True)
            for each in values
        ):
            return found[0]
    if len(found) > 1:
        raise table.error(f"several columns could be the SOC: {listed(found)}. Pick one with {{soc_column}}")
    return found[0]


def _soc_unit(table: Table, column: Column, values: Floats, rising: bool) -> str:
    """From the header, the range, and whether the voltage rises with the column."""
    low, high = values.min(), values.max()
    named = column.matches(f"{_SOC}|{_DOD}|%") or column.unit == "%"
    if column.unit.endswith("Ah") or column.matches(r"\bm?a ?h\b") or (column.matches(_AMP_HOURS) and not named):
        return "ah-charged" if rising == (high > -low) else "ah-discharged"
    prefix = "dod-" if column.matches(_DOD) else ""
    if named and not rising and not prefix:
        raise _not_ocv(table, f"the voltage falls as {column} rises. For a depth of discharge, set {{soc_unit}}")
    if rising != bool(prefix):
        # Without a header, only a range that ends near 1 or 100 rules out amp-hours.
        if low >= -0.2 and (0 < high <= 1.2 if named else 0.85 <= high <= 1.05):
            return prefix + "fraction"
        if low >= -20 and (10 < high <= 120 if named else 85 <= high <= 105):
            return prefix + "percent"
    candidates = "ah-charged, percent or fraction" if rising else "ah-discharged, dod-percent or dod-fraction"
    trend = "rises" if rising else "falls"
    raise table.error(
        f"{column} runs from {low:g} to {high:g} while the voltage {trend}. Set {{soc_unit}} to {candidates}"
    )


def _as_fraction(values: Floats, unit: str) -> Floats:
    if unit.startswith("ah"):
        amount = np.abs(values) if values.max() <= 0 else values - min(values.min(), 0)
        fraction = amount / amount.max()
    else:
        fraction = values / 100 if unit.endswith("percent") else values
    return 1 - fraction if unit.startswith("dod") or unit == "ah-discharged" else fraction


def _voltage_unit(table: Table, column: Column, values: Floats) -> str:
    high = values.max()
    stated = column.unit or ("mV" if column.matches(r"\bmv\b|millivolt") else "V" if column.matches(r"\bv\b") else "")
    if (stated == "mV" and high > 20) or (not stated and 1000 < high < 5500):
        return "mV"
    if stated == "mV" and all(re.fullmatch(r"(\d[.,]\d{3}( ?mV)?)?", text) for text in column.texts):
        return "V"  # 3,200 mV was read as 3.2
    if stated != "mV" and high < (1000 if stated else 100):
        return "V"
    raise table.error(f"{column} reaches {high:g}, which leaves its unit open. Set {{voltage_unit}} to V or mV")


def _one_curve(
    table: Table, options: OcvOptions, ways: list[Groups], soc: Floats, voltage: Floats
) -> list[NDArray[np.intp]]:
    """The rows of one curve, or of two branches to average."""
    if options.where is not None:
        known = {key.replace(" ", "").lower(): rows for groups in ways[::-1] for key, rows in groups.items()}
        if (wanted := options.where.replace(" ", "").lower()) not in known:
            choices = ", ".join(repr(key) for groups in ways if 1 < len(groups) <= 12 for key in groups) or "none"
            raise table.error(f"{{where}} {options.where!r} matches no rows. Candidates: {choices}")
        return [known[wanted]]
    groups = next((groups for groups in ways if differ(groups, soc, voltage)), None)
    if groups is None:
        return [np.arange(soc.size)]
    groups = {key: rows for key, rows in groups.items() if np.ptp(soc[rows]) > 0.05 * np.ptp(soc)}  # without the rests
    if len(groups) == 2 and options.branch:
        lower, upper = sorted(
            groups.values(), key=lambda rows: np.interp(np.median(soc), *_sorted(soc[rows], voltage[rows]))
        )
        return {"charge": [upper], "discharge": [lower], "mean": [lower, upper]}[options.branch]
    also = ", or with {branch} (charge, discharge or mean) if they are branches" if len(groups) == 2 else ""
    raise table.error(f"it holds {len(groups)} curves: {', '.join(map(repr, groups))}. Pick one with {{where}}{also}")


def _sorted(soc: Floats, voltage: Floats) -> tuple[Floats, Floats]:
    order = np.lexsort((voltage, soc))
    return soc[order], voltage[order]


def _check_shape(table: Table, rows: NDArray[np.intp], soc: Floats, voltage: Floats) -> None:
    """Refuse points that no cell could have given, naming the row where one is to blame."""
    order = np.lexsort((voltage, soc))
    rows, soc, voltage = rows[order], soc[order], voltage[order]
    inside = np.unique(soc.clip(0, 1))
    if inside.size < _FEWEST_POINTS or np.ptp(inside) < 0.2 or soc[0] < -0.25 or soc[-1] > 1.25:
        raise _not_ocv(
            table,
            f"it has {inside.size} SOC values from {soc[0]:.3g} to {soc[-1]:.3g}. It needs {_FEWEST_POINTS} or more, "
            "across at least a fifth of 0 to 1; check {soc_unit}",
        )
    if voltage.max() < 0.2:
        raise _not_ocv(table, f"its voltages reach only {voltage.max() * 1e3:.3g} mV")
    fall = np.maximum.accumulate(voltage) - voltage
    if _trend(soc, voltage) < 0.5:
        raise _not_ocv(table, "its voltage does not rise with the SOC")
    if fall.max() > max(0.015 * np.median(voltage), 10 * noise_level(soc, voltage)):
        at = int(np.argmax(-np.diff(voltage)))
        raise table.error(
            f"the voltage falls from {voltage[at]:.4g} V here to {voltage[at + 1]:.4g} V on line "
            f"{table.lines[rows[at + 1]]} as the SOC rises; an OCV curve does not. Correct or delete the wrong row",
            rows[at],
        )
    dropped_out = voltage[0] < 0.2 * voltage[1] and voltage[1] > 1
    if dropped_out or voltage[-1] > 2 * voltage[-2] > 2:
        end = 0 if dropped_out else -1
        raise table.error(f"{voltage[end]:.4g} V is far from its neighbour. Correct or delete that row", rows[end])


def _trend(x: Floats, y: Floats) -> float:
    """Rank correlation."""
    ranks = [np.searchsorted(np.sort(values), values) for values in (x, y)]
    return float(np.corrcoef(np.array(ranks, float)).flat[1]) if np.ptp(x) and np.ptp(y) else 0.0


def _curves(
    table: Table, options: OcvOptions, soc_column: Column, voltage_column: Column, notes: list[str]
) -> list[tuple[Floats, Floats]]:
    """The SOC and voltage of the chosen curve in these columns, or of both branches for their mean."""
    charge = table.numbers(soc_column, comma_is_decimal=True)
    voltage = table.numbers(voltage_column, comma_is_decimal=True)
    rows = np.flatnonzero(~np.isnan(charge + voltage))
    if half_filled := np.count_nonzero(np.isnan(charge) != np.isnan(voltage)):
        table.notes.append(f"{half_filled} rows lack the SOC or the voltage and were left out")
    if rows.size < _FEWEST_POINTS:
        raise _not_ocv(table, f"it has {rows.size} complete rows and needs {_FEWEST_POINTS}")
    charge, voltage = charge[rows], voltage[rows]
    voltage_unit = options.voltage_unit or _voltage_unit(table, voltage_column, voltage)
    voltage /= 1000 if voltage_unit == "mV" else 1
    ways = list(groupings(table, [soc_column, voltage_column], rows, charge))
    curves = []
    for part in _one_curve(table, options, ways, charge, voltage):
        trend = _trend(charge[part], voltage[part])
        if abs(trend) < 0.5:
            raise _not_ocv(table, f"{voltage_column} neither rises nor falls steadily with {soc_column}")
        soc_unit = options.soc_unit or _soc_unit(table, soc_column, charge[part], trend > 0)
        soc = _as_fraction(charge[part], soc_unit)
        _check_shape(table, rows[part], soc, voltage[part])
        curves.append(_sorted(soc, voltage[part]))
        notes.append(
            f"SOC: {soc_column}, as {soc_unit}. Voltage: {voltage_column}, in {voltage_unit}. {part.size} rows"
        )
        if soc_unit.startswith("ah"):
            table.notes.append(f"the largest amount, {np.abs(charge[part]).max():g}, is taken as the whole capacity")
    return curves


def read_ocv_points(path: Path, options: OcvOptions) -> OcvPoints:
    """The points of one OCV curve, as SOC fractions and volts, with notes on how they were found."""
    table = read_table(path, options.sheet, options.decimal)
    if options.soc_column is None and options.voltage_column is None:  # such as the charge of a test that discharges
        zeros = [each for each in table.numeric if not np.nan_to_num(table.readings(each, True)[0]).any()]
        table.columns = [column for column in table.columns if column not in zeros]
    if options.soc_column is not None:
        named = [table.pick(options.soc_column, "soc_column")]
    else:
        unlike_voltage = [column for column in table.numeric if not column.matches(f"{_OCV}|{_NOT_OCV}|^volt")]
        named = [column for column in unlike_voltage if column.matches(_SOC)]
        named = named or [column for column in unlike_voltage if column.matches(f"{_DOD}|{_AMP_HOURS}")]
    if (
        not named
        and any(column.holds_dates for column in table.columns)
        and not any(column.matches(f"{_OCV}|{_VOLTAGE}") for column in table.numeric)
    ):
        raise _not_ocv(table, "it is a series over time, with no column named as an SOC or a voltage")
    notes = [table.description]
    curves = [
        curve
        for column in _voltage_columns(table, options, named)
        for curve in _curves(table, options, _soc_column(table, named, column), column, notes)
    ]
    soc, voltage = curves[0]
    if len(curves) > 1:
        soc = np.unique(np.concatenate([curve[0] for curve in curves]))
        soc = soc[(soc >= max(curve[0][0] for curve in curves)) & (soc <= min(curve[0][-1] for curve in curves))]
        if soc.size < _FEWEST_POINTS:
            raise table.error("its branches share too little SOC to be averaged. Set {branch} to one of them")
        voltage = np.mean([np.interp(soc, *curve) for curve in curves], axis=0)
        notes.append("the mean of the two branches")
    if soc[0] > 0.02 or soc[-1] < 0.98:
        table.notes.append(f"it covers SOC {soc[0]:.3g} to {soc[-1]:.3g}; straight lines continue it from there")
    return OcvPoints(soc, voltage, notes + table.notes, table.notes)
