def simulate(x, rng, length=200):
    """For each row, a moving average with as many terms as the row has entries."""
    order = x.shape[1]
    noise = rng.standard_normal((len(x), order + length))
    lagged = (x[:, [j]] * noise[:, order - 1 - j : -1 - j] for j in range(order))
    return noise[:, order:] + sum(lagged)
