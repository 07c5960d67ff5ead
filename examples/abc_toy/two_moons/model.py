import numpy as np


def simulate(x, rng):
    angle = rng.uniform(-np.pi / 2, np.pi / 2, len(x))
    radius = rng.normal(0.1, 0.01, len(x))
    across, along = (x[:, 0] + x[:, 1]) / np.sqrt(2), (x[:, 1] - x[:, 0]) / np.sqrt(2)
    return np.column_stack(
        (radius * np.cos(angle) + 0.25 - np.abs(across), radius * np.sin(angle) + along)
    )
