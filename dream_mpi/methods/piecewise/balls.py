"""Measures and samples the ball of a tolerance around an observation, continuous or discrete."""

from __future__ import annotations

import math

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.methods.abc.likelihood.distances import Norm

EDGE_SLACK = 1 + 1e-12  # so that rounding never decides about a point on the edge
MOST_SUMS = 2**22  # if counting a ball's points takes more sums than this, its volume is used


def log_volume(norm: Norm, radius: float, scales: Floats, matches: Floats | None) -> float:
    """Returns the log volume of a ball, for a norm of differences divided by `scales`.

    Around whole numbers, `matches` are the distances that were accepted. If all of them are those
    of whole numbers, the model is discrete too, and this is the log of the number of points.
    """
    if not radius:
        return 0.0
    continuous = norm.log_volume(len(scales)) + float((math.log(radius) + np.log(scales)).sum())
    distances, counts = np.zeros(1), np.ones(1)
    for scale, reach in zip(scales, np.floor(radius * EDGE_SLACK * scales), strict=True):
        if matches is None or len(distances) * (2 * reach + 1) > MOST_SUMS:
            return continuous
        steps = np.arange(-reach, reach + 1) / scale
        pairs = np.column_stack((np.repeat(distances, len(steps)), np.tile(steps, len(distances))))
        inside = (distances := norm(pairs)) <= radius * EDGE_SLACK
        distances, which = np.unique(distances[inside], return_inverse=True)
        counts = np.bincount(which, np.repeat(counts, len(steps))[inside]).astype(np.float64)
    assert matches is not None
    places = np.searchsorted(distances, matches * (1 - 1e-9))
    nearest = distances[np.minimum(places, len(distances) - 1)]
    return math.log(counts.sum()) if np.allclose(matches, nearest, 1e-8, 0) else continuous


def draw_within(
    norm: Norm, radius: float, scales: Floats, is_discrete: bool, rng: np.random.Generator
) -> Floats:
    """Draws one point uniformly from a ball around 0."""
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
        for row in np.flatnonzero(norm(points / scales) <= radius * EDGE_SLACK):
            return np.array(points[row])
