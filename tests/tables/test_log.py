import json

import numpy as np
import pytest

from fastbms import InputError
from fastbms.api.cells import load_log

ROWS = 9000  # more than the head that is read slowly
TIME = np.cumsum(np.random.default_rng(0).integers(1, 4, ROWS)).astype(float)
CURRENT = np.repeat(np.random.default_rng(1).integers(-2000, 1500, ROWS // 10), 10) / 1000
VOLTAGE = np.round(3.9 + 0.03 * CURRENT + 1e-5 * np.cumsum(CURRENT), 4)
CLEAN = np.column_stack([TIME, CURRENT, VOLTAGE])


def written(folder, rows=CLEAN, header="time_s,current_a,voltage_v", change=str, encoding="utf-8"):
    lines = [header, *(",".join(f"{value:.10g}" for value in row) for row in rows)]
    (folder / "log.csv").write_text(change("\n".join(lines) + "\n"), encoding)
    return folder / "log.csv"


@pytest.mark.parametrize(
    "saved",
    [
        {},
        {"rows": CLEAN * [1, -1, 1]},
        {"rows": CLEAN * [1 / 3600, 1000, 1000], "header": "Time (h),Current (mA),Voltage (mV)"},
        {"rows": CLEAN * [1, 1000, 1], "header": "Time (s),Current (M A),Voltage (V)"},
        {"rows": CLEAN[::-1]},
        {"rows": np.repeat(CLEAN, 2, axis=0)},
        {"rows": np.random.default_rng(2).permutation(CLEAN)},
        {"change": lambda text: text.replace(",", ";").replace(".", ",")},
        {"change": lambda text: text.replace(",", "\t").replace("\n", "\r\n"), "encoding": "utf-16"},
        {"change": lambda text: "Cell: 7\nOperator: none\n\n" + text + "\n\n"},
    ],
)
def test_a_log_as_people_save_it_reads_as_the_clean_one(tmp_path, saved):
    log = load_log(written(tmp_path, **saved), {})
    np.testing.assert_allclose(np.column_stack([log.time_s, log.current_a, log.voltage_v]), CLEAN, rtol=1e-8)


def test_a_sign_that_the_voltage_does_not_show_is_asked_for(tmp_path):
    path = written(tmp_path, np.column_stack([TIME, CURRENT, np.full(ROWS, 3.3)]))
    with pytest.raises(InputError, match="which sign"):
        load_log(path, {})
    np.testing.assert_array_equal(load_log(path, {"positive": "discharge"}).current_a, -CURRENT)


def test_a_given_sign_that_the_voltage_contradicts_gets_a_warning(tmp_path):
    assert load_log(written(tmp_path), {"positive": "discharge"}).notes[-1].startswith("warning: the voltage answers")


def test_a_clock_that_starts_again_is_refused(tmp_path):
    with pytest.raises(InputError, match="starts again"):
        load_log(written(tmp_path, np.column_stack([TIME % 5000, CURRENT, VOLTAGE])), {})


def test_a_bad_entry_late_in_the_file_names_its_line(tmp_path):
    path = written(tmp_path, change=lambda text: text + "99999,oops,3.7\n")
    with pytest.raises(InputError, match=f"line {ROWS + 2}"):
        load_log(path, {})


def test_real_exports_give_their_expected_values(shared, cli):
    folder = shared / "data/cyclers"
    expected = json.loads((folder / "expected.json").read_text())
    assert expected
    for name, values in expected.items():
        found = json.loads(cli("log", folder / name, "--json").stdout)
        assert {key: found[key] for key in values} == pytest.approx(values, rel=2e-3), name
