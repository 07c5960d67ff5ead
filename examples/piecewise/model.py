import numpy as np


def inar(x, state, dt, rng):
    """For each row of x, the next count. It is the same as builtin = "inar"."""
    alpha, rate = 1 / (1 + np.exp(-x[:, 0])), np.exp(x[:, 1])
    return rng.binomial(state, alpha) + rng.poisson(rate)
