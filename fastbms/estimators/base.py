"""What every estimator holds."""

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.pack import Pack


def readings(current: Floats, voltage: Floats) -> tuple[Floats, Floats]:
    """As a kernel with fixed types needs them."""
    return np.ascontiguousarray(current, float), np.ascontiguousarray(voltage, float)


class BatchEstimator:
    """The belief about a batch of trials. `update` changes its arrays in place."""

    def __init__(self, pack: Pack, trials: int) -> None:
        self.pack = pack
        self.mean: Floats = np.repeat(pack.initial_soc[:, None], trials, axis=1)  # [cells, trials]
        self.variance: Floats = np.repeat(pack.initial_variance[:, None], trials, axis=1)
        self.covariance: Floats | None = None  # [cells, cells, trials], where it is not diagonal
        self.events: dict[str, Integers] = {}  # numerical trouble by name, counted per trial

    def update(self, current: Floats, voltage: Floats) -> None:
        """Take in I[k] and y[k+1], both [cells, trials]. A NaN reading is a missing one."""
        raise NotImplementedError

    def counter(self, name: str) -> Integers:
        return self.events.setdefault(name, np.zeros(self.mean.shape[1], np.int64))
