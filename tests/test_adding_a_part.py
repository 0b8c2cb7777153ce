"""The walk-through of docs/development.md, in a copy of the package."""

import re
import shutil

import h5py
import numpy as np

from tests.helpers import ROOT, arrays_of, call, scenario


def test_an_effect_and_a_metric_are_each_one_file_and_one_line(tmp_path):
    shutil.copytree(ROOT / "fastbms", tmp_path / "fastbms", ignore=shutil.ignore_patterns("__pycache__"))
    for path, text in re.findall(r"```python\n# (\S+)\n(.*?)```", (ROOT / "docs/development.md").read_text(), re.S):
        (tmp_path / path).write_text(text)
    for folder, line, before in [
        ("plant", "leak.Leak", "charge.Charge"),
        ("metrics", "highest_soc.HighestSoc", "cycles.Cycles"),
    ]:
        listing = tmp_path / "fastbms" / folder / "__init__.py"
        text = listing.read_text().replace(before, f"{line}, {before}")
        listing.write_text(f"from fastbms.{folder} import {line.partition('.')[0]}\n{text}")

    keys = {"steps": 5, "cells.0.leak_a": 0.022, "initial.soc": 0.5, "initial.variance": 0, "estimators": []}
    settings = [each for key, value in keys.items() for each in ("--set", f"{key}={value}")]
    outcome = call("run", "--out", "x.h5", "--trials", 4, *settings, cwd=tmp_path)
    assert outcome.returncode == 0, outcome.stderr
    assert "highest_soc (%)" in call("summary", "x.h5", cwd=tmp_path).stdout

    with h5py.File(tmp_path / "x.h5") as file:
        soc, highest = file["arms/linear/trace/soc"][()], file["arms/linear/highest_soc"][()]
    np.testing.assert_array_equal(highest, soc.max(axis=(1, 2)))
    del keys["cells.0.leak_a"]
    lost = (arrays_of(scenario("paper", keys), "linear", 0, 4)["trace/soc"] - soc)[:, 1]
    np.testing.assert_allclose(lost[:, :3], 0.01, rtol=0.35)
    np.testing.assert_array_equal(lost[:, 3:], 0)  # the other parts' noise is as it was
