def simulate(x, rng):
    mu, sigma = x
    return rng.normal(mu, sigma, 1000)
