"""Made-up files in the shapes of real exports. Unless a test says otherwise, each holds the same three days."""

import itertools
import json
import re
import tomllib
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest

import fastbms
from fastbms import InputError
from tests.helpers import scenario

pytestmark = pytest.mark.filterwarnings("error")

HOUR = timedelta(hours=1)
TIMES = [datetime(2025, 1, 6) + HOUR * hour for hour in range(72)]
KW = np.round(np.tile([0.2] * 17 + [1.7] * 3 + [0.2] * 4, 3) + np.random.default_rng(0).uniform(0, 0.1, 72), 3)
COUNT = np.append(0, KW.cumsum())
NEW_YORK = ZoneInfo("America/New_York")


def rows(header, form, times=TIMES, values=KW):
    """t and e are the interval's start and end, and n is its hour from 1."""
    lines = (form.format(t=t, e=t + HOUR, n=t.hour + 1, v=v, half=v / 2) for t, v in zip(times, values, strict=True))
    return "\n".join([header, *lines]) + "\n"


def register(values, header="time,energy (kWh)", every=HOUR):
    return rows(header, "{t},{v:.3f}", [TIMES[0] + every * at for at in range(len(values))], values)


def by_day(slots, first="{:%Y-%m-%d}", header="Date (kWh)", after=""):
    days = [",".join([first.format(TIMES[at]), *map(str, KW[at : at + 24])]) + after for at in (0, 24, 48)]
    return "\n".join([",".join([header, *slots]), *days])


@pytest.fixture
def read(tmp_path):
    def read(text, steps=72, step_hours=1.0, **options):
        (tmp_path / "load.csv").write_text(text)
        reference = {"kind": "profile", "file": tmp_path / "load.csv"} | options
        return scenario(steps=steps, step_hours=step_hours, reference=reference)

    return read


