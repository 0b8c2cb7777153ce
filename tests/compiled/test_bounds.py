import os
import subprocess
import sys

from tests.helpers import ROOT


def test_no_kernel_reaches_outside_its_arrays(tmp_path):
    """Unoptimised, since compiling is nearly all of its time."""
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0", "PYTHONPATH": str(ROOT)}
    line = [sys.executable, "-m", "tests.compiled.with_bounds_checks"]
    outcome = subprocess.run(line, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stderr
