"""The ball that a tolerance draws around an observation, in continuous or in whole numbers."""

from __future__ import annotations

import math

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.problem.abc.distances import Norm

SLACK = 1 + 1e-12  # so that rounding never decides about a point on the edge
MOST_SUMS = 2**22  # beyond this, a ball has as many points as it has volume


def log_volume(norm: Norm, radius: float, scales: Floats, is_discrete: bool) -> float:
    """Differences are divided by `scales`. If discrete, the log of the number of points."""
    if not radius:
        return 0.0
    reaches = np.floor(radius * SLACK * scales)
    if is_discrete and norm.power == math.inf:
        return float(np.log(2 * reaches + 1).sum())
    sums, counts = np.zeros(1), np.ones(1)
    for scale, reach in zip(scales, reaches, strict=True):
        if not is_discrete or len(sums) * (2 * reach + 1) > MOST_SUMS:
            return norm.log_volume(len(scales)) + float(np.log(radius * scales).sum())
        terms = np.abs(np.arange(-reach, reach + 1) / scale) ** norm.power
        sums, counts = (sums[:, None] + terms).ravel(), np.repeat(counts, len(terms))
        inside = sums <= (radius * SLACK) ** norm.power
        sums, which = np.unique(sums[inside], return_inverse=True)
        counts = np.bincount(which, counts[inside]).astype(np.float64)
    return math.log(counts.sum())


def draw_within(
    norm: Norm, radius: float, scales: Floats, is_discrete: bool, rng: np.random.Generator
) -> Floats:
    """One point, uniformly."""
    size, power = len(scales), norm.power
    # Rounding a point of a wider ball gives every whole point the same chance.
    wider = radius + is_discrete * float(norm(0.5 / scales[None])[0])
    while True:
        points = rng.uniform(-1, 1, (256, size))
        if power < math.inf:  # Barthe et al. 2005
            parts = rng.gamma(1 / power, size=points.shape)
            totals = parts.sum(axis=1, keepdims=True) + rng.exponential(size=(len(points), 1))
            points = np.sign(points) * (parts / totals) ** (1 / power)
        points = np.rint(wider * scales * points) if is_discrete else wider * scales * points
        for row in np.flatnonzero(norm(points / scales) <= radius * SLACK):
            return np.array(points[row])