SHAPES = {
    "span": rows("Time,Load [kW]", "{t:%d.%m.%Y %H:%M} - {e:%d.%m.%Y %H:%M},{v}"),
    "span with to": rows("period,kWh", "{t:%m/%d/%Y %I:%M %p} to {e:%m/%d/%Y %I:%M %p},{v}"),
    "ISO interval": rows("period,kWh", "{t:%Y-%m-%dT%H:%M}+01:00/{e:%Y-%m-%dT%H:%M}+01:00,{v}"),
    "span of clocks": rows("period;kWh", "{t:%Y-%m-%d %H:%M}-{e:%H:%M};{v}"),
    "span with a dash": rows("period;kWh", "{t:%d %b %Y %H:%M} \u2013 {e:%H:%M};{v}"),
    "negative offset": rows("time,kWh", "{t:%Y-%m-%d %H:%M}-05:00,{v}"),
    "date and span": rows("Date;Time;kWh", "{t:%d.%m.%Y};{t:%H:%M} - {e:%H:%M};{v}"),
    "date and hours": rows("Date,Hours,kWh", "{t:%d-%m-%Y},{t:%H} - {e:%H},{v}"),
    "hour ending": rows("Date,HE,kWh", "{t:%m/%d/%Y},{n},{v}"),
    "hour from 0": rows("Date,Hour,kWh", "{t:%Y-%m-%d},{t.hour},{v}"),
    "labelled hour": rows("Date,Period,kWh", "{t:%Y%m%d},H{n:02},{v}"),
    "calendar": rows("Year,Month,Day,Hour,kW", "{t.year},{t.month},{t.day},{n},{v}"),
    "calendar with no year": rows("Month,Day,Hour,Minute,kW", "{t.month},{t.day},{t.hour},0,{v}"),
    "clock as a number": rows("Date,Time,kW", "{t:%Y-%m-%d},{n}00,{v}"),
    "compact": rows("stamp,kW", "{t:%Y%m%d%H},{v}"),
    "no year": rows("Date/Time,Site [kW](Hourly)", " {t:%m/%d}  {n:02}:00:00,{v}"),
    "no year, in words": rows("time,kW", "{t:%b} {t.day} {t:%H:%M},{v}"),
    "24:00 in words": rows("time,kW", "{t:%d %b %Y} {n:02}:00,{v}"),
    "24:00 in ISO": rows("time,kW", "{t:%Y-%m-%d}T{n:02}:00:00Z,{v}"),
    "24:00 as its own 00:00": rows("Date,Time,kW", "{t:%Y-%m-%d},{e:%H:%M},{v}"),
    "24:00 as 23:59": rows("time,kWh", "{t:%Y-%m-%d} {n:02}:00,{v}").replace("24:00", "23:59"),
    "24:00 from Excel": rows("Date,Time,kW", "{t:%Y-%m-%d},{n:02}:00,{v}").replace("24:00", "01/01/1900 00:00"),
    "date once a day": re.sub(r"\n[\d-]+,(?!00)", "\n,", rows("Date,Time,kW", "{t:%Y-%m-%d},{t:%H:%M},{v}")),
    "start and end": rows("End,Start,kWh", "{e},{t},{v}"),
    "ends on its last minute": rows(
        "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST", "Electric,{t:%F},{t:%R},{t:%H}:59,{v},kWh,$0.1"
    ),
    "JavaScript": rows("time,kW", "{t:%a %b %d %Y %H:%M:%S} GMT+0200 (Eastern European Time),{v}"),
    "Unix date": rows("time,kW", "{t:%a %b %d %H:%M:%S} AEST {t:%Y},{v}"),
    "a zone of many meanings": rows("time,kW", "{t:%F %R} IST,{v}"),
    "German months": rows("Zeit;kW", "{t.day}. Januar 2025 {t:%H:%M} Uhr;{v}"),
    "unit in the title": "Meter 5 (rated 11 kW)\nAll values in kWh\n\n" + rows("time,value", "{t},{v}"),
    "unit in words": rows("time,Kilowatt hours", "{t},{v}"),
    "identifiers": rows("No,MPAN,time,Meter ID,value,unit", "{n},1200023305967,{t},77,{v},kWh"),
    "ruled": rows("time | kW\n-----+-----", "{t} | {v}") + "=====+=====\nTotal | 9\n",
    "subtotals": rows("time,kWh", "{t},{v}").replace("\n2025-01-07 00", "\nTotal 2025-01-06,9.3\n2025-01-07 00")
    + ",30\n",
    "tariffs by turns": rows("time,Register,kWh", "{t},{t:%p},{v}"),
    "a row per day": by_day([f"{hour:02}:00-{hour + 1:02}:00" for hour in range(24)]),
    "ends of hours across": by_day([f"{hour + 1}:00" for hour in range(24)] + ["Total"], after=",99.9"),
    "ends at 00:00 across": by_day([f"{(hour + 1) % 24:02}:00" for hour in range(24)]),
    "numbers across": by_day([str(hour + 1) for hour in range(24)], "123456789,{:%d/%m/%Y}", "Meter,Date (kWh)"),
    "names across": by_day([f"HE{hour + 1:02} kW" for hour in range(24)], header="Date"),
    "a column per day": "\n".join(
        [
            "kW,2025-01-06,2025-01-07,2025-01-08",
            *(f"{at:02}:00,{KW[at]},{KW[at + 24]},{KW[at + 48]}" for at in range(24)),
        ]
    ),
    "unit in a label": rows(
        "Read Value,Read Type,Date and End Time", "{v},Active Import Interval (kW),{e:%d-%m-%Y %R}"
    ),
    "unit under one column": rows("time,load\n,kWh", "{t},{v}"),
    "a total with a date": rows("time,kWh", "{t},{v}") + f"2025-01-06,{KW.sum():.2f}",
    "a stray from 1970": rows("time,kW\n1970-01-01 00:00:12,0", "{t},{v}"),
    "cut short": rows("time,kW", "{t},{v}") + "2025-01-0",
    "a time of revision": rows(
        "DATE,REVISED,START_TIME,END_TIME,KWH", "{t:%m/%d/%Y},{t:%m/%d/%Y} 07:12,{t:%R},{e:%R},{v}"
    ),
    "register of 16 bits": register(np.round(1000 * COUNT + 60_000) % 65_536, "time,Wh"),
    "register": register(5000 + COUNT),
    "register from zero": register(COUNT),
    "register that rolls over": register((99_990 + COUNT) % 100_000),
    "register that resets after midnight": register(np.append(0, KW.reshape(3, 24).cumsum(axis=1))),
    "register stamped at starts": register(KW.reshape(3, 24).cumsum(axis=1).ravel()),
    "register in Wh, newest first": rows(
        "time,Wh", "{t},{v:.0f}", [TIMES[-1] + HOUR, *TIMES[::-1]], 1e3 * COUNT[::-1] + 7e6
    ),
}
SHAPES["half hours"] = "\n".join(
    [
        "Date,Settlement Period,kW",
        *(f"{t:%F},{2 * t.hour + half},{v}" for t, v in zip(TIMES, KW, strict=True) for half in (1, 2)),
    ]
)


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_gives_the_three_days_at_their_own_times(read, shape):
    np.testing.assert_allclose(read(SHAPES[shape], start="2025-01-06 00:00").load_kw, KW, atol=1e-9)
    np.testing.assert_allclose(read(SHAPES[shape]).load_kw, KW, atol=1e-9)


