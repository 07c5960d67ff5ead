import math


def density(x):
    """A sixth of the mass around -8, and the rest around 10."""
    near, far = (math.exp(-((x[0] - centre) ** 2) / 2) for centre in (-8, 10))
    return (near + 5 * far) / 6 / math.sqrt(2 * math.pi)
