import re

import numpy as np
import pytest
from pydantic import BaseModel

import fastbms
from fastbms import settings
from fastbms.scenario.loading import load_sweep
from fastbms.scenario.sources import BUILT_IN, BUILT_IN_FOLDER
from tests.helpers import ROOT, pack_of, scenario

PAPER = (BUILT_IN_FOLDER / "paper.toml").read_text()


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("trails=5", "trails: unknown key; did you mean trials"),
        ("cells.1.capacity=2", "cells.1.capacity: unknown key; did you mean capacity_ah"),
        ("cells.0.noise.proces_variance=1", "did you mean process_variance"),
        ("covariance_constraint=true", "belongs at arms.NAME.covariance_constraint"),
        ("reference.meen=1", "reference.meen: unknown key; did you mean mean"),
        ("reference.kind=sin", "did you mean sine"),
        ("steps=2.5", "steps: must be a whole number"),
        ("trials=true", "trials: must be a whole number"),
        ("noise.process_variance=nan", "noise.process_variance: must be a finite number"),
        ("noise.voltage_variance=0", "noise.voltage_variance: must be greater"),
        ("cells.0.ocv=[1, nan]", "cells.0.ocv: give a built-in name"),
        ("cells.0.ocv=lfpp", "neither a file nor a built-in curve"),
        ("cells.0.soc_max=0", "soc_min (0.0) must be below soc_max"),
        ("cells.0.current_min_a=0.2", "cells.0.current_min_a: must be less"),
        ("cells.7.count=1", "position from 0 to 2"),
        ("cells.*.count=9000", "the limit is 10,000"),
        ("cells.*.count=200", "ukf.form: a full covariance is limited"),
        ("horizon=100000", "horizon: must be less than or equal to 200"),
        ("steps=1000000", "traces: they would pass the limit"),
        ("warm_up_steps=50", "leaves none of the 50 steps"),
        ("ukf.kappa=-9", "ukf.kappa: must be above -9"),
        ("arms.dual.controller=duel", "arms.dual.controller: unknown name 'duel'; did you mean dual"),
        ("arms.dual.controller=os.system", "unknown name"),
        ("arms.linear.covariance_constraint=true", 'only controller = "dual"'),
        ("solver=nothing", "'nothing' is not installed"),
        ("trials", "KEY=VALUE"),
    ],
)
def test_bad_input_exits_2_before_any_work(cli, tmp_path, assignment, message):
    assert message in cli("run", "--out", "x.h5", "--set", assignment, code=2).output
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_scenario_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "s.toml").write_bytes(f"# 25 \u00b0C\n{PAPER}".replace("\n", "\r\n").encode(encoding))
    assert fastbms.load_scenario(tmp_path / "s.toml").to_dict() == scenario().to_dict()


def test_broken_toml_names_the_line(tmp_path):
    (tmp_path / "s.toml").write_text('[[cells]]\nocv = "C:\\Users\\cell.csv"')
    with pytest.raises(fastbms.InputError, match=r"line 2.*forward slashes"):
        fastbms.load_scenario(tmp_path / "s.toml")


def test_groups_override_the_shared_tables():
    pack = pack_of(scenario("uneven", {"cells[1].initial.soc": np.float64(0.9)}))
    assert pack.initial_soc.tolist() == [0.4, 0.4, 0.9, 0.7, 0.4]
    assert pack.cells.process_variance.tolist() == [0.01, 0.01, 0.004, 0.01, 0.01]


def test_changing_the_kind_of_reference_drops_the_old_keys():
    assert set(scenario("paper", {"reference.kind": "constant", "reference.value": 4}).reference) == {4}


def test_a_grid_covers_any_keys_and_an_override_fixes_one(tmp_path):
    (tmp_path / "s.toml").write_text(PAPER + 'cells.2.ocv = ["lfp", "nmc"]\n')
    points = load_sweep(tmp_path / "s.toml")
    assert [(point.settings.reference.mean, point.settings.cells[2].ocv) for point in points[:3]] == [
        (3, "lfp"),
        (3, "nmc"),
        (4, "lfp"),
    ]
    fixed = load_sweep(tmp_path / "s.toml", {"reference.mean": 2.5, 'sweep."horizon"': [3]})
    assert [point.point for point in fixed] == [{"cells.2.ocv": name, "horizon": 3} for name in ("lfp", "nmc")]
    assert len(load_sweep("paper", {"sweep.reference.mean": [1, 2]})) == 2


def test_every_point_is_validated_before_the_first_runs(cli, tmp_path):
    assert "at horizon = 0: horizon" in cli("sweep", "--out", "runs", "--set", "sweep={horizon=[3, 0]}", code=2).output
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("start", [[], *(["--from", name] for name in BUILT_IN)])
def test_init_writes_a_scenario_that_runs(cli, start):
    cli("init", *start)
    assert "0 failed trials" in cli("run", "scenario.toml", "--out", "x.h5", "--trials", 2).output
    assert "left alone" in cli("init", code=2).output


def test_every_key_is_documented():
    manual = "".join((ROOT / f"docs/{page}.md").read_text() for page in ("scenarios", "tables", "loads"))
    documented = set(re.findall(r"`(?:\w+\.)*(\w+)`", manual))
    tables = [
        each
        for each in vars(settings).values()
        if isinstance(each, type) and issubclass(each, BaseModel) and each is not BaseModel
    ]
    assert {key for table in tables for key in table.model_fields} - documented == set()


@pytest.mark.parametrize("spelling", ["lfp", "LFP"])
def test_a_cell_file_may_name_a_built_in_curve(tmp_path, spelling):
    (tmp_path / "cell.toml").write_text(f'ocv = "{spelling}"')
    assert fastbms.load_scenario({"cells": [{"cell": tmp_path / "cell.toml"}]}).curves[0](1.0) == pytest.approx(
        3.6, abs=0.01
    )
