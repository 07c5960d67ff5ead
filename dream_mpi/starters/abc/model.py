def simulate(x, rng):
    """Data like the observed. Draw all random numbers from `rng`."""
    centre, spread = x
    return rng.lognormal(centre, spread, size=100)
