import numpy as np
import pytest

import fastbms
from fastbms.figures import draw

HERE = {"workers": 1, "progress": False}
SMALL = {"trials": 30, "steps": 8, "traces": 1}


def run(path, scenario="paper", **keys):
    return fastbms.run(scenario, out=path, overrides=SMALL | keys, **HERE)


def test_a_run_keeps_what_is_named_and_what_its_table_needs(tmp_path):
    whole, kept = run(tmp_path / "whole.h5"), run(tmp_path / "kept.h5", keep=["mhe_error", "feedback_max_error"])
    errors = {"feedback_rmse", "ekf_rmse", "ekf_coverage", "feedback_max_error", "ekf_max_error", "mhe_error"}
    assert set(kept.metrics("dual")) == {"cost", *errors}
    for name in kept.metrics("dual"):
        np.testing.assert_array_equal(kept.values("dual", name), whole.values("dual", name))
    tables = [each._repr_html_().partition("</table>") for each in (kept, whole)]
    assert tables[0][0] == tables[1][0] and "keep leaves some metrics out" in tables[0][2]
    assert kept.counts("dual") == whole.counts("dual")
    assert len(list(draw([kept.path], [], [], tmp_path / "figures", "png"))) >= 5


def test_it_can_be_given_more_trials(tmp_path):
    run(tmp_path / "a.h5", keep=[])
    grown, fresh = run(tmp_path / "a.h5", keep=[], trials=50), run(tmp_path / "b.h5", keep=[], trials=50)
    assert grown.path.read_bytes() == fresh.path.read_bytes()
    with pytest.raises(fastbms.InputError, match="keep"):
        run(tmp_path / "a.h5", keep=["cycles"], trials=60)


def test_no_warning_goes_with_the_metrics(tmp_path):
    arms = {"sure": {"assumes": {"noise.voltage_variance": 1e-8}}}
    assert "far surer" in run(tmp_path / "a.h5", keep=[], arms=arms)._repr_html_()


def test_an_unknown_name_is_refused_before_any_trial(tmp_path):
    with pytest.raises(fastbms.InputError, match="keep: no arm has 'cylces'; did you mean cycles"):
        run(tmp_path / "a.h5", keep=["cylces"])
    assert not list(tmp_path.iterdir())


def test_studies_of_a_metric_that_is_not_kept():
    keys = SMALL | {"keep": []}
    assert fastbms.sensitivity("paper", "dual", "cycles", overrides=keys | {"trials": 200}, **HERE)["status"] == "found"
    with pytest.raises(fastbms.InputError, match="keep leaves out cycles"):
        fastbms.run("paper", overrides=keys, require="cycles<3", share=0.9, **HERE)


def test_a_dropped_metric_is_refused_with_its_cause(tmp_path):
    result = run(tmp_path / "a.h5", keep=["ukf_max_error"], arms={"a": {"feedback": "ukf"}, "b": {}})
    with pytest.raises(fastbms.InputError, match="keep leaves out feedback_max_error of arm 'b'"):
        fastbms.check(result, "feedback_max_error<1", 0.5)
    assert fastbms.check(result, "feedback_max_error<1", 0.5, arm="a")["verdict"] == "met"
    for ask in (
        lambda: result.values("a", "cycles"),
        lambda: fastbms.plot(result, metrics=["cycles"]),
        lambda: fastbms.stress(result.scenario, metric="cycles", **HERE),
    ):
        with pytest.raises(fastbms.InputError, match="keep leaves out cycles"):
            ask()
    with pytest.raises(fastbms.InputError, match="did you mean cost"):
        fastbms.check(result, "cots<1", 0.5)


def test_runs_that_differ_only_in_keep_are_no_sweep(tmp_path):
    both = [run(tmp_path / "a.h5", keep=[]), run(tmp_path / "b.h5")]
    with pytest.raises(fastbms.InputError, match="differ in some key"):
        fastbms.plot(both, "sweep")
    panels = fastbms.plot(both, metrics=["cycles"]).axes
    assert [[text.get_text() for text in panel.texts] for panel in panels] == [["no values"], []]
