"""Array type names. Kernels keep trials on the last axis, so that their inner loops run across trials."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
