import numpy as np

DEPTHS = np.array([5, 10, 15])  # cm


def temperature(x, hour):
    """A daily wave that fades and lags with depth; a row for each hour, a column for each depth."""
    mean, amplitude, phase, damping_depth = x
    fading = DEPTHS / damping_depth
    angle = 2 * np.pi / 24 * (hour[:, None] - phase)
    return mean + amplitude * np.exp(-fading) * np.sin(angle - fading)
