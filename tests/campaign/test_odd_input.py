"""Scenarios that Python itself has trouble with."""

import os
import sys
from pathlib import Path

import pytest

import fastbms

CELL = '[[cells]]\nocv = "li-ion"\n'


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (f"{CELL}[{'.'.join('a' * 900)}]", "nested more than 40 deep"),
        (f"{CELL}[sweep]\n'{'.'.join('a' * 2000)}' = [1]", "nested more than 40 deep"),
        (f"seed = {'[' * 2000}{']' * 2000}", "nested more than 40 deep"),
        (f"seed = {'9' * 5000}", "too many digits"),
        (f"{CELL}capacity_ah = 0x{'f' * 5000}", "cells.capacity_ah: this number has too many digits"),
    ],
    ids=["tables", "dotted", "lists", "decimal", "hexadecimal"],
)
def test_a_file_too_deep_or_too_long_gets_one_line(cli, text, reason):
    Path("odd.toml").write_text(text)
    (line,) = cli("sweep", "odd.toml", "--out", "runs", code=2).output.splitlines()
    assert reason in line


@pytest.mark.parametrize(
    ("assignment", "reason"),
    [(f"seed={'9' * 5000}", "too long"), ("a." * 2000 + "a=1", "nested"), ("arms.caf\udce9.probing=1", "UTF-8")],
    ids=["long", "deep", "latin-1"],
)
def test_so_does_such_an_option(cli, assignment, reason):
    assert reason in cli("run", "--out", "x.h5", "--set", assignment, code=2).output


@pytest.mark.skipif(sys.platform != "linux", reason="other systems keep file names in Unicode")
def test_a_scenario_whose_file_is_named_in_latin_1(tmp_path):
    (path := tmp_path / os.fsdecode(b"caf\xe9.toml")).write_text(f"trials = 2\nsteps = 2\n{CELL}")
    assert fastbms.run(path, path.with_suffix(".h5"), progress=False).scenario.name == "caf\u00e9"
