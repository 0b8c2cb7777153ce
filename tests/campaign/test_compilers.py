import os
import pickle
import subprocess
import sys

import fastbms
from fastbms.campaign import compilers
from fastbms.compiled.sharing import SHARING
from fastbms.protocols import Plugins

COUNTER = {"arms": {"own": {"feedback": "missing"}, "true": {"feedback": "truth"}}, "steps": 9, "warm_up_steps": 0}
WARM_UP = """
import pickle, sys
from fastbms.campaign.task import warm_up
from fastbms.engine.policy import PreparedArm
warm_up(PreparedArm(*pickle.loads(open(sys.argv[1], "rb").read())[1]), print)
"""


def test_a_spare_process_compiles_all_that_an_arm_needs_and_passes_over_own_code(tmp_path):
    scenario = fastbms.load_scenario("frequency-reserve", COUNTER | {"reference.draw_hours": None})
    (tmp_path / "arms").write_bytes(pickle.dumps([(scenario, "own"), (scenario, "true")]))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_OPT": "0"}
    with subprocess.Popen(
        [sys.executable, "-m", compilers.__name__, tmp_path], stdin=subprocess.PIPE, env=environment
    ) as spare:
        assert spare.wait(300) == 0
    assert len(list(tmp_path.glob("*/*.bin"))) > 10
    assert subprocess.check_output([sys.executable, "-c", WARM_UP, tmp_path / "arms"], env=environment) == b""


def test_a_kernel_has_one_claim_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(SHARING, "folder", tmp_path)
    with SHARING.claim(len, "int", wait=False) as first, SHARING.claim(len, "int", wait=False) as second:
        with SHARING.claim(len, "float", wait=False) as other:
            assert (first, second, other) == (True, False, True)
    with SHARING.claim(len, "int", wait=False) as later:
        assert later


def test_spares_start_only_where_there_is_something_to_compile_and_a_core_to_spare(monkeypatch):
    arms, started = [(fastbms.load_scenario("paper"), "linear")], []
    monkeypatch.setattr(compilers, "_start_spares", lambda arms, count, stack: started.append(count))
    compilers.warm_up_all(arms, Plugins(), lambda: 1, print)
    compilers.warm_up_all(arms, Plugins(), lambda: 64, print)
    assert started == []
    monkeypatch.setattr(compilers, "warm_up", lambda prepared, announce, begun: begun())
    for cores in (1, 2, 64):
        compilers.warm_up_all(arms, Plugins(), lambda cores=cores: cores, print)
    assert started == [1, 3]
