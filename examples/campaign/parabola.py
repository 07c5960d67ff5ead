"""The rival of the straight line."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def parabola(x: Floats, time: Floats) -> Floats:
    intercept, slope, curvature = x
    return intercept + slope * time + curvature * time**2
