"""Made-up logs in the shapes of real exports. Unless a test says otherwise, each holds the same drive."""

from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

from fastbms import InputError
from fastbms.api.cells import load_log
from fastbms.tables.several_logs import read_each

pytestmark = pytest.mark.filterwarnings("error")

ROWS, STEP_ROWS = 4000, 700  # more than the head that is read slowly
TIME = 2.0 * np.arange(ROWS)
CURRENT = np.repeat(np.random.default_rng(1).integers(-600, 300, ROWS // 10), 10) / 100
NOISE = np.random.default_rng(2).normal(0, 0.001, ROWS)
VOLTAGE = np.round(4.0 + 0.02 * CURRENT + 1e-4 * np.cumsum(CURRENT) + NOISE, 4)
START = datetime(2026, 3, 2, 22, 10)  # midnight falls after the head


def clock(seconds):
    return f"{int(seconds) // 3600:02}:{int(seconds) // 60 % 60:02}:{int(seconds) % 60:02}"


def lines(form, current=CURRENT, voltage=VOLTAGE):
    """t is the time, d the date, n the step, s the step's own time, i the current and v the voltage."""
    for row, (t, i, v) in enumerate(zip(TIME, current, voltage, strict=True)):
        step, own = row // STEP_ROWS + 1, 2 * (row % STEP_ROWS + 1)
        derived = {"ms": 1e3 * t, "hours": t / 3600, "ma": 1e3 * i, "we": v + 0.1, "unix": 1.7e9 + t}
        derived |= {"own": clock(own), "total": clock(t), "ranged": f"{1e3 * i:.0f} mA" if abs(i) < 1 else f"{i}A"}
        derived["days"] = 46_083.9 + t / 86_400
        yield form.format(t=t, i=i, v=v, d=START + timedelta(seconds=t), n=step, s=own, **derived)


def text(header, form, **values):
    return "\n".join([header, *lines(form, **values)]) + "\n"


def nested(headers, step, form):
    return "\n".join(
        [headers, *(f"{step}\n{line}" if at % STEP_ROWS == 0 else line for at, line in enumerate(lines(form)))]
    )


def interleaved(header, form, other):
    return "\n".join([header, *(line for pair in zip(lines(form), lines(other), strict=True) for line in pair)])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "log.csv").write_text(content, "utf-8")
        return load_log(tmp_path / "log.csv", options)

    return read


def assert_is_the_drive(log):
    np.testing.assert_allclose(log.time_s - log.time_s[0], TIME, atol=1e-3)
    np.testing.assert_allclose(log.current_a, CURRENT, atol=1e-9)
    np.testing.assert_allclose(log.voltage_v, VOLTAGE, atol=1e-9)


PLAIN = "time_s,current_a,voltage_v", "{t},{i:.10g},{v}"
SHAPES = {
    "past midnight": text("Time,I (A),U (V)", "{d:%T},{i},{v}"),
    "past midnight, with PM": text("Time,I (A),U (V)", "{d:%I:%M:%S %p},{i},{v}"),
    "past midnight, newest first": "\n".join(["Time,I (A),U (V)", *list(lines("{d:%T},{i},{v}"))[::-1]]),
    "date and clock": text("Datum;Uhrzeit;Spannung [V];Strom [A]", "{d:%d.%m.%Y};{d:%T};{v};{i}"),
    "date and elapsed time": text("Date,Time,I (A),U (V)", "{d:%F},{total},{i},{v}"),
    "dates that agree": text("Date Time,Test Time (s),I (A),U (V)", "{d:%m/%d/%Y %T},{t},{i},{v}"),
    "a spreadsheet's days": text("Date Time,I (A),U (V)", "{days:.10f},{i},{v}"),
    "a row of units": text("time,current,voltage\nms,a,v", "{ms},{i},{v}"),
    "step time": text("Step_Index,Step_Time(s),Current(A),Voltage(V)", "{n},{s},{i},{v}"),
    "step time alone": text("U (V);I (A);Schrittzeit (s)", "{v};{i};{s}"),
    "step time called time": text("Step,Time,Current(A),Voltage(V)", "{n},{own},{i},{v}"),
    "nested": nested(
        "Cycle,Ah\n,Step,Step Time\n,,Total Time,Current(A),Voltage(V)", "1,3.7\n,1,Sim", ",,{total},{i},{v}"
    ),
    "nested, with step time": nested(
        "Cycle ID\tAh\n\tStep ID\tStep Time\tEnd Current(mA)\tEnd Voltage(V)\n"
        "\t\tTime(h:min:s.ms)\tVoltage(V)\tCurrent(mA)",
        "\t1\t00:23:20\t5\t3.9",
        "\t\t{own}.000\t{v}\t{ma:.0f}",
    ),
    "three electrodes": text("time/s\tEwe/V\tI/mA\tEce/V\tEwe-Ece/V", "{t}\t{we}\t{ma:.0f}\t0.1\t{v}"),
    "two electrodes' potentials": text("time/s\t<Ewe>/V\t<I>/mA\t<Ece>/mV", "{t}\t{we}\t{ma:.0f}\t100"),
    "a potential beside the cell's": text("t (s),Potential (V),I (A),Cell voltage (V)", "{t},{we},{i},{v}"),
    "units in entries": text("time,current,voltage", "{t} s,{i} A,{v} V"),
    "units in entries, with tabs": text("Temps\tTension\tCourant", "{ms} ms\t{v} V\t{ranged}").replace(".", ","),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_gives_the_drive_with_no_warning(read, shape):
    log = read(SHAPES[shape])
    assert_is_the_drive(log)
    assert not any(note.startswith("warning") for note in log.notes)


TWO_TESTS = "time_s,current_a,voltage_v,{}", "{t},{i},{v},A", "{t},0.25,3.1,B"


@pytest.mark.parametrize(
    ("content", "said", "options"),
    [
        (text("Date,Time (s),I (A),U (V)", "{d:%FT%R},{ms},{i},{v}"), "time_unit to ms", {"time_unit": "ms"}),
        (text("Unix,Time (s),I (A),U (V)", "{unix},{hours},{i},{v}"), "time_unit to h", {"time_unit": "h"}),
        (interleaved(TWO_TESTS[0].format("Channel"), *TWO_TESTS[1:]), "'Channel=A'", {"where": "Channel=A"}),
        (interleaved(TWO_TESTS[0].format("Platz"), *TWO_TESTS[1:]), "'Platz=A'", {"where": "platz=a"}),
        (
            text("Test_ID,time_s,I (A),U (V)", "7,{t},{i},{v}") + text("", "8,{t},{i},{we}"),
            "'Test_ID=7'",
            {"where": "1=7"},
        ),
    ],
    ids=["ms", "hours", "channels", "unnamed channels", "one test below another"],
)
def test_a_refusal_names_the_option_that_settles_it(read, content, said, options):
    with pytest.raises(InputError, match=said):
        read(content)
    log = read(content, **options)
    assert_is_the_drive(log)
    assert not log.doubts


def test_a_clock_that_falls_back_by_hours_is_not_sorted(read):
    with pytest.raises(InputError, match="starts again"):
        read(text("Time,I (A),U (V)", "{d:%I:%M:%S},{i},{v}").replace("\n12:", "\n01:"))


def test_parts_in_the_wrong_order_are_sorted(read):
    rows = list(lines(PLAIN[1]))
    assert_is_the_drive(read("\n".join([PLAIN[0], *rows[1005:], *rows[:1005]])))


def test_times_that_were_rounded_get_a_warning(read):
    assert "more digits" in read(text("Time,I (A),U (V)", "{d:%F %R},{i},{v}")).doubts[-1]


def test_a_flag_on_short_pulses_is_no_second_test(read):
    on = np.arange(ROWS) // 5 % 2
    log = read(text("t_s,i_a,u_v,relay", "{t},{i},{v},{i}", current=on, voltage=3.7 + 0.05 * on + NOISE))
    assert log.time_s.size == ROWS


@pytest.mark.parametrize("wrap", [65.536, 655.36, 6553.6, 4294967.296])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_current_that_wraps_is_mended_with_a_warning(read, wrap, sign):
    log = read(text(*PLAIN, current=sign * CURRENT % wrap))
    assert_is_the_drive(log)
    assert f"wraps at {wrap} A" in log.doubts[0]


def test_a_wrap_that_the_voltage_cannot_show_only_gets_a_warning(read):
    on = np.arange(ROWS) > 100
    log = read(text(*PLAIN, current=655.11 * on, voltage=4 - 0.01 * on - 1e-4 * TIME))
    assert "may wrap at 655.36 A" in log.doubts[0]


@pytest.mark.parametrize("level", [5.5, 60.0, 500.0])
def test_true_currents_near_a_wrap_are_kept(read, level):
    current = np.tile(np.repeat([0, 0.1 * level, 0, level], 10), ROWS // 40)
    log = read(text(*PLAIN, current=current, voltage=3.7 + 0.2 * current / level + NOISE))
    np.testing.assert_allclose(log.current_a, current)
    assert not log.doubts


@pytest.mark.parametrize("wrong", [{600: 655.35}, {0: -9999}, {ROWS - 1: 65.535}, {5: 327.67, 6: 327.67, 3500: 1e6}])
def test_a_current_that_the_voltage_does_not_answer_is_not_believed(read, wrong):
    current = CURRENT.copy()
    current[list(wrong)] = list(wrong.values())
    log = read(text(*PLAIN, current=current))
    np.testing.assert_allclose(log.current_a, np.delete(CURRENT, list(wrong)))
    assert f"line {min(wrong) + 2} is not believed" in log.doubts[0]


@pytest.mark.parametrize("late", [0, 1])
def test_a_lone_pulse_that_the_voltage_answers_is_believed(read, late):
    pulse = np.where(np.arange(ROWS) == 605, -40.0, 0.0)
    log = read(text(*PLAIN, current=CURRENT + pulse, voltage=VOLTAGE + 0.02 * np.roll(pulse, late)), positive="charge")
    assert log.current_a.min() < -30


def workbook(folder, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(folder / "log.xlsx")
    return folder / "log.xlsx"


HEADER = ["Time (s)", "Current (A)", "Voltage (V)"]
RECORDS = np.column_stack([TIME, CURRENT, VOLTAGE])[:300].tolist()


@pytest.mark.parametrize("zero", [START, timedelta(0), timedelta(hours=99, minutes=59, seconds=50)])
def test_a_workbook_keeps_parts_of_a_second(tmp_path, zero):
    rows = [[zero + timedelta(seconds=time / 40), *rest] for time, *rest in RECORDS]
    log = load_log(workbook(tmp_path, data=[["Time", *HEADER[1:]], *rows]), {})
    np.testing.assert_allclose(log.time_s - log.time_s[0], TIME[:300] / 40, atol=1e-6)


def test_a_test_that_goes_on_over_sheets_is_joined(tmp_path):
    sheets = {"a_1": [HEADER, *RECORDS[:150]], "a_2": [HEADER, *RECORDS[150:299]], "a_3": [HEADER, RECORDS[299]]}
    log = load_log(workbook(tmp_path, info=[["mass", 1], ["area", 2], ["cell", 3]], **sheets), {})
    np.testing.assert_allclose(log.time_s, TIME[:300])
    path = workbook(tmp_path, statistics=[[*HEADER, "Ah"], *RECORDS[::50]], **sheets)
    with pytest.raises(InputError, match="several sheets"):
        load_log(path, {})
    np.testing.assert_allclose(load_log(path, {"sheet": "a_"}).time_s, TIME[:300])


def test_two_tests_on_two_sheets_are_not_joined(tmp_path):
    path = workbook(tmp_path, one=[HEADER, *RECORDS], two=[HEADER, *RECORDS[:99]])
    with pytest.raises(InputError, match="'two' does not carry on"):
        load_log(path, {})
    assert load_log(path, {"sheet": "two"}).time_s.size == 99


@pytest.fixture
def two_cyclers(tmp_path):
    (tmp_path / "named.csv").write_text(text(*PLAIN))
    (tmp_path / "bare.csv").write_text(text("time_s,voltage_v,shunt", "{t},{v},{ma:.0f}"))
    return [tmp_path / "named.csv", tmp_path / "bare.csv"]


@pytest.mark.parametrize("column", ["shunt", 3])
def test_options_reach_only_the_file_that_they_are_for(two_cyclers, column):
    options = {"current_column": column, "current_unit": "mA"}
    for shared, per_file in [({}, {"bare.csv": options}), (options, {})]:
        for log in read_each(two_cyclers, shared, per_file, load_log).values():
            assert_is_the_drive(log)


def test_a_shared_unit_does_not_overrule_the_other_file(two_cyclers):
    logs = read_each(two_cyclers, {"current_unit": "mA"}, {"bare.csv": {"current_column": 3}}, load_log)
    for log in logs.values():
        assert_is_the_drive(log)


def test_fit_takes_options_for_one_file(cli, two_cyclers):
    fit = ("fit", *two_cyclers, "--ocv", "NMC", "--capacity-ah", 5, "--out", "cell.toml")
    assert "--for FILE" in cli(*fit, code=2).stderr
    assert "unit of column 3" in cli(*fit, "--for", "bare.csv", "current-column=shunt", code=2).stderr
    assert "none of the logs" in cli(*fit, "--for", "other.csv", "current-unit=mA", code=2).stderr


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((f"{name}.csv", {}) for name in ("clock_past_midnight", "nested_records", "step_time_only")),
        *((f"{name}.csv", {}) for name in ("unsigned_wrap", "one_wrapped_row")),
        ("continued_sheet.xlsx", {}),
        ("three_electrode.mpt", {}),
        ("ms_called_seconds.csv", {"time_unit": "ms"}),
        ("two_channels.csv", {"where": "Test_ID=1"}),
    ],
)
def test_the_shared_cases(shared, name, options):
    facts = load_log(shared / "cases/logs" / name, options).facts()
    assert (facts["duration_s"], round(facts["net_ah"], 2), facts["voltage_max_v"]) == (6025, -3.7, 4.1879)
