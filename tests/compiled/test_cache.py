import os
import platform
import shutil
import subprocess
import sys

import numba
import pytest

from fastbms.compiled import jit, sources
from tests.helpers import ROOT, call

SCRIPT = """
import numpy as np
from fastbms.plant.spread import log_normal as kernel
values = np.ones((1, 1))
kernel(np.array([0.5]), values)
print(round(values[0, 0], 6), "loaded" if kernel.stats.cache_hits else "compiled")
"""


def use_kernel(cache, **environment):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)} | environment
    outcome = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True)
    assert outcome.stdout.startswith("1.454991 "), outcome.stderr
    return outcome.stdout.split()[1]


def test_a_damaged_entry_is_compiled_again(tmp_path):
    assert use_kernel(tmp_path) == "compiled"
    (entry,) = tmp_path.rglob("*.bin")
    whole = entry.read_bytes()
    for damaged in (b"", whole[:2000] + bytes(len(whole) - 2000)):
        entry.write_bytes(damaged)
        assert use_kernel(tmp_path) == "compiled"
    assert use_kernel(tmp_path) == "loaded"


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names an x86 processor")
def test_processors_of_two_kinds_never_load_each_others_code(tmp_path):
    older = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": ""}
    assert (use_kernel(tmp_path), use_kernel(tmp_path, **older)) == ("compiled", "compiled")
    one, other = tmp_path.rglob("*.bin")
    assert use_kernel(tmp_path, **older) == "loaded"
    shutil.copy(one, tmp_path / "spare")
    other.replace(one)
    (tmp_path / "spare").replace(other)
    assert use_kernel(tmp_path, **older) == "compiled"


def test_code_compiled_under_another_setting_is_not_loaded(tmp_path):
    assert use_kernel(tmp_path, NUMBA_OPT="0") == "compiled"
    assert use_kernel(tmp_path) == "compiled"
    assert use_kernel(tmp_path, NUMBA_NUM_THREADS="1") == "loaded"


@pytest.mark.parametrize(
    "name", ["BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "DEBUGINFO_DEFAULT", "A_FUTURE_SETTING"]
)
def test_a_numba_setting_counts_unless_it_is_known_not_to(name, monkeypatch):
    before = jit._code_settings()
    monkeypatch.setattr(numba.config, name, 7, raising=False)
    assert jit._code_settings() != before


def test_switching_numba_off_is_named_in_one_line(tmp_path):
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    outcome = call("run", "--out", tmp_path / "x.h5", "--quiet", env=environment)
    assert outcome.returncode == 2
    assert outcome.stderr == "error: NUMBA_DISABLE_JIT is set, but fastbms's kernels only run compiled; unset it\n"
    assert call("summary", ROOT / "tests/data/format-1.h5", env=environment).returncode == 0


def test_an_edit_to_a_callee_changes_the_digest_of_its_callers(monkeypatch):
    def digests():
        files = ("qp/presolve.py", "estimators/ekf.py")
        return [sources.module_digest.__wrapped__(str(ROOT / "fastbms" / file)) for file in files]

    before, read = digests(), sources._source
    monkeypatch.setattr(sources, "_source", lambda path: read(path) + b"#" * (path.name == "chains.py"))
    assert [old == new for old, new in zip(before, digests(), strict=True)] == [False, True]


def test_a_new_folder_cannot_escape_the_digest_of_a_run(monkeypatch, tmp_path):
    monkeypatch.setattr(sources, "_PACKAGE", tmp_path)
    digests = [sources.kernel_digest.__wrapped__()]
    for folder in ("thermal/laws", "figures"):
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / "new.py").write_text("pass")
        digests.append(sources.kernel_digest.__wrapped__())
    assert digests[0] != digests[1] == digests[2]
