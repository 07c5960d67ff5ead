import numpy as np


def simulate(x, rng, size):
    """The g-and-k distribution, which has a quantile function but no density in closed form."""
    a, b, g, k = x
    z = rng.standard_normal(size)
    return a + b * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z * z) ** k * z
