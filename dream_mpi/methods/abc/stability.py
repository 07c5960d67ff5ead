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

LARGEST_CHANGE = 0.1  # a change of a mean or an sd up to this, in sds, counts as none
LARGEST_ERROR = 0.15  # with a larger standard error, the particles cannot show a change is small
ERRORS_ALLOWED = 2.5  # the standard errors of a change that are put down to chance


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
    points: Floats, offsets: Floats, distances: Floats, weights: Floats
) -> list[Change]:
    """Returns several estimates of the change of each parameter that varies.

    `offsets` are each particle's simulated minus the observed summaries, and have no columns if the
    run did not keep them.
    """
    offsets = offsets[:, np.isfinite(offsets).all(axis=0)]
    offsets = offsets[:, np.ptp(offsets, axis=0) > 0]
    effective, changes = effective_sample_size(weights), []
    with threadpool_limits(1):
        on_distance = (
            Regression(np.square(distances)[:, None], weights) if np.ptp(distances) else None
        )
        is_enough = effective >= PARTICLES_PER_SUMMARY * (1 + offsets.shape[1])
        on_summaries = Regression(offsets, weights) if offsets.size and is_enough else None
        for column in np.flatnonzero(np.ptp(points, axis=0)).tolist():
            deviations = points[:, column] - weights @ points[:, column]
            scores = deviations / math.sqrt(weights @ deviations**2)
            # Half of a variance's relative change is about that of the sd.
            for moment in (scores, scores**2 / 2):
                trend = on_distance.shift_to_zero(moment) if on_distance else (0.0, math.inf)
                changes.append(Change(column, *trend))
                if on_summaries is not None and np.ptp(moment):
                    left = on_summaries.share_left(moment) / (1 - offsets.shape[1] / effective)
                    changes.append(Change(column, max(1 - math.sqrt(left), 0.0), 0.0))
                    changes.append(Change(column, *on_summaries.shift_to_zero(moment)))
    return changes


class Regression:
    """Fits values of the particles to columns that vary among them, by weighted least squares."""

    def __init__(self, columns: Floats, weights: Floats) -> None:
        columns = columns / np.abs(columns).max(axis=0)
        self._weights, self._means = weights, weights @ columns
        self._centred, root = columns - self._means, np.sqrt(weights)
        self._to_slopes = np.linalg.pinv(root[:, None] * self._centred, rcond=1e-10) * root

    def _residuals(self, values: Floats) -> Floats:
        centred = values - self._weights @ values
        return np.asarray(centred - self._centred @ (self._to_slopes @ centred))

    def shift_to_zero(self, values: Floats) -> tuple[float, float]:
        """Returns how far the fit is from the mean where all columns are 0, and the error."""
        influence = self._means @ self._to_slopes
        error = np.linalg.norm(influence * self._residuals(values))
        return abs(float(influence @ values)), float(error)

    def share_left(self, values: Floats) -> float:
        """Returns the share of the variance that the fit does not explain."""
        variance = self._weights @ np.square(values - self._weights @ values)
        return float(self._weights @ np.square(self._residuals(values)) / variance)