def test_a_workbook_whose_days_end_at_24_00(tmp_path):
    for last in (timedelta(days=1), datetime(1900, 1, 1)):
        book = openpyxl.Workbook()
        book.active.append(("Date", "Time", "kW"))
        for moment, value in zip(TIMES, KW, strict=True):
            book.active.append((date(2025, 1, moment.day), time(moment.hour + 1) if moment.hour < 23 else last, value))
        book.save(tmp_path / "load.xlsx")
        reference = {"kind": "profile", "file": tmp_path / "load.xlsx", "start": "2025-01-06 00:00"}
        np.testing.assert_allclose(scenario(steps=72, reference=reference).load_kw, KW)


def local(first, zone):
    start = first.replace(tzinfo=zone).astimezone(UTC)
    return [(start + HOUR * hour).astimezone(zone) for hour in range(73)]


@pytest.mark.parametrize("first", [datetime(2024, 3, 9), datetime(2024, 11, 2)])
def test_every_way_to_write_a_clock_change(read, first):
    times, zone = local(first, NEW_YORK), {"timezone": "America/New_York"}
    counted = [sum(each.day == moment.day for each in times[: at + 1]) for at, moment in enumerate(times)]
    for header, stamps, options in [
        ("Hour ending", [f"{t:%F} {t.hour + 1:02}:00" for t in times], zone),
        ("Hour ending", [f"{t:%F %R}" for t in times[1:]], zone),
        ("Date,HE", [f"{t:%F},{t.hour + 1}" for t in times], zone),
        ("Date,Hour", [f"{t:%F},{n}" for t, n in zip(times, counted, strict=True)], zone),
        ("Date,Hour", [f"{t:%F},{n}" for t, n in zip(times, counted, strict=True)], {}),
        ("time", [f"{t:%F %R} - {e:%F %R}" for t, e in itertools.pairwise(times)], zone),
        ("time (EST/EDT)", [f"{t:%F %R} - {t:%F} {t.hour + 1:02}:00" for t in times], {}),
        ("time,Time Zone", [f"{t:%F %R,%Z}" for t in times], {}),
        ("start,end", [f"{t.isoformat()},{e.isoformat()}" for t, e in itertools.pairwise(times)], {}),
    ]:
        text = "\n".join([f"{header},kWh", *(f"{stamp},{value}" for stamp, value in zip(stamps, KW, strict=False))])
        np.testing.assert_allclose(read(text, **options).load_kw, KW, err_msg=stamps[0])
        later = read(text, 10, start=f"{times[55]:%F %R}", **options)
        np.testing.assert_allclose(later.load_kw, KW[55:65], err_msg=stamps[0])


