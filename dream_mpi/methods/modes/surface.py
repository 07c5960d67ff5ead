"""Defines the coordinates in which the search climbs, and the density that it climbs there."""

from __future__ import annotations

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.methods.modes.tasks import T, Task
from dream_mpi.problem.prior import Prior
from dream_mpi.stats.mixtures.coordinates import CENTRE, SCALE, Coordinates


def standardised(bounds: Floats, x: Floats) -> Coordinates:
    """Returns coordinates that remove all these bounds, and give the points a spread of about 1."""
    axes = np.column_stack((bounds, np.tile([0.0, 1, 0, 1], (len(bounds), 1))))
    lower, middle, upper = np.quantile(Coordinates.of_axes(axes)(x)[0], (0.16, 0.5, 0.84), axis=0)
    axes[:, CENTRE], axes[:, SCALE] = middle, np.where(upper > lower, (upper - lower) / 2, 1)
    return Coordinates.of_axes(axes)


class Surface:
    """Presents the posterior as a log density of positions in some coordinates."""

    def __init__(self, prior: Prior, coordinates: Coordinates) -> None:
        self.prior, self.coordinates = prior, coordinates

    def points(self, positions: Floats) -> Floats:
        """Returns the point at each position."""
        points = np.zeros((len(positions), len(self.prior.marginals)))
        points[:, self.prior.space.free] = self.coordinates.back(positions)
        self.prior.close_simplexes(points)
        return self.prior.circles.wrap(points)

    def positions(self, points: Floats, log_posterior: Floats) -> tuple[Floats, Floats]:
        """Returns the position of each point, and the log density there."""
        positions, log_jacobian = self.coordinates(points[:, self.prior.space.free])
        heights = log_posterior - log_jacobian
        return positions, np.where(np.isfinite(heights), heights, -np.inf)

    def carry(self, task: Task[T]) -> Task[T]:
        """Turns a task on positions and their heights into one on points and the log posterior."""
        try:
            positions = next(task)
            while True:
                points = self.points(positions)
                positions = task.send(self.positions(points, (yield points))[1])
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]
