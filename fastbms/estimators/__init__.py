"""The built-in estimators."""

from fastbms.estimators import adaptive, augmented, bayes, coulomb, ekf, mhe, truth, ukf
from fastbms.estimators.base import EstimatorKind

ESTIMATORS: dict[str, EstimatorKind] = {
    "ekf": ekf.KIND,
    "ukf": ukf.KIND,
    "mhe": mhe.KIND,
    "bayes": bayes.KIND,
    "augmented": augmented.KIND,
    "adaptive": adaptive.KIND,
    "coulomb": coulomb.KIND,
    "truth": truth.KIND,
}
