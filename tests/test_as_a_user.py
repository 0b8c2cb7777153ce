"""The manual's commands, the examples and an installed wheel."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient

import fastbms
from tests.helpers import ROOT, call


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def python(*arguments, **options):
    outcome = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=400, **options
    )
    assert outcome.returncode == 0, outcome.stderr
    return outcome.stdout


def test_the_tutorial_reaches_its_conclusion(cli, tmp_path):
    shutil.copytree(ROOT / "examples" / "tutorial", tmp_path, dirs_exist_ok=True)
    lines = [
        shlex.split(line, comments=True) for block in blocks("docs/tutorial.md", "sh") for line in block.splitlines()
    ]
    for line in lines:
        if line[0] == "fastbms":
            cli(*line[1:])
    result = fastbms.load_result("runs/site.h5")
    best = result.scenario.load_kw.max() - result.scenario.lowest_peak_kw
    assert 0.97 * best < result.values("ekf", "peak_reduction_kw").mean() < best
    assert abs(fastbms.compare(result, "dual", metric="peak_reduction_kw").percent.value) < 0.1
    assert fastbms.compare(result, "bayes", metric="peak_reduction_kw").change.low > 0
    assert (tmp_path / "figures" / "load.png").exists()


def test_the_python_page_runs(tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks("docs/python.md", "python")))
    assert "Estimate(value=-" in python("page.py", cwd=tmp_path)


@pytest.mark.parametrize(("example", "low", "high"), [("own_controller", -5, 5), ("own_estimator", -40, -10)])
def test_the_examples_run_on_dask(example, low, high, tmp_path):
    assert low < float(re.search(r"([-+][\d.]+)%", python(ROOT / "examples" / f"{example}.py", cwd=tmp_path))[1]) < high


def test_the_notebook_runs_and_shows_tables_and_figures(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "study.ipynb", as_version=4)
    NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [kind for cell in notebook.cells for each in cell.get("outputs", []) for kind in each.get("data", {})]
    assert (shown.count("text/html"), shown.count("image/png")) == (4, 3)


@pytest.mark.skipif(sys.platform == "win32", reason="Python cannot start there with so bare an environment")
def test_the_analysis_scripts(tmp_path):
    fastbms.sweep(
        "lfp-site",
        tmp_path,
        overrides={
            "trials": 3,
            "steps": 8,
            "cells.0.ageing": "lfp-naumann",
            "sweep.horizon": [2, 3],
            "sweep.seed": [0, 1],
        },
        progress=False,
    )
    for script in ROOT.glob("analysis/[!_]*.py"):
        python(script, *tmp_path.glob("*.h5"), cwd=tmp_path, env={"HOME": os.environ.get("HOME", "")})
    assert (
        len(list(tmp_path.glob("figures/*.png"))) == 9 + 4 * 3 + 4
    )  # modules for each arm, and probing for each point


@pytest.mark.skipif(sys.platform == "win32", reason="it names ProxSuite")
def test_bench_accounts_for_the_whole_step(cli):
    timing = json.loads(cli("bench", "--trials", 8, "--json").stdout)["dual"]
    assert {
        "noise",
        "plant",
        "ekf",
        "ukf",
        "mhe",
        "condensing",
        "presolve",
        "proxsuite",
        "metrics",
        "storing",
    } < timing["kernels_us"].keys()
    assert timing["qp"]["share_to_proxsuite"] == 0
    assert "linearisation (full up_vec)" in cli("bench", "--trials", 2, "--set", "initial.correlation=0.3").output


def test_bench_names_each_part_of_a_real_pack(cli):
    cell = {
        "ageing": "lfp-naumann",
        "self_discharge_per_month": 0.02,
        "current_noise_a": 0.1,
        "thermal_resistance_k_w": 1,
    }
    keys = [f"--set=cells.0.{key}={value}" for key, value in (cell | {"thermal_time_constant_s": 900}).items()]
    keys += ["--set=steps=20", '--set=faults=[{sensor="voltage", kind="dropout", per_day=1}]']
    timing = json.loads(cli("bench", "frequency-reserve", *keys, "--trials", 2, "--json").stdout)["coulomb"]
    parts = {"temperature", "ageing", "self-discharge", "faults", "current sensor", "duty", "dispatch", "coulomb"}
    assert parts < timing["kernels_us"].keys()


def test_help_loads_no_numerical_library():
    assert "sweep" in call("--help").stdout
    assert (
        python("-c", "import sys, fastbms.cli; print({'numpy', 'numba', 'pydantic'} & sys.modules.keys())") == "set()\n"
    )


@pytest.mark.skipif(sys.platform == "win32", reason="Python cannot start there with so bare an environment")
def test_a_wheel_runs_elsewhere_with_no_home_and_never_writes_to_itself(tmp_path):
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    site = tmp_path / "site"
    python("-m", "pip", "install", "--no-deps", "--no-index", "--target", site, *tmp_path.glob("*.whl"))
    before = sorted(site.rglob("*"))
    options = {"cwd": tmp_path, "env": {"HOME": "/dev/null/home", "TMPDIR": str(tmp_path), "PYTHONPATH": str(site)}}
    assert python("-c", "import fastbms; print(fastbms.__file__)", **options).startswith(str(site))
    small = ("--trials", 30, "--workers", 2, "--set", "estimators=[]")
    first, second = (call("run", "--out", name, *small, **options) for name in ("x.h5", "y.h5"))
    assert (first.returncode, first.stderr.count("Compiling"), second.stderr.count("Compiling")) == (0, 1, 0), (
        first.stderr
    )
    assert [call(*line, **options).returncode for line in (["plot", "x.h5"], ["init"])] == [0, 0]
    assert sorted(site.rglob("*")) == before


@pytest.mark.parametrize("script", ["script_for_0_1.py", "release-0.2/script.py"])
def test_a_script_for_an_earlier_release_still_runs(script, tmp_path):
    assert python(ROOT / "tests/data" / script, cwd=tmp_path).endswith("done\n")
