"""Measures the shape of the posterior where a climb has ended, as Laplace's approximation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.methods.modes.climb import Place
from dream_mpi.methods.modes.surface import Surface
from dream_mpi.methods.modes.tasks import Task
from dream_mpi.stats.mixtures.coordinates import CENTRE, HIGH, LOW, SCALE, Coordinates

MOST_MEASURED_DIMENSIONS = 150  # beyond this, a Hessian costs too many model runs
# In sds. A parameter with a single bound is often a scale, which a logarithm suits further out.
NEAR_BOUND, NEAR_SINGLE_BOUND = 2.5, 6.0
WIDEST_ON_CIRCLE = 0.28  # an sd, as a share of the period; that of a flat posterior


class Peak(NamedTuple):
    """Approximates one mode by a normal distribution, in coordinates that remove near bounds."""

    surface: Surface
    place: Place  # on that surface


def measure_peak(surface: Surface, place: Place) -> Task[Peak]:
    """Finds the normal approximation at a place of the surface.

    It restores the bounds that are far away, since removing them would bend a straight ridge.
    """
    axes, centre = surface.coordinates.axes.copy(), place.position[None]
    (x,), sds = surface.coordinates.back(centre), np.linalg.norm(place.root, axis=1)
    spreads = sds * _slopes(surface.coordinates, x)
    near = np.where(np.isfinite(axes[:, HIGH] - axes[:, LOW]), NEAR_BOUND, NEAR_SINGLE_BOUND)
    axes[x - axes[:, LOW] > near * spreads, LOW] = -np.inf
    axes[axes[:, HIGH] - x > near * spreads, HIGH] = np.inf
    axes[:, [CENTRE, SCALE]] = 0, 1
    widest, circles = np.full(len(x), np.inf), surface.prior.circles.among(surface.prior.space.free)
    for column, (seam, period) in circles.each().items():
        axes[column, [LOW, HIGH, CENTRE]] = seam + period, seam, x[column]
        widest[column] = WIDEST_ON_CIRCLE * period
    own = Surface(surface.prior, Coordinates.of_axes(axes))
    root = place.root * (np.minimum(spreads, widest) / sds / _slopes(own.coordinates, x))[:, None]
    place = yield from own.carry(_refine(own.coordinates(x[None])[0][0], root))
    narrowing = np.minimum(widest / np.linalg.norm(place.root, axis=1), 1)
    return Peak(own, place._replace(root=place.root * narrowing[:, None]))


def _slopes(coordinates: Coordinates, x: Floats) -> Floats:
    """Returns dx/dy for each axis, at one point."""
    single = (Coordinates.of_axes(axis[None]) for axis in coordinates.axes)
    return np.exp([-one(np.array([[v]]))[1][0] for one, v in zip(single, x, strict=True)])


def _refine(position: Floats, root: Floats) -> Task[Place]:
    """Corrects a root by the Hessian over about one sd, and does so again if it was far off."""
    (height,) = yield position[None]
    d = len(position)
    for _ in range(3 if d <= MOST_MEASURED_DIMENSIONS else 0):
        rows, columns = np.triu_indices(d, 1)
        steps = np.vstack((np.eye(d), np.eye(d)[rows] + np.eye(d)[columns])) * 0.7
        values = yield position + np.vstack((steps, -steps)) @ root.T
        above, below = np.split(values - height, 2)
        if not np.isfinite(values).all():
            break
        falls = -(above + below) / 0.7**2
        precision = np.diag(falls[:d])
        precision[rows, columns] = (falls[d:] - falls[rows] - falls[columns]) / 2
        sizes, vectors = np.linalg.eigh(precision, UPLO="U")
        if sizes[0] < -0.05:  # it is far from normal, and the climb's own scales are safer
            break
        root = root @ vectors / np.sqrt(np.maximum(sizes, 0.02))
        if sizes[0] > 0.2:
            break
    return Place(position, height, root)
