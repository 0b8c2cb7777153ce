"""The built-in estimators."""

from collections.abc import Callable

from fastbms.battery.pack import Pack
from fastbms.estimators import augmented, bayes, ekf, mhe, truth, ukf
from fastbms.estimators.base import BatchEstimator

ESTIMATORS: dict[str, Callable[[Pack, int], BatchEstimator]] = {
    "ekf": ekf.ekf,
    "ukf": ukf.ukf,
    "mhe": mhe.Mhe,
    "bayes": bayes.Bayes,
    "augmented": augmented.Augmented,
    "truth": truth.Truth,
}
