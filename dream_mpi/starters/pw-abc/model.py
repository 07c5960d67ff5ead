import numpy as np


def step(x, state, dt, rng):
    """Returns the count at a time `dt` after `state`, for each row of x.

    Draw all random numbers from `rng`.
    """
    death, arrival = x.T
    survival = np.exp(-death * dt)
    return rng.binomial(state, survival) + rng.poisson(arrival / death * (1 - survival))
