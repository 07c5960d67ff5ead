"""Compares the particles of exact moves with the weighted runs that came before them.

Particles can fail to enter a narrow tail, such as a funnel's neck, and show no sign of it. Weighted
runs may miss mass too, but what they have found is there.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Floats

TAIL = 0.02  # of the particles, on each side of each parameter
MOST_IN_TAIL = 0.06  # of the posterior, which allows for the chance in that quantile


class LostTail(NamedTuple):
    """Describes a tail that has far fewer particles than it should."""

    column: int
    is_upper: bool
    share: float  # of the posterior, by the weighted runs


def lost_tail(
    particles: Floats, log_z: float, points: Floats, log_weights: Floats
) -> LostTail | None:
    """Returns the tail that the particles lack most clearly, if there is one.

    `log_z` is their evidence. The runs at `points` have `log_weights`, or NaN where they have none.
    """
    if not np.any(log_weights > -np.inf):
        return None
    is_weighted = ~np.isnan(log_weights)
    points, logs = points[is_weighted], log_weights[is_weighted] - log_z
    # Truncation keeps one large weight from hiding the rest (Ionides 2008).
    weights = np.exp(np.minimum(logs, math.log(len(logs)) / 2)) / len(logs)
    weights /= max(weights.sum(), 1)  # they may cover only a part of the posterior
    low, high = np.quantile(particles, [TAIL, 1 - TAIL], axis=0)
    is_beyond = np.hstack((points < low, points > high))
    shares = weights @ is_beyond
    least = shares - 2 * np.sqrt(np.square(weights) @ is_beyond)
    if least.max() <= MOST_IN_TAIL:
        return None
    side, column = divmod(worst := int(least.argmax()), len(low))
    return LostTail(column, bool(side), float(shares[worst]))