def test_an_offset_after_gmt_is_east_of_greenwich(read):
    text = rows("time,kW", "{t:%a %b %d %Y %H:%M:%S} GMT+0100,{v}")
    np.testing.assert_allclose(read(text, 9, timezone="Europe/Berlin", start="2025-01-06 12:00").load_kw, KW[12:21])


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.floor(12_000 + COUNT), np.diff(np.floor(COUNT))),  # coarse
        (np.where(np.arange(73) == 30, 0, 900 + COUNT), KW),  # a reading of zero
        (np.where(np.arange(73) > 30, COUNT + 40, 9000 + COUNT), KW),  # another meter
        (np.append(KW.reshape(3, 24).cumsum(axis=1) - KW.reshape(3, 24), 0), KW),  # zero at each midnight
        (300 + np.append(0, (KW * (KW > 1)).cumsum()), KW * (KW > 1)),  # flat for hours
        (900 + np.append(0, (KW - 0.23).cumsum()), KW - 0.23),  # a net register
    ],
)
def test_a_register_never_passes_as_a_load(read, values, expected):
    study = read(register(values, "time,meter reading (kWh)"))
    np.testing.assert_allclose(study.load_kw, expected, atol=0.1)
    assert "register" in " ".join(study.notes)


def test_a_coarse_register_makes_no_false_peaks(read):
    count = np.interp(np.arange(72 * 12 + 1) / 12, np.arange(73), COUNT)
    study = read(register(np.floor(800 + count), every=HOUR / 12), 72 * 12, 1 / 12)
    assert study.load_kw.max() < 2.1
    assert study.load_kw.sum() / 12 == pytest.approx(np.floor(COUNT[-1]))
    assert any(note.startswith("warning") and "last digit is 1 kWh" in note for note in study.notes)


@pytest.mark.parametrize(
    "values", [KW, 4000 + KW, np.repeat([0.2, 1.7], 36), np.full(72, 0.4), np.tile(np.hanning(24), 3)]
)
def test_a_load_never_passes_as_a_register(read, values):
    np.testing.assert_allclose(read(rows("time,usage (kWh)", "{t},{v}", values=values)).load_kw, values)


def test_a_logger_of_changes_holds_each_value(read):
    changes = [(0, "200"), (0.2, "210"), (0.25, "200"), (5, "unavailable"), (5.5, "unknown"), (6, "200"), (17, "3000")]
    lines = [
        f"sensor.house,{state},{TIMES[0] + HOUR * hours:%FT%T.000Z}"
        for hours, state in [*changes, (20.5, "0"), (24, "1")]
    ]
    study = read("\n".join(["entity_id,state,last_changed", *lines]), 24, unit="W")
    np.testing.assert_allclose(study.load_kw, [0.2005] + [0.2] * 16 + [3, 3, 3, 1.5, 0, 0, 0])
    assert "2025-01-06 05:00 to 2025-01-06 06:00" in " ".join(study.notes)
    unnamed = "\n".join(["name,W,time", *lines])
    np.testing.assert_allclose(read(unnamed, 24).load_kw, study.load_kw)


STACKED = rows("time;Register;Volume;Unit", "{t};Offtake;{v};kWh\n{t};Injection;{half};kWh")


def test_sums_and_nets(read):
    np.testing.assert_allclose(read(STACKED, where="Register=Offtake", subtract="Register=Injection").load_kw, KW / 2)
    np.testing.assert_allclose(read(STACKED, where=["Register=Offtake", "Register=Injection"]).load_kw, 1.5 * KW)
    phases = rows("time,L1 (kW),L2 (kW),Export (kW)", "{t},{v},{v},-{half}")
    np.testing.assert_allclose(read(phases, column="L1+L2", subtract="Export").load_kw, 1.5 * KW)
    tariffs = re.sub(
        r"(\d\d[13579]?:00:00),([\d.]+),(AM|PM)",
        lambda m: f"{m[1]},{m[2]}," if m[3] == "AM" else f"{m[1]},,{m[2]}",
        rows("time,night kWh,day kWh", "{t},{v},{t:%p}"),
    )
    np.testing.assert_allclose(read(tariffs, column=["night", "day"]).load_kw, KW)
    counts = rows("time,1.8.1 (kWh),1.8.2 (kWh)", "{t},{v:.3f},{half:.4f}", [*TIMES, TIMES[-1] + HOUR], 700 + COUNT)
    np.testing.assert_allclose(read(counts, column=[2, 3]).load_kw, 1.5 * KW)
    idle = rows("time,T1 kWh,T2 kWh,Export kWh", "{t},{v:.3f},900,5", [*TIMES, TIMES[-1] + HOUR], 700 + COUNT)
    np.testing.assert_allclose(read(idle, column=[2, 3], subtract=4).load_kw, KW)


