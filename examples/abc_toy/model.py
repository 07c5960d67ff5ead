import numpy as np


def simulate(x, rng):
    """For each row: the mean of 100 normal draws, or as often just the first of them."""
    draws = rng.normal(x, 1, (len(x), 100))
    return np.where(rng.random(len(x)) < 0.5, draws.mean(axis=1), draws[:, 0])
