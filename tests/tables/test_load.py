from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest

from fastbms import InputError
from tests.helpers import run, scenario

KW = np.round(1500 + 700 * np.sin(np.arange(72.0)), 1)
HOURS = [datetime(2024, 3, 5) + timedelta(hours=hour) for hour in range(72)]


def rows(form, header="time,load (kW)", times=HOURS, values=KW):
    return "\n".join(
        [header, *(form.format(t=time, v=value, w=1000 * value) for time, value in zip(times, values, strict=True))]
    )


def loaded(tmp_path, text, steps=72, step_hours=1.0, kind="profile", **options):
    (tmp_path / "load.csv").write_text(text)
    return scenario(
        steps=steps, step_hours=step_hours, reference={"kind": kind, "file": tmp_path / "load.csv"} | options
    )


@pytest.mark.parametrize(
    "text",
    [
        rows("{t:%Y-%m-%dT%H:%M:%S}Z,{v}"),
        rows("{t:%Y/%m/%d %H:%M} +0100,{v}"),
        rows("{t:%d/%m/%Y %H:%M},{v}"),
        rows('{t:%m/%d/%y %I:%M %p},"{v:,}"'),
        rows("{t:%d-%b-%Y %H:%M:%S},{v}"),
        rows('"{t:%A, %B %d, %Y %I:%M %p}",{v}'),
        rows("{t:%d/%m/%Y;%H:%M};{v}", "Datum;Zeit;Leistung kW").replace(".", ",").replace("/", "."),
        rows("{w:.0f},21.5,{t}", "Power [W],temperature,time"),
        rows("{t},{v}", "time,kWh", HOURS[::-1], KW[::-1]),
        rows("{t},{v}", "time,MW", values=KW / 1000),
        rows("{t},{v}", times=[int(time.replace(tzinfo=UTC).timestamp()) for time in HOURS]),
        rows("{t:.8f},{v}", times=45356 + np.arange(72) / 24),
        rows("{t},{v}", "time (h),kW", range(72)),
        rows("{t},{v}", "hour ending,kW", [f"{time:%Y-%m-%d} {time.hour + 1}:00" for time in HOURS]),
        rows("{t},{v}") + f"\nTotal,{KW.sum()}",
    ],
)
def test_every_spelling_gives_the_same_load(tmp_path, text):
    np.testing.assert_allclose(loaded(tmp_path, text).load_kw, KW)


def test_a_workbook_with_real_dates(tmp_path):
    book = openpyxl.Workbook()
    for row in [("time", "kW"), *zip(HOURS, KW, strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "load.xlsx")
    np.testing.assert_allclose(scenario(reference={"kind": "profile", "file": tmp_path / "load.xlsx"}).load_kw, KW[:50])


def test_resampling_keeps_the_energy_and_the_window(tmp_path):
    text = rows("{t},{v}", "time,kWh", [HOURS[0] + timedelta(minutes=30 * index) for index in range(72)])
    np.testing.assert_allclose(
        loaded(tmp_path, text, 10, 2.0, start="2024-03-05 02:00").load_kw, KW[4:44].reshape(10, 4).sum(axis=1) / 2
    )
    np.testing.assert_allclose(loaded(tmp_path, text, 8, 0.25).load_kw, np.repeat(2 * KW[:4], 2))
    np.testing.assert_allclose(
        loaded(tmp_path, text, 2, 0.5, stamps="end", start="2024-03-05 00:00").load_kw, 2 * KW[1:3]
    )


@pytest.mark.parametrize("day", [datetime(2024, 3, 30, tzinfo=UTC), datetime(2024, 10, 26, tzinfo=UTC)])
def test_clock_changes(tmp_path, day):
    times = [(day + timedelta(hours=hour)).astimezone(ZoneInfo("Europe/Berlin")) for hour in range(72)]
    local = rows("{t:%Y-%m-%d %H:%M},{v}", times=times)
    for text, options in [
        (rows("{t},{v}", times=times), {}),
        (rows("{t:%F %R %Z},{v}", times=times), {}),
        (local, {"timezone": "Europe/Berlin"}),
    ]:
        np.testing.assert_allclose(loaded(tmp_path, text, **options).load_kw, KW)
    if day.month == 10:
        with pytest.raises(InputError, match=r"reference\.timezone"):
            loaded(tmp_path, local)
    else:
        assert "filled 1 short gaps" in " ".join(loaded(tmp_path, local).notes)


def test_short_gaps_are_filled_and_long_ones_in_the_window_refused(tmp_path):
    values = np.where((np.arange(72) >= 30) & (np.arange(72) < 36), np.nan, KW)
    text = rows("{t},{v}", times=HOURS[:5] + HOURS[6:], values=np.delete(values, 5))
    early = loaded(tmp_path, text, 30)
    assert early.load_kw[5] == pytest.approx((KW[4] + KW[6]) / 2)
    assert "2024-03-05 05:00 to 2024-03-05 06:00" in " ".join(early.notes)
    with pytest.raises(InputError, match=r"2024-03-06 06:00 to 2024-03-06 12:00 \(6 h\).*start to '2024-03-06 12:00'"):
        loaded(tmp_path, text, 33)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (rows("{t},{v}", "time,value"), "reference.unit"),
        (rows("{t},{v},{v}", "time,hall kW,office kW"), "'hall kW'.*'office kW'.*reference.column"),
        (rows("{t},{v}", "time,PV (kW)"), "no column of loads"),
        (rows("{t};{v:,.0f}", "time;kW"), "reference.decimal"),
        (rows("{t},{v}", times=HOURS[:60], values=KW[:60]), "does not cover"),
        (rows("{t},{v}").replace("2024-03-05 03", "2024-13-05 03"), "line 5"),
        ("time,kW\n01/02/2024,1\n02/01/2024,2\n", "reference.date_order"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, text)


def test_tables_of_targets(tmp_path):
    for text in ("1.5\n2.5\n4\n", "step;target\n1;1,5\n2;2,5\n3;4\n", "target\n1,5\n2,5\n4\n"):
        options = {"decimal": ","} if text.startswith("target") else {}
        assert loaded(tmp_path, text, 3, kind="table", **options).reference[:5].tolist() == [1.5, 2.5, 4, 4, 4]
    assert loaded(tmp_path, "hour,kWh\n0,1\n4,3\n", 5, kind="table").reference[:5].tolist() == [1, 1.5, 2, 2.5, 3]
    for text, message in [
        ("1\n2\n", "2 of 3 steps"),
        ("target\n1,5\n2,5\n4,0\n", "decimal"),
        ("1,5\n2,5\n4,2\n", "column"),
    ]:
        with pytest.raises(InputError, match=message):
            loaded(tmp_path, text, 3, kind="table")


@pytest.mark.parametrize(
    ("name", "options", "first"),
    [
        ("epri_site_hourly_kw_pv_column_first", {}, 401.9608554),
        ("lbnl_building_15min_kw_no_header", {"unit": "kW", "start": "2013-08-23", "max_gap_hours": 3}, None),
        ("uk_meter_hourly_kwh_tz_4weeks", {"unit": "kWh"}, 0.078),
    ],
)
def test_real_profiles_drive_a_full_run(shared, name, options, first):
    reference = {"kind": "profile", "file": shared / "data" / "load" / f"{name}.csv"} | options
    result = run("lfp-site", {"reference": reference}, trials=8)
    assert np.isfinite(result.values("dual", "peak_reduction_kw")).all()
    assert first is None or result.scenario.load_kw[0] == pytest.approx(first)