def test_an_empty_line_among_bare_values_is_a_gap(read):
    study = read("kW\n" + "\n".join("" if at == 5 else str(value) for at, value in enumerate(KW)), interval="1 h")
    np.testing.assert_allclose(np.delete(study.load_kw, 5), np.delete(KW, 5))


def advised(message):
    """The keys and values of the first piece of advice that gives a value."""
    key, value = r"\b(start|steps|where|column|interval)", r"('[^']*'|\[.*?\]|\d+)"
    found = re.search(rf"{key} to (?:the time between rows, such as )?{value}", message)
    return {found[1]: tomllib.loads(f"value = {found[2]}")["value"]}


LOST = np.where((np.arange(72) > 20) & (np.arange(72) < 30), np.nan, KW)


@pytest.mark.parametrize(
    ("text", "given", "expected"),
    [
        (STACKED, {}, KW),
        (rows("time,Register,kWh", "{t},Offtake {t:%p},{v}\n{t},Injection {t:%p},0"), {}, KW),
        (rows("time,unit,value", "{t},kWh,{v}\n{t},kVArh,{half}"), {}, KW),
        (rows("entity_id,kW,last_changed", "house,{v},{t}") + rows("", "car,1,{t:%F %H}:07").strip(), {}, KW),
        (rows("time,low (kWh),normal (kWh)", "{t},{half},{half}"), {}, KW),
        (rows("kW", "{v}"), {"steps": 18}, KW.reshape(18, 4).mean(axis=1)),
        (rows("time,kW", "{t},{v}", values=LOST), {"steps": 30}, KW[30:60]),
        (rows("time,kW", "{t:%F %H}:00:40,{v}", values=LOST), {"steps": 30, "start": "2025-01-06 05:00:40"}, KW[30:60]),
        (rows("time,kW", "{t},{v}", values=LOST), {"steps": 60}, KW[:21]),
        (rows("time,kW", "{t},{v}"), {"steps": 100}, KW),
        (rows("time,kW", "{t},{v}"), {"steps": 24, "start": "2031-01-01"}, KW[:24]),
    ],
)
def test_advice_works_when_followed(read, text, given, expected):
    with pytest.raises(InputError) as refusal:
        read(text, **given)
    np.testing.assert_allclose(read(text, **given | advised(str(refusal.value))).load_kw, expected)


@pytest.mark.parametrize(
    ("text", "options", "said", "unsaid"),
    [
        (rows("time,kW", "{t},{v}") + "2025-01-07 12:00:00,5\n", {}, "Delete one", "clock"),
        (STACKED, {}, "Register", "clock"),
        (
            rows("time,kW", "{t:%F %R},{v}", [datetime(2024, 11, 2) + HOUR * at for at in range(72)])
            + "2024-11-03 04:00,9",
            {"timezone": "UTC"},
            "Delete one",
            "timezone",
        ),
        (
            rows("time,kW", "{t:%F %R},{v}", [datetime(2024, 3, 30) + HOUR * at for at in range(72)]),
            {"timezone": "Europe/Berlin"},
            "remove reference.timezone",
            "set reference",
        ),
        (
            rows("time,kW", "{t:%d/%m/%Y %R},{v}").replace("07/01/2025 03", "07/31/2025 03"),
            {"date_order": "day-first"},
            "line 29",
            "Set reference",
        ),
        (rows("EAN,time,a (kWh),b (kWh)", "541448820044,{t},{v},{v}"), {}, "'a (kWh)'", "EAN"),
        (register(5000 + COUNT, "time,state"), {"unit": "W"}, "register", "clock"),
        (register(5000 + COUNT), {"unit": "kW"}, "register", "clock"),
        ("100,NEM12,202501070000,MDA1,Ret1\n200,6102000000,E1,1,E1,N1,01009,kWh,30,\n", {}, "NEM12", "column"),
        ('{"readings": [1, 2]}', {}, "JSON", "column"),
    ],
)
def test_a_refusal_names_its_own_cause(read, text, options, said, unsaid):
    with pytest.raises(InputError) as refusal:
        read(text, **options)
    assert said in str(refusal.value).partition("load.csv")[2]
    assert unsaid not in str(refusal.value).partition("load.csv")[2]


