import numpy as np
import pytest
from scipy import stats

import fastbms
from fastbms.duty.draws import count_starts, drawn_starts
from fastbms.noise import Noise
from tests.helpers import arrays_of, scenario
from tests.stores import TRUTH, of_pack, store, warnings_of, working_days, written

TWO_ARMS = {"a": TRUTH, "b": {"feedback": "ekf"}}


def test_a_drawn_trial_is_the_run_of_its_own_stretch(tmp_path):
    power = np.random.default_rng(0).normal(0, 60, 120).round(1)
    reference = {"kind": "power", "file": written(tmp_path / "p.csv", "kW", power)}
    drawn = store(reference | {"draw_hours": 12.0}, steps=24)
    together = arrays_of(drawn, "a", 0, 6)
    starts = drawn_starts(drawn.settings, drawn.clear, Noise(0, 0, 6, 1))
    assert len(set(starts)) > 2
    for trial, start in enumerate(starts):
        np.testing.assert_allclose(of_pack(together, "command")[trial], power[start : start + 24], atol=1e-9)
        alone = arrays_of(store(reference | {"start": f"{start} h"}, steps=24), "a", trial, trial + 1)
        np.testing.assert_allclose(together["trace/soc"][trial], alone["trace/soc"][0], atol=1e-9)


def test_starts_are_even_multiples_that_avoid_long_gaps(tmp_path):
    load = working_days(0, 10).astype(object)
    load[100:110] = ""
    reference = {"kind": "peak-shaving", "file": written(tmp_path / "l.csv", "kW", load), "draw_hours": 24.0}
    study = store(reference, steps=48)
    starts, counts = np.unique(drawn_starts(study.settings, study.clear, Noise(1, 0, 7000, 1)), return_counts=True)
    assert starts.tolist() == [0, 24, 48, 120, 144, 168, 192]
    assert stats.chisquare(counts).pvalue > 0.01
    assert count_starts(study.settings, study.clear) == (7, 4)
    assert "no trial is drawn across these gaps: 2025-01-17 04:00" in warnings_of(study)
    with pytest.raises(fastbms.InputError, match="no trial of 150 steps fits"):
        store(reference, steps=150)
    with pytest.raises(fastbms.InputError, match="no whole number of steps"):
        store(reference | {"draw_hours": 1.5})


def test_too_few_stretches_are_warned_of(tmp_path):
    reference = {"kind": "power", "file": written(tmp_path / "p.csv", "kW", [9, -9] * 240), "draw_hours": 24.0}
    assert "too few" not in warnings_of(store(reference, trials=20))
    assert "too few different stretches to support the intervals: 20," in warnings_of(store(reference, trials=500))


@pytest.mark.parametrize(
    ("reference", "trace", "step_s"),
    [
        ({"kind": "power", "file": "synthetic-home", "scale": 100.0}, "command", 3600),
        ({"kind": "peak-shaving", "file": "synthetic-site", "scale": 900.0}, "load_kw", 3600),
        ({"kind": "arbitrage", "file": "synthetic-prices"}, "price", 3600),
        ({"kind": "frequency", "file": "synthetic-frequency", "reserve_kw": 500.0}, "command", 300),
        ({"kind": "synthetic-profile"}, "target", 3600),
    ],
)
def test_a_made_up_duty_differs_by_trial_and_not_by_arm_or_batch(reference, trace, step_s):
    cell = {"count": 2, "energy": 500.0}
    study = store(reference | {"draw_hours": 24.0}, cell, TWO_ARMS, steps=60, step_s=step_s, defaults="physical")
    batch, other_arm, alone = arrays_of(study, "b", 0, 11), arrays_of(study, "a", 0, 11), arrays_of(study, "b", 9, 10)
    assert len({each.tobytes() for each in of_pack(batch, trace)}) == 11
    np.testing.assert_array_equal(of_pack(batch, trace), of_pack(other_arm, trace))
    for path in (path for path in alone if not path.startswith(("totals/", "counts/"))):
        np.testing.assert_array_equal(batch[path][9], alone[path][0], path)


def test_a_drawn_table_of_targets_is_followed(tmp_path):
    targets = np.repeat([3.0, 5.0, 7.0], 40)
    (tmp_path / "t.csv").write_text("target\n" + "\n".join(map(str, targets)))
    reference = {"kind": "table", "file": str(tmp_path / "t.csv"), "draw_hours": 40.0}
    arrays = arrays_of(scenario(reference=reference, steps=30, arms={"a": TRUTH}), "a", 0, 12)
    asked, stored = of_pack(arrays, "target")[:, -1], arrays["trace/soc"][:, 15:].sum(axis=2).mean(axis=1)
    assert set(asked) == {3, 5, 7}
    np.testing.assert_allclose(stored, asked, atol=0.5)


def test_a_result_replays_and_draws_a_trial_without_its_files(cli, tmp_path):
    load = working_days(3, 12)
    reference = {"kind": "peak-shaving", "file": written(tmp_path / "l.csv", "kW", load), "draw_hours": 48.0}
    arms = {"a": TRUTH, "b": TRUTH | {"forecast": {"file": written(tmp_path / "f.csv", "kW", 1.1 * load)}}}
    with pytest.warns(UserWarning, match="too few"):
        result = fastbms.run(
            store(reference, arms=arms, prices={"peak_per_kw": 9.0}), out="r.h5", workers=1, progress=False
        )
    for name in ("l.csv", "f.csv"):
        (tmp_path / name).unlink()
    text = cli("replay", "r.h5", "--trial", 2, "--out", "t.png").stdout
    assert "Identical" in text
    start = int(text.partition("which starts ")[2].partition(" h")[0])
    table = np.genfromtxt("t.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["load_kw"][:48], load[start : start + 48])
    header = cli("summary", "r.h5", "--markdown").stdout.splitlines()[0]
    assert header.startswith("| arm | net value") and "best possible (kW)" in header
    assert "too few different stretches" in cli("summary", "r.h5").stdout
    assert fastbms.plot(result, "load").axes[0].get_title("left").endswith("trial 0")
