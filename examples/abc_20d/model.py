def simulate(x, rng):
    """The means of 50 draws from each of ten narrow bivariate normals."""
    return rng.normal(x, 0.01, (50, 20)).mean(axis=0)