@pytest.mark.parametrize("bad", ["2025-01-08 12:00:00,ERR", "2025-01-08 1?:00:00,1", "2025-01-08 11:00:00,1e30"])
def test_a_bad_row_matters_only_near_the_window(read, bad):
    text = re.sub("2025-01-08 12:00:00,.*", bad, rows("time,kW", "{t},{v}"))
    study = read(text, 24)
    np.testing.assert_allclose(study.load_kw, KW[:24])
    assert "line 62" in " ".join(study.notes)
    with pytest.raises(InputError, match="line 62"):
        read(text)


@pytest.mark.parametrize("form", ["{t:%d.%m.%Y %H:%M};{v}", '"{t}","{v}"'])
def test_a_long_file_is_read_as_a_short_one(read, form):
    times, values = [TIMES[0] + HOUR * at / 60 for at in range(9000)], np.resize(KW, 9000).round(2)
    lines = rows("time;kW".replace(";", form[-4] if ";" in form else ","), form, times, values).splitlines()
    lines[5000:5000] = ["# the logger was restarted", lines[0], "", "-----"]
    np.testing.assert_allclose(read("\n".join(lines), 9000, 1 / 60).load_kw, values)
    lines[6000] = lines[6000].replace(";", ";x").replace(',"', ',"x')
    with pytest.raises(InputError, match="line 6001"):
        read("\n".join(lines), 9000, 1 / 60)


def test_the_load_command(cli, tmp_path):
    (tmp_path / "x.csv").write_text(STACKED)
    assert "--where to 'Register=Offtake'" in cli("load", tmp_path / "x.csv", code=2).stderr
    flags = ("--where", "Register=Offtake", "--subtract", "Register=Injection", "--plot", tmp_path / "x.png")
    facts = json.loads(cli("load", tmp_path / "x.csv", *flags, "--json").stdout)
    assert (facts["energy_kwh"], facts["peak_kw"], facts["end"]) == (
        pytest.approx(KW.sum() / 2),
        pytest.approx(KW.max() / 2),
        "2025-01-09 00:00",
    )
    assert (tmp_path / "x.png").exists()
    drawn = fastbms.plot_load(tmp_path / "x.csv", where="Register=Offtake").axes[0].lines[0]
    np.testing.assert_allclose(drawn.get_ydata()[::2], KW)


DAY = np.array([0.2] * 17 + [1.7] * 3 + [0.2] * 4)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        *((name, {}, DAY) for name in ("register_daily_reset", "yearless_stamps", "totals_row", "end_date_end_time")),
        ("day_per_row", {"unit": "kWh"}, DAY),
        ("end_date_end_time", {"time_column": 3, "stamps": "end"}, DAY),
        ("interval_stamps", {}, 1000 * DAY),
        ("unit_k_space_w", {}, 9.6 + 2 * DAY),
        ("hour_ending_fall_back", {"timezone": "America/New_York"}, np.arange(10, 35)),
        ("import_export_rows", {"where": "Register=Offtake"}, DAY),
        ("values_only", {"interval": "1 h"}, DAY),
        ("two_tariff_columns", {"column": [2, 3]}, DAY),
        ("ha_unavailable", {"unit": "W"}, DAY),
    ],
)
def test_the_shared_cases(shared, name, options, expected):
    reference = {"kind": "profile", "file": shared / "cases" / f"{name}.csv"} | options
    np.testing.assert_allclose(scenario(steps=expected.size, reference=reference).load_kw, expected)
