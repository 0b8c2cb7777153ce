import json

import numpy as np
import openpyxl
import pytest

from fastbms import InputError
from fastbms.settings import OcvOptions
from fastbms.tables import rows as table_rows
from fastbms.tables.ocv_points import read_ocv_points
from tests.helpers import scenario

SOC = np.linspace(0, 1, 21)
VOLTS = np.round(3.2 + 0.5 * SOC + 0.4 * SOC**3, 3)


def table(header, row, soc=SOC, volts=VOLTS):
    return header + "".join(
        row.format(x=x, v=v, p=100 * x, mv=1000 * v, ah=2.5 * (1 - x), high=v + 0.02) + "\n"
        for x, v in zip(soc, volts, strict=True)
    )


CLEAN = table("SOC,OCV\n", "{x:.2f},{v}")
BRANCHES = CLEAN + table("", "{x:.2f},{high:.3f}", SOC[::-1], VOLTS[::-1])


def read(tmp_path, content, **options):
    (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_ocv_points(tmp_path / "t.csv", OcvOptions(**options))


@pytest.mark.parametrize(
    "content",
    [
        *(
            f"Zelle bei 25 \u00b0C\r\n{CLEAN}".encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")
        ),
        table(
            "\u0417\u0430\u0440\u044f\u0434;\u041d\u0430\u043f\u0440\u044f\u0436\u0435\u043d\u0438\u0435\n",
            "{x:.2f};{v}",
        ).encode("cp1251"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ",").replace("\n", "\r"),
        CLEAN.replace("\n", ",,\n\n"),
        "sep=|\n" + CLEAN.replace(",", "|"),
        "Cell 7, test 2\nTemperature,25\n# a comment\n" + CLEAN + "# more\nEnd of data\n",
        table("", "{x:.2f} {v}"),
        table("", "{v},{p:.0f}"),
        table("SOC [%]  OCV [V]\n", "{p:5.1f}   {v}"),
        table("SOC;U\n%;mV\n", "{p:.0f};{mv:.0f}"),
        table("SOC;OCV\n", "{p:.0f};{v:.3f}").replace(".", ","),
        table('"State of\ncharge","Voltage"\n', '"{p:.0f}%","{mv:,.0f} mV"'),
        table("id,OCV (V),note,T,SoC\n", "7,{v},ok,25.0,{p:.1f}", SOC[::-1], VOLTS[::-1]),
        table("Discharge capacity (Ah),Voltage (V)\n", "{ah},{v}"),
        table("DoD,OCV\n", "{x:.2f},{v}", 1 - SOC),
        table("SOC,OCV\n", "{x:.2f},{v}", np.roll(SOC, 7), np.roll(VOLTS, 7)),
    ],
)
def test_every_way_of_saving_gives_the_same_points(tmp_path, content):
    np.testing.assert_allclose(read(tmp_path, content)[:2], (SOC, VOLTS), atol=1e-12)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    for name, offset in (("cold", 0), ("warm", 0.1)):
        sheet = book.create_sheet(name)
        for row in [
            [],
            ["Title"],
            [None, "SOC", "OCV"],
            *([None, x, v + offset] for x, v in zip(SOC, VOLTS, strict=True)),
        ]:
            sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match=r"'cold', 'warm'.*sheet"):
        read_ocv_points(tmp_path / "t.xlsx", OcvOptions())
    np.testing.assert_allclose(read_ocv_points(tmp_path / "t.xlsx", OcvOptions(sheet="cold"))[:2], (SOC, VOLTS))


@pytest.mark.parametrize(
    ("content", "message", "options", "offset"),
    [
        (
            table("SOC,OCV 10C,OCV 25C\n", "{x:.2f},{v},{high:.3f}"),
            "'OCV 10C'.*'OCV 25C'.*voltage_column",
            {"voltage_column": "25C"},
            0.02,
        ),
        (table("SOC,V_charge,V_discharge\n", "{x:.2f},{high:.3f},{v}"), "branch", {"branch": "mean"}, 0.01),
        (table("SOC,OCV 10.5,OCV 25.5\n", "{x:.2f},{v},{high:.3f}"), "voltage_column", {"voltage_column": 25.5}, 0.02),
        (table("SOC,10,25\n", "{x:.2f},{v},{high:.3f}"), "voltage_column", {"voltage_column": 25}, 0.02),
        (BRANCHES, "2 curves.*branch", {"branch": "discharge"}, 0),
        (table("SOC,OCV\n", "{x:.2f},{v}\n{x:.2f},{high:.3f}"), "2 curves", {"branch": "charge"}, 0.02),
        (
            table("T,SOC,OCV\n", "10,{x:.2f},{v}\n25.0,{x:.2f},{high:.3f}"),
            "'T=10', 'T=25'.*where",
            {"where": "T=25"},
            0.02,
        ),
        (table("", "{ah},{v}"), "soc_unit.*ah-discharged", {"soc_unit": "ah-discharged"}, 0),
        (table("SOC,OCV [V]\n", "{x:.2f},{mv:.0f}"), "voltage_unit", {"voltage_unit": "mV"}, 0),
    ],
)
def test_an_ambiguous_table_names_the_option_that_settles_it(tmp_path, content, message, options, offset):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
    np.testing.assert_allclose(read(tmp_path, content, **options)[:2], (SOC, VOLTS + offset), atol=1e-9)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        (b"\x89PNG\r\n\x1a\n\x00\x00" * 20, "not a text file|damaged"),
        (b"PK\x03\x04broken", "workbook"),
        (CLEAN.replace("3.5\n", "3.5x\n"), "line 12: '3.5x'"),
        (CLEAN.replace("0.00,", "#REF!,").replace("#REF!", "zero"), "line 2: 'zero'"),
        (CLEAN.replace("3.5\n", "35\n"), "line 12: the voltage falls"),
        (CLEAN.replace(".", ","), "cells where the table has 2"),
        (table("SOC,OCV\n", "{x:.2f},{v}", volts=VOLTS[::-1]), "falls as"),
        (table("SOC,U\n", "{x:.2f},{v}", volts=VOLTS / 200), "only"),
        (table("SOC,U\n", "{x:.2f},{v}", volts=3 + np.sin(40 * SOC) / 9), "not an OCV curve"),
    ],
)
def test_what_is_no_ocv_curve_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_the_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(table_rows, "LIMIT_MB", 2)
    with pytest.raises(InputError, match="limit of 2 MB"):
        read(tmp_path, b"0" * (table_rows.LIMIT_MB * 1_000_000 + 1))


