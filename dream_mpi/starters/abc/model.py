def simulate(x, rng):
    """Returns one simulated data set. Draw all random numbers from `rng`."""
    centre, spread = x
    return rng.lognormal(centre, spread, size=100)
