"""Perfect knowledge, as a yardstick."""

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack
from fastbms.estimators.base import BatchEstimator, EstimatorKind


class Truth(BatchEstimator):
    """Its mean is the plant's own array, once `watch` has been called."""

    def __init__(self, pack: Pack, trials: int) -> None:
        super().__init__(pack, trials)
        self.variance[:] = 0

    def watch(self, soc: Floats) -> None:
        self.mean = soc

    def update(self, current: Floats, voltage: Floats) -> None:
        """Readings add nothing to the true state."""


KIND = EstimatorKind(Truth, frozenset({"correlation"}), sees_truth=True)
