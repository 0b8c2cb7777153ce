"""Made-up exports with more in them than the load. Each holds the same day."""

import json
from datetime import datetime, timedelta

import numpy as np
import pytest

from fastbms import InputError
from fastbms.api.loads import survey
from fastbms.tables.load_columns import units_in
from tests.helpers import scenario

pytestmark = pytest.mark.filterwarnings("error")

DAY = np.array([0.2] * 17 + [1.7] * 3 + [0.2] * 4)


def day(header, form):
    """v is the load, which is the grid's at night and the sun's by day."""
    rows = [header]
    for hour, v in enumerate(DAY):
        night, sun = ("", v) if 9 < hour < 16 else (v, "")
        rows.append(form.format(t=datetime(2026, 6, 1) + timedelta(hours=hour), v=v, half=v / 2, night=night, sun=sun))
    return "\n".join(rows) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "load.csv").write_text(text, "utf-8")
        return survey(tmp_path / "load.csv", options, str)

    return read


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time,Powerwall (kW),Home (kW),Grid (kW)", "{t},1,{v},{half}"),
        ("time,Battery power (kW),Site (kW),SOC (%)", "{t},1,{v},50"),
        ("time,Battery power (kW),SOC (%)", "{t},{v},50"),
        ("time,Gas usage (kWh),Electricity (kWh)", "{t},3,{v}"),
        ("time,Self-consumption (kWh),Consumption (kWh)", "{t},{half},{v}"),
        ("time,Consumption from grid (kWh),Voltage (V)", "{t},{v},230"),
        ("time,Frequency,kW", "{t},50.01,{v}"),
        ("Datum;Direkt verbraucht;Verbrauch\n[TT.MM.JJJJ hh:mm];[kWh];[kWh]", "{t:%d.%m.%Y %R};{half};{v}"),
        ("Date (MM/DD/YYYY),Time,kWh", "{t:%m/%d/%Y},{t:%R},{v}"),
        ("stamp,Solar,Load\nlocal time,kWh,kWh", "{t},3,{v}"),
        ("stamp,Load\nEurope/Paris (+02:00),kWh", "{t},{v}"),
        ("Date,EnergyKWH", "{t},{v}"),
    ],
)
def test_the_load_is_found_among_other_columns(read, header, form):
    found = read(day(header, form))
    np.testing.assert_allclose(found.load.series.means, DAY)
    assert found.facts["start"].startswith("2026-06-01 00:00")


@pytest.mark.parametrize(
    ("header", "form", "addends"),
    [
        ("time,Grid power (kW),Casa (kW),Battery power (kW)", "{t},{half},{v},{half}", None),
        ("time,Eigenverbrauch (kWh),Netzbezug (kWh)", "{t},{half},{half}", None),
        ("time,Lämpö (kWh),Sähkö (kWh)", "{t},3,{v}", None),
        ("time,L1 kW,L2 kW,Total kW", "{t},{half},{half},{v}", [2, 3]),
        ("time,Kaasu kWh,T1 kWh,T2 kWh", "{t},3,{half},{half}", [3, 4]),
        ("time,PV to grid,Grid to consumers,PV to consumers\nUTC,kWh,kWh,kWh", "{t},{sun},{night},{sun}", [3, 4]),
    ],
)
def test_a_sum_is_offered_only_of_parts_of_the_load(read, header, form, addends):
    with pytest.raises(InputError, match="several columns") as refusal:
        read(day(header, form))
    assert str(refusal.value).endswith(str(addends) if addends else "a list to add up")
    if addends:
        np.testing.assert_allclose(read(day(header, form), column=addends).load.series.means, DAY)


def test_an_empty_cell_is_zero_only_in_a_file_that_writes_no_zeros(read):
    header = "time,Grid kWh,Solar kWh"
    assert read(day(header, "{t},{night},{sun}"), column=2).facts["gaps"] == 0
    assert read(day(header, "{t},{night},0{sun}"), column=2).facts["gaps"] == 1
    assert read(day(header, "{t},{night},1"), column=2).facts["gaps"] == 1


