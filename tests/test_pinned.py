import json

import pytest

import fastbms
from fastbms.protocols import Plugins
from fastbms.scenario.sources import BUILT_IN
from fastbms.studies.stages import metrics_by_arm
from tests import pinned


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_scenario_keeps_its_bits(name):
    expected, scenario = json.loads((pinned.FOLDER / f"{name}.json").read_text()), fastbms.load_scenario(name)
    if expected.pop("arithmetic") != pinned.arithmetic():
        pytest.skip("this machine rounds differently from the one that pinned the results")
    assert pinned.results(scenario) == expected
    foreseen = {f"{arm}/{each}" for arm, names in metrics_by_arm(scenario, Plugins()).items() for each in names}
    assert foreseen == expected.keys()
