import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import fastbms
from fastbms.cli import main
from fastbms.qp.installed import outside_package

SHARED = Path(__file__).resolve().parents[2] / "shared"
HAS_PROXSUITE = outside_package() == "proxsuite"

collect_ignore = [] if HAS_PROXSUITE else ["qp/test_solvers.py"]
if sys.platform == "win32":
    collect_ignore += [f"campaign/test_{name}.py" for name in ("batch_queue", "locks", "processes")]


def pytest_runtest_setup(item):
    if not HAS_PROXSUITE and "'proxqp'" in repr(getattr(getattr(item, "callspec", None), "params", "")):
        pytest.skip("needs ProxSuite")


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
