"""What each trial drew once, such as its capacities and its sensor's bias. The seed gives them, so none is stored."""

from collections.abc import Iterator, Sequence

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack
from fastbms.duty import DUTY
from fastbms.errors import InputError
from fastbms.mixture import noise_of
from fastbms.parts import Block, Part
from fastbms.plant import PLANT
from fastbms.records import WIDEST_BLOCK
from fastbms.scenario.scenario import Scenario
from fastbms.sensors import SENSORS


def draws_by_block(scenario: Scenario, start: int, stop: int) -> Iterator[dict[str, Floats]]:
    """[trials, values] by name, for a few trials at a time."""
    settings, pack = scenario.settings, Pack.build(scenario.settings, scenario.curves)
    of_duty = [kind for kind in DUTY if kind.draws is not Part.draws]
    kinds = [kind for kind in (*of_duty, *PLANT, *SENSORS) if kind.wanted(pack, scenario.duty)]
    for first in range(start, stop, WIDEST_BLOCK):
        last = min(first + WIDEST_BLOCK, stop)
        noise = noise_of(settings.seed, first, last, pack.size, scenario.mixture_of(first, last))
        block = Block(pack, scenario.duty, last - first, noise, ambient_c=scenario.ambient_c)
        parts = [kind(block) for kind in kinds]
        yield {name: values.T for part in parts for name, values in part.draws().items()}


def draws_of(scenario: Scenario, names: Sequence[str]) -> dict[str, Floats]:
    """Of all its trials. Without `names`, every draw."""
    found: dict[str, list[Floats]] = {}
    for drawn in draws_by_block(scenario, 0, scenario.settings.trials):
        for name in names or drawn:
            if name not in drawn:
                raise InputError(f"{scenario.name} draws no {name!r}; it draws {', '.join(drawn)}")
            found.setdefault(name, []).append(drawn[name].copy())
    return {name: np.concatenate(parts) for name, parts in found.items()}
