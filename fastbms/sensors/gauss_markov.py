"""An error that wanders about its mean, and forgets its past in a given time."""

import numpy as np

from fastbms.arrays import Floats
from fastbms.compiled.jit import inline


@inline
def wander(centre: float, kept: float, deviation: float, normals: Floats, values: Floats) -> None:
    """One step of a first-order Gauss-Markov process with this stationary mean and standard deviation."""
    fresh = deviation * np.sqrt(1.0 - kept**2)
    for lane in range(values.size):
        values[lane] = centre + kept * (values[lane] - centre) + fresh * normals[lane]
