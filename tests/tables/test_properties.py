"""Whatever a file holds, a reader gives usable numbers or raises InputError."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastbms import InputError
from fastbms.api.cells import load_log
from fastbms.settings import OcvOptions
from fastbms.tables.ocv_points import read_ocv_points
from tests.helpers import scenario

QUICK = settings(max_examples=120, derandomize=True, deadline=None, database=None)
WORDS = st.sampled_from(
    [
        *("", " ", "-", "0", "-1", "1e308", "1e-320", "9" * 30, "nan", "inf", "N/A", "#REF!", "3,7", "1.2.3", "50%"),
        *('"', "\0", "\ufeff", "\u00b2", "\u0663", "SOC", "OCV (mV)", "time", "kWh", "current_a", "voltage_v"),
        *("2024-03-05", "2024-02-30 00:00", "0001-01-01 00:00", "9999-12-31 23:59", "24:00", "2024-03-05T01:00+14:00"),
    ]
)
FIELDS = WORDS | st.floats().map(str) | st.integers(-100, 5000).map(str) | st.text(max_size=6)
SEPARATORS = st.sampled_from([",", ",", ",", ";", "\t", " ", "|"])


def read_ocv(path):
    points = read_ocv_points(path, OcvOptions())
    assert np.isfinite([points.soc, points.voltage]).all()
    assert (np.diff(points.soc) >= 0).all()


def read_load(path):
    study = scenario(steps=4, step_hours=1.0, reference={"kind": "profile", "file": path})
    assert np.isfinite(study.reference).all()


def read_log(path):
    log = load_log(path, {})
    assert np.isfinite([log.time_s, log.current_a]).all()
    assert not np.isinf(log.voltage_v).any()
    assert (np.diff(log.time_s) >= 0).all()


CLEAN = {
    read_ocv: [("SOC", "OCV"), *((row / 20, round(3.2 + 0.02 * row + 0.001 * row**2, 3)) for row in range(21))],
    read_load: [
        ("time", "load (kW)"),
        *((datetime(2024, 3, 5) + timedelta(hours=row), 1500.5 + 37 * (row * 5 % 11)) for row in range(30)),
    ],
    read_log: [
        ("time_s", "current_a", "voltage_v"),
        *((row, amps, round(3.9 + 0.03 * amps, 3)) for row, amps in enumerate([0, -2, -2, 1, -1, 0.5] * 10)),
    ],
}


@st.composite
def mutated(draw, clean):
    """Fields are replaced or lost, and rows lost, repeated or moved."""
    rows = [list(map(str, row)) for row in clean]
    for _ in range(draw(st.integers(1, 4))):
        at, other = draw(st.integers(0, len(rows) - 1)), draw(st.integers(0, len(rows) - 1))
        column = draw(st.integers(0, len(clean[0]) - 1))
        match draw(st.sampled_from(["field", "field", "fields", "column", "cut", "repeat", "swap"])):
            case "field":
                rows[at][column : column + 1] = [draw(FIELDS)]
            case "fields":
                rows[at][column:] = draw(st.lists(FIELDS, max_size=3))
            case "column":
                field = draw(FIELDS)
                rows[at:] = [[*row[:column], field, *row[column + 1 :]] for row in rows[at:]]
            case "cut":
                del rows[at + 1 : other + 1]
            case "repeat":
                rows[at:at] = [row.copy() for row in rows[other:]]
            case "swap":
                rows[at], rows[other] = rows[other], rows[at]
    return rows


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("generated") / "table.csv"


def reads(reader, path, rows, separator=",", encoding="utf-8"):
    path.write_bytes("\n".join(separator.join(map(str, row)) for row in rows).encode(encoding, "replace"))
    try:
        reader(path)
    except InputError:
        return False
    return True


@pytest.mark.parametrize("reader", CLEAN)
def test_the_clean_table_is_read(path, reader):
    assert reads(reader, path, CLEAN[reader])


@pytest.mark.parametrize("reader", CLEAN)
@QUICK
@given(data=st.data(), separator=SEPARATORS, encoding=st.sampled_from(["utf-8", "utf-16", "cp1252"]))
def test_a_damaged_table_is_read_or_refused(path, reader, data, separator, encoding):
    reads(reader, path, data.draw(mutated(CLEAN[reader])), separator, encoding)


@pytest.mark.parametrize("reader", CLEAN)
@settings(QUICK, max_examples=60)
@given(rows=st.lists(st.lists(FIELDS, min_size=1, max_size=3), max_size=12), headed=st.booleans(), separator=SEPARATORS)
def test_any_text_is_read_or_refused(path, reader, rows, headed, separator):
    reads(reader, path, CLEAN[reader][:headed] + rows, separator)
