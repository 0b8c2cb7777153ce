from pathlib import Path

import pytest
from click.testing import CliRunner

import fastbms
from fastbms.cli import main

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("needs the reference folder ../shared")
    return SHARED


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder, and checks its exit code."""
    monkeypatch.chdir(tmp_path)

    def invoke(*arguments, code=0):
        outcome = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert outcome.exit_code == code, outcome.output
        return outcome

    return invoke


@pytest.fixture(scope="session")
def paper_run():
    return fastbms.run("paper", workers=1, progress=False)