@pytest.mark.parametrize(
    ("first", "second", "where"),
    [
        ("Energy Received\ntime,kWh", "Energy Delivered\ntime,kWh", "block=Delivered"),
        ("Zähler 1: Einspeisung\ntime,kWh", "\nZähler 2: Bezug\ntime,kWh", "block=2 Bezug"),
        ("time,Export kWh", "time,Import kWh", "block=Import"),
    ],
)
def test_blocks_over_the_same_times_are_named(read, first, second, where):
    text = day(first, "{t},{half}") + day(second, "{t},{v}")
    with pytest.raises(InputError, match=f"where to '{where}'"):
        read(text, column=2)
    found = read(text, where=where, column=2)
    np.testing.assert_allclose(found.load.series.means, DAY)
    assert not found.facts["bad_rows"]


def test_blocks_with_no_titles_are_numbered_and_a_repeated_one_counts_once(read):
    text = day("time,kWh", "{t},{v}")
    np.testing.assert_allclose(read(text + day("", "{t},{half}"), where="block=1").load.series.means, DAY)
    np.testing.assert_allclose(read(text + text).load.series.means, DAY)


@pytest.mark.parametrize(
    ("name", "units"),
    [
        *((name, {"kWh"}) for name in ("UsageKwh", "usagekwh", "UsagekWh", "kWhDelivered", "VerbruikKWh")),
        *[("TotalWh", {"Wh"}), ("ActivePowerW", {"W"}), ("DemandMW", {"MW"}), ("demandkw", {"kW"})],
        *((name, set()) for name in ("PeakWh", "Backwash", "FLOW", "kWp", "PowermW", "NewWindow")),
    ],
)
def test_a_unit_that_is_glued_to_a_word(name, units):
    assert units_in(name) == units


@pytest.mark.parametrize("above", ["", "200,NMI0000001,E1,E1,E1,,1,KWH,30,\n", "my meter\n200;6102000000;E1;kWh;30\n"])
def test_nem12_is_named_without_its_first_record(read, above):
    with pytest.raises(InputError, match="NEM12"):
        read(above + "".join(f"300,2026060{at},{'0.1,' * 48}A,,,\n" for at in (1, 2, 3)))


def test_a_frequency_is_shown_and_never_taken_for_a_load(cli, tmp_path):
    (tmp_path / "f.txt").write_text(day("DATE;FREQUENCE;", "{t:%d/%m/%Y %T};50,0{t.hour:02};"))
    assert "frequency in Hz" in cli("load", "f.txt", code=2).stderr
    flags = ("load", "f.txt", "--date-order", "day-first", "--unit", "kW")
    facts = json.loads(cli(*flags, "--json").stdout)
    assert (facts["min_hz"], facts["peak_hz"]) == (50, 50.023)
    assert "Hzh" not in cli(*flags).stdout
    with pytest.raises(InputError, match="frequency in Hz"):
        scenario(reference={"kind": "profile", "file": tmp_path / "f.txt", "date_order": "day-first", "unit": "kW"})


@pytest.mark.parametrize(
    ("name", "options", "energy_kwh"),
    [
        *((name, {}, 9.3) for name in ("tesla_5min", "fronius_5min", "unit_glued_to_header")),
        ("tesla_daily", {}, 100),
        ("fronius_daily", {}, 50),
        ("victron_blank_is_zero", {"column": 4}, 9.8),
        ("two_blocks_same_times", {"where": "block=Delivered"}, 9.3),
    ],
)
def test_the_shared_cases(shared, name, options, energy_kwh):
    facts = survey(shared / "cases/meters" / f"{name}.csv", options, str).facts
    assert (facts["energy_kwh"], facts["gaps"]) == (pytest.approx(energy_kwh, rel=1e-3), 0)