def test_a_table_that_stops_short_goes_on_straight(cli, tmp_path):
    (tmp_path / "t.csv").write_text(table("SOC,OCV\n", "{p:.0f},{v}", SOC[2:-2], 3 + SOC[2:-2]))
    report = json.loads(cli("ocv", "t.csv", "--at", "0,1", "--json").output)
    np.testing.assert_allclose(report["voltage"], [3, 4], atol=1e-5)
    assert "covers SOC 0.1 to 0.9" in report["read_as"][-1]


@pytest.mark.parametrize(
    ("name", "options", "voltages"),
    [
        ("lfp_sony_us26650_simses", [], [3.23435, 3.29948, 3.33447]),
        ("lfp_sony_us26650_10k_rows_descending", [], [3.23072, 3.29939, 3.32484]),
        ("lfp_battgp_linear_approx_percent", [], [3.38476, 3.41527, 3.44579]),
        ("pybamm_ecm_example_hash_header", [], [3.57550, 3.69651, 3.93690]),
        ("nmc_samsung_4_temperatures_percent", ["--voltage-column", "278.15"], [3.56740, 3.67690, 3.90300]),
        ("nmc_samsung_4_temperatures_percent", ["--voltage-column", "5"], [3.56710, 3.67770, 3.90890]),
        ("nmc_samsung_4_temperatures_percent", ["--voltage-column", "298"], [3.56560, 3.67970, 3.91200]),
        ("nmc_samsung_4_temperatures_percent", ["--voltage-column", "OCV (T=308.15K)"], [3.56380, 3.68150, 3.91310]),
        ("sodium_ion_green_rock_ragged", [], [1.21300, 1.36425, 1.45034]),
        ("slide_cell_discharged_ah_no_header", ["--soc-unit", "ah-discharged"], [3.55467, 3.68141, 3.92554]),
    ],
)
def test_real_tables(cli, shared, name, options, voltages):
    path = shared / "data" / "ocv" / f"{name}.csv"
    if options:
        assert options[0] in cli("ocv", path, code=2).output
    np.testing.assert_allclose(
        json.loads(cli("ocv", path, "--at", "0.2,0.5,0.8", "--json", *options).output)["voltage"], voltages, atol=3e-3
    )


def test_real_files_of_other_things_are_refused(cli, shared):
    for path in [*shared.glob("data/ocv/NOT_OCV*"), *shared.glob("data/load/*")]:
        assert "not an OCV curve" in cli("ocv", path, code=2).output


def test_a_slow_test_whose_current_jitters_has_two_branches(tmp_path):
    random, soc = np.random.default_rng(0), np.linspace(0, 1, 300)
    charge = [f"{100 + random.normal(0, 0.3):.3f},{3.22 + x:.4f},{2000 * x:.1f}" for x in soc]
    rest = [f"{random.normal(0, 0.01):.3f},{4.21 - x / 100:.4f},2000" for x in soc[::30]]
    discharge = [f"{-100 + random.normal(0, 0.3):.3f},{4.18 - x:.4f},{2000 * x:.1f}" for x in soc]
    points = read(tmp_path, "\n".join(["I/mA,Ecell/V,Capacity/mA.h", *charge, *rest, *discharge]), branch="mean")
    np.testing.assert_allclose(points.voltage, 3.2 + points.soc, atol=2e-4)


@pytest.mark.filterwarnings("error")
def test_a_column_of_zeros_is_no_candidate(tmp_path):
    points = read(tmp_path, table("Voltage (V),Charge Capacity (Ah),Discharge Capacity (Ah)\n", "{v},0,{ah:.3f}"))
    np.testing.assert_allclose([points.soc, points.voltage], [SOC, VOLTS], atol=1e-9)


@pytest.mark.parametrize(("written", "name"), [("LFP", "lfp"), ("Li-Ion", "li-ion"), ("LiS", "li-s")])
def test_a_built_in_curve_may_be_spelled_in_any_case(written, name):
    found, expected = (scenario(cells=[{"ocv": each}]).curves[0] for each in (written, name))
    np.testing.assert_array_equal(found(SOC), expected(SOC))
