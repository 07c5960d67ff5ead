import numpy as np


def log_density(x, freedom):
    """Of a Student t with unit scales and all correlations 0.5, for each row of x."""
    d = x.shape[1]
    radius = 2 * (np.square(x).sum(axis=1) - x.sum(axis=1) ** 2 / (d + 1))
    return -(freedom + d) / 2 * np.log1p(radius / freedom)
