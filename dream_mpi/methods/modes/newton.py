"""Moves a point by one step of Newton's method, with a Hessian that is measured in full.

A quasi-Newton climb learns its directions one by one. On that long way it often strays into the
basin of a broader mode. This step puts most directions right at once, and so stays in its basin.
"""

from __future__ import annotations

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.methods.modes.surface import Surface, standardised
from dream_mpi.methods.modes.tasks import Task
from dream_mpi.problem.prior import Prior

MOST_DIMENSIONS = 30  # beyond this, the Hessian costs more than a whole climb
WIDTH = 0.003  # of the differences, in sds of the searched range
MARGIN = 0.003  # the share of the broad points, at each end of an axis, that a step stays short of
LEAST_CURVATURE = 1e-4  # as a share of the largest
LENGTHS = np.array([0.25, 0.5, 1])


class NewtonStep:
    """Takes such steps from any of the broad points, whose free parameters are `x`.

    A parameter with two bounds keeps them, since removing them would bend a straight ridge.
    """

    def __init__(self, prior: Prior, x: Floats) -> None:
        bounds = prior.bounds[prior.space.free]
        has_both = np.isfinite(bounds[:, 0]) & np.isfinite(bounds[:, 1])
        coordinates = standardised(np.where(has_both[:, None], (-np.inf, np.inf), bounds), x)
        self._surface = Surface(prior, coordinates)
        self._ends = np.quantile(coordinates(x)[0], (MARGIN, 1 - MARGIN), axis=0, method="nearest")
        self._ends = prior.circles.among(prior.space.free).without_bounds(self._ends.T).T

    def __call__(self, point: Floats, log_posterior: float) -> Task[tuple[Floats, float]]:
        """Returns a higher point and the log posterior there, or else those that were given."""
        surface = self._surface
        (position,), (height,) = surface.positions(point[None], np.array([log_posterior]))
        step = yield from surface.carry(self._measure(position, height))
        if step is None:
            return point, log_posterior
        points = surface.points(np.clip(position + np.outer(LENGTHS, step), *self._ends))
        values = yield points
        best = int(values.argmax())
        if values[best] > log_posterior:
            return points[best], values[best]
        return point, log_posterior

    def _measure(self, position: Floats, height: float) -> Task[Floats | None]:
        """Returns the step, or None if the density is flat here, or zero nearby."""
        d = len(position)
        offsets = np.diag(np.where(position > 0, -WIDTH, WIDTH))  # away from the nearer bound
        rows, columns = np.triu_indices(d)
        values = yield position + np.vstack((offsets, offsets[rows] + offsets[columns]))
        if not np.isfinite(values).all():
            return None
        single, double = np.split(values - height, [d])
        hessian = np.zeros((d, d))
        hessian[rows, columns] = double - single[rows] - single[columns]
        slope = single - hessian.diagonal() / 2
        sizes, vectors = np.linalg.eigh(hessian, UPLO="U")
        sizes = np.abs(sizes)  # so that the step goes uphill at a saddle too
        if not sizes.any():
            return None
        sizes = np.maximum(sizes, LEAST_CURVATURE * sizes.max())
        return np.asarray(offsets @ vectors @ (slope @ vectors / sizes))
