"""Models written straight from their equations, sharing no code with the C core."""

import numpy as np
from scipy.signal import lfilter

HYMOD_BOUNDS = [(1, 500), (0.1, 2), (0.1, 0.99), (0, 0.1), (0.1, 0.99)]


def hymod_discharge(points, rain, evaporation):
    """In mm/d, for each row of Cmax, b, alpha, Rs and Rq."""
    cmax, b, alpha, slow_rate, quick_rate = points.T
    smax, soil = cmax / (b + 1), np.zeros(len(points))
    effective = np.empty((len(rain), len(points)))
    for day, (p, e) in enumerate(zip(rain, evaporation, strict=True)):
        height = cmax * (1 - np.maximum(1 - soil / smax, 0) ** (1 / (b + 1)))
        wetted = smax * (1 - (1 - np.minimum(height + p, cmax) / cmax) ** (b + 1))
        effective[day] = p - (wetted - soil)
        soil = np.maximum(0, wetted - e * wetted / smax)

    def reservoir(inflow, rate):
        return lfilter([rate], [1, rate - 1], inflow)

    return np.array(
        [
            reservoir(reservoir(reservoir(a * u, rq), rq), rq) + reservoir((1 - a) * u, rs)
            for u, a, rs, rq in zip(effective.T, alpha, slow_rate, quick_rate, strict=True)
        ]
    )
