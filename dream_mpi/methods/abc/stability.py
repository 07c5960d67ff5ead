"""Judges whether an ABC posterior would still move if its tolerance fell further.

Once it has stopped moving, a particle's parameters no longer depend on where within the tolerance
its simulation fell. Regressions on the summaries and on the distance measure that dependence.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from dream_mpi.arrays import Floats
from dream_mpi.methods.abc.adjustment import PARTICLES_PER_SUMMARY
from dream_mpi.stats.weights import effective_sample_size

LARGEST_CHANGE = 0.1  # of a mean or an sd, in sds, that still counts as none
LARGEST_ERROR = 0.15  # of a change, beyond which the particles cannot show that it is small
ERRORS_ALLOWED = 2.5


class Change(NamedTuple):
    """Says how far one parameter's mean or sd would move at a tolerance of 0, in sds."""

    column: int
    size: float
    error: float

    @property
    def excess(self) -> float:
        """Gives the part of the change that is neither negligible nor explained by chance."""
        return self.size - LARGEST_CHANGE - ERRORS_ALLOWED * self.error


def expected_changes(
    points: Floats, summaries: Floats, distances: Floats, weights: Floats
) -> list[Change]:
    """Returns several estimates of the change of each parameter that varies.

    `summaries` has a row for each particle, and no columns if the run did not keep them.
    """
    changes = []
    with threadpool_limits(1):
        for column in np.flatnonzero(np.ptp(points, axis=0)).tolist():
            deviations = points[:, column] - weights @ points[:, column]
            scores = deviations / math.sqrt(weights @ deviations**2)
            # Half of a variance's relative change is about that of the sd.
            for moment in (scores, scores**2 / 2):
                changes.append(Change(column, *_trend_to_zero(moment, distances, weights)))
                explained = _share_explained(moment, summaries, weights)
                changes.append(Change(column, 1 - math.sqrt(1 - explained), 0.0))
    return changes


def _trend_to_zero(values: Floats, distances: Floats, weights: Floats) -> tuple[float, float]:
    """Returns how far a line in the squared distance is from the mean at 0, and the error."""
    if not np.ptp(distances):
        return 0.0, math.inf
    squares = np.square(distances / distances.max())
    mean = weights @ squares
    centred, values = squares - mean, values - weights @ values
    influence = weights * centred / (weights @ centred**2)
    slope = influence @ values
    error = np.linalg.norm(influence * (values - slope * centred))
    return float(abs(slope) * mean), float(error * mean)


def _share_explained(values: Floats, summaries: Floats, weights: Floats) -> float:
    """Returns the share of the variance that is linear in the summaries, less that of chance."""
    summaries = summaries[:, np.isfinite(summaries).all(axis=0)]
    summaries = summaries[:, np.ptp(summaries, axis=0) > 0]
    count, effective = summaries.shape[1], effective_sample_size(weights)
    if not count or effective < PARTICLES_PER_SUMMARY * (1 + count) or not np.ptp(values):
        return 0.0
    root = np.sqrt(weights)
    design = root[:, None] * (summaries - weights @ summaries) / summaries.std(axis=0)
    centred = root * (values - weights @ values)
    residuals = centred - design @ np.linalg.lstsq(design, centred, rcond=1e-10)[0]
    left = (residuals @ residuals) / (centred @ centred) / (1 - count / effective)
    return max(1 - float(left), 0.0)
