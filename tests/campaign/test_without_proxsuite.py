"""As on Windows, where a solver from qpsolvers takes ProxSuite's place."""

import json
import os

import numpy as np
import pytest

import fastbms
from fastbms.engine.policy import PreparedArm
from fastbms.engine.trials import whole_trials
from fastbms.qp import installed
from tests.helpers import ROOT, arrays_of, call, scenario


@pytest.fixture(params=["piqp", "daqp"])
def stand_in(request, monkeypatch):
    pytest.importorskip(request.param)
    monkeypatch.setattr(installed, "LABELS", {request.param: ""})
    installed.outside_package.cache_clear()
    yield
    installed.outside_package.cache_clear()


def test_it_solves_what_the_presolve_leaves(stand_in):
    study = scenario(estimators=[], steps=10)
    prepared = PreparedArm(study, "dual")
    prepared.design.solvers.presolve.rounds = prepared.design.solvers.presolve.attempts = 1
    found = whole_trials(prepared, 0, 30)
    assert found["counts/qp_other"] == 300 - found["counts/qp_presolved"] > 0
    np.testing.assert_allclose(found["trace/current"], arrays_of(study, "dual", 0, 30)["trace/current"], atol=1e-7)


def test_proxqp_cannot_be_asked_for(stand_in):
    with pytest.raises(fastbms.InputError, match="needs ProxSuite"):
        fastbms.run(scenario(solver="proxqp"))


def test_it_audits_and_the_result_says_so(cli, tmp_path):
    pytest.importorskip("piqp")
    (tmp_path / "proxsuite.py").write_text("raise ImportError")
    environment = os.environ | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}"}
    outcome = call("run", "--out", "x.h5", "--trials", 3, env=environment)
    line = "PIQP was the fallback solver and the auditor, in place of ProxSuite."
    assert line in outcome.stdout, outcome.stderr
    assert line in cli("summary", "x.h5").stdout
    (run,) = json.loads(cli("summary", "x.h5", "--json").stdout)["runs"]
    assert {"piqp", "proxsuite"} & run["versions"].keys() == {"piqp"}
    counts = run["arms"]["dual"]["counts"]
    assert (counts["qp_audited"], counts["qp_audit_disagreed"]) == (1, 0)
