"""Measures how much the sds owe to particles that have stayed far out through some moves.

Tempering leaves too many particles in a thin tail, such as a funnel's mouth, and few moves reach
them there. They hardly show in a rank correlation, and yet they can widen an sd by a third.
"""

from __future__ import annotations

import numpy as np

from dream_mpi.arrays import Floats

STREAM = "outliers"  # has a row with the widening and its parameter, if the last pass left too much
FAR_OUT = 0.01  # the share of the particles that count as outliers
MOST_WIDENING = 0.05


def widening(before: Floats, after: Floats) -> Floats:
    """Returns the share by which particles that stayed far out widen each parameter's sd.

    A particle has stayed if it was among the outermost, and is now among twice as many.
    """
    low, middle, high = np.quantile(before, (0.1, 0.5, 0.9), axis=0)
    spread = np.where(high > low, high - low, np.inf)
    scaled = (after - middle) / spread
    first, last = np.abs((before - middle) / spread).max(axis=1), np.abs(scaled).max(axis=1)
    stayed = (first > np.quantile(first, 1 - FAR_OUT)) & (last > np.quantile(last, 1 - 2 * FAR_OUT))
    without = scaled[~stayed].std(axis=0)
    return np.asarray(scaled.std(axis=0) / np.where(without > 0, without, np.inf) - 1)
