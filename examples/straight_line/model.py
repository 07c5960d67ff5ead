"""A model of your own is a function of the parameter vector."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def line(x: Floats, time: Floats) -> Floats:
    """One simulated value for each row of the data. `time` comes from `data.inputs`."""
    intercept, slope = x
    return intercept + slope * time
