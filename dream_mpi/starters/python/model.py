import numpy as np


def simulate(x, time):
    """Returns one value per row of the data. `x` holds the [parameters], in their order."""
    start, rate = x
    return start * np.exp(-rate * time)
