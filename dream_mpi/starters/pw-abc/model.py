import numpy as np


def step(x, state, dt, rng):
    """For each row of x, the count `dt` after `state`. Draw all random numbers from `rng`."""
    death, arrival = x.T
    survival = np.exp(-death * dt)
    return rng.binomial(state, survival) + rng.poisson(arrival / death * (1 - survival))
