"""Gives every point a continuous position, and chooses coordinates in which a cloud is normal."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from dream_mpi.arrays import Bools, Floats, Ints
from dream_mpi.problem.prior import Prior
from dream_mpi.problem.space import CONTINUOUS, SIMPLEX, STEPPED
from dream_mpi.stats.mixtures.coordinates import Coordinates, bent
from dream_mpi.stats.mixtures.unbounded import Unbounded

NO_BOUNDS = np.array([-np.inf, np.inf])
MOST_BENT_DIMENSIONS = 30  # beyond this, the search for bends takes too long
Transform = Callable[[Floats], Floats]  # of positions


class ContinuousSpace:
    """Maps positions, which have a density, to the points at which the model runs.

    A position lacks the last entry of a simplex. Each value of a discrete parameter owns the
    interval of one step around it, over which its prior mass is spread evenly. A periodic
    parameter has one period for its bounds, which begins at a seam that may be moved.
    """

    def __init__(self, prior: Prior) -> None:
        self._prior = prior
        self.columns = prior.space.columns(CONTINUOUS, STEPPED, SIMPLEX)
        self.dimensions = len(self.columns)
        marginals = [prior.marginals[column] for column in self.columns]
        self._stepped = [(j, marginal) for j, marginal in enumerate(marginals) if marginal.grid]
        self.has_steps = bool(self._stepped)
        self._steps = np.array([m.grid.step if m.grid else 0.0 for m in marginals])
        self._log_cell = float(np.log(self._steps[self._steps > 0]).sum())
        self.bounds = prior.bounds[self.columns] + np.outer(self._steps, (-0.5, 0.5))
        circles = prior.circles.among(self.columns)
        self.home = circles._replace(seams=self.bounds[circles.columns, 0])  # the prior's own seams
        self.cut_at(self.home.seams)

    def cut_at(self, seams: Floats) -> None:
        """Lays each circle out as the period that begins at its seam, or at the step nearest it."""
        home, steps = self.home, self._steps[self.home.columns]
        stepped = home.seams + steps * np.rint((seams - home.seams) / np.where(steps, steps, 1))
        self.circles = home._replace(seams=np.where(steps, stepped, seams))
        self.bounds = self.circles.in_bounds(self.bounds)
        self.unbounded = Unbounded(self.bounds)
        self.is_one_sided = np.isfinite(self.bounds).sum(axis=1) == 1
        # These coordinates take the logarithm of what may range over orders of magnitude.
        self.logarithmic = Unbounded(self.bounds_of(self.is_one_sided))

    def bounds_of(self, chosen: Bools) -> Floats:
        """Returns the bounds of the chosen dimensions, and infinite ones for the others."""
        return np.where(chosen[:, None], self.bounds, NO_BOUNDS)

    def rounded(self, positions: Floats) -> Floats:
        """Moves each discrete parameter to its nearest value."""
        return self.circles.wrap(self._values(positions)) if self.has_steps else positions.copy()

    def _values(self, positions: Floats) -> Floats:
        values = self.home.wrap(positions).copy()
        for j, marginal in self._stepped:
            values[:, j] = marginal.nearest(values[:, j])
        return values

    def points(self, positions: Floats) -> Floats:
        """Returns the point that owns each position."""
        points = np.zeros((len(positions), len(self._prior.marginals)))
        points[:, self.columns] = self._values(positions)
        self._prior.close_simplexes(points)
        return points

    def positions(self, points: Floats, rng: np.random.Generator) -> Floats:
        """Returns a position for each point, at random among those that it owns."""
        jitter = rng.uniform(-0.499, 0.499, (len(points), self.dimensions))
        return self.circles.wrap(points[:, self.columns] + jitter * self._steps)

    def log_prior(self, positions: Floats) -> Floats:
        """Returns the log prior density of each position."""
        low, high = self.bounds.T
        inside = np.all((positions >= low) & (positions <= high) & np.isfinite(positions), axis=1)
        logs = np.full(len(positions), -np.inf)
        if inside.any():
            logs[inside] = self._prior.log_density(self.points(positions[inside])) - self._log_cell
        return logs

    def bounds_to_remove(self, positions: Floats) -> Floats:
        """Returns the bounds for `Unbounded` with which a normal distribution fits a cloud best.

        Removing a bound helps where the cloud leans on it. But it bends a straight ridge, and
        distorts a curved one so that it can no longer be straightened.
        """
        chosen = self._best_without_bends(positions)
        if not chosen.any() or straightening(positions) is None:
            return self.bounds_of(chosen)

        def entropy(bounds: Floats) -> float:
            cloud = (unbounded := Unbounded(bounds))(positions)
            straight = bends(cloud)[0] if (bends := straightening(cloud)) else cloud
            return Whitening.of(straight).log_volume + float(unbounded.log_stretch(cloud).mean())

        options = (chosen, chosen & self.is_one_sided, np.zeros_like(chosen))
        return min((self.bounds_of(row) for row in np.unique(options, axis=0)), key=entropy)

    def _best_without_bends(self, positions: Floats) -> Bools:
        """Marks the dimensions whose bounds to remove, for the least entropy of a normal fit."""
        d, bounded = self.dimensions, np.flatnonzero(np.isfinite(self.bounds).any(axis=1))
        both = np.hstack((positions, self.unbounded(positions)))
        spread = np.maximum(both.std(axis=0), 1e-300)
        standard = (both - both.mean(axis=0)) / spread
        correlation = standard.T @ standard / len(both) + 1e-12 * np.eye(2 * d)
        entropies = np.log(spread)
        for j in bounded:
            entropies[d + j] += Unbounded(self.bounds[[j]]).log_stretch(both[:, [d + j]]).mean()

        def entropy(chosen: Bools) -> float:
            rows = np.arange(d) + d * chosen
            log_determinant = np.linalg.slogdet(correlation[np.ix_(rows, rows)])[1]
            return float(log_determinant / 2 + entropies[rows].sum())

        def descend(chosen: Bools) -> Bools:
            for j in bounded:
                chosen = min(chosen, chosen ^ (np.arange(d) == j), key=entropy)
            return chosen

        return min((descend(np.full(d, start)) for start in (False, True)), key=entropy)


class Whitening:
    """Maps a cloud linearly to one with mean zero and unit covariance."""

    def __init__(self, mean: Floats, root: Floats) -> None:
        """`root` is the lower Cholesky factor of the covariance."""
        self.mean, self.root = mean, root
        self.matrix = solve_triangular(root, np.eye(len(mean)), lower=True, check_finite=False).T
        self.log_volume = float(np.log(np.diag(root)).sum())

    @classmethod
    def of_moments(cls, mean: Floats, covariance: Floats) -> Whitening:
        """Whitens by a covariance that may be singular to within rounding."""
        ridge = 1e-12 * np.diag(covariance) + np.square(1e-14 * mean) + 1e-200
        return cls(mean, np.linalg.cholesky(covariance + np.diag(ridge)).astype(np.float64))

    @classmethod
    def of(cls, cloud: Floats) -> Whitening:
        centred = cloud - (mean := cloud.mean(axis=0))
        return cls.of_moments(mean, centred.T @ centred / len(cloud))

    def __call__(self, cloud: Floats) -> Floats:
        return np.asarray((cloud - self.mean) @ self.matrix)

    def back(self, white: Floats) -> Floats:
        return self.mean + white @ self.root.T


class Frame:
    """Maps positions to white coordinates: it removes some bounds, and then whitens."""

    def __init__(self, unbounded: Unbounded, whitening: Whitening) -> None:
        self._unbounded, self.whitening = unbounded, whitening

    @classmethod
    def of(cls, unbounded: Unbounded, cloud: Floats) -> Frame:
        """Returns the frame in which a cloud of positions is white."""
        return cls(unbounded, Whitening.of(unbounded(cloud)))

    def __call__(self, positions: Floats) -> Floats:
        return self.whitening(self._unbounded(positions))

    def back(self, white: Floats) -> Floats:
        return self._unbounded.back(self.whitening.back(white))

    def log_stretch(self, white: Floats) -> Floats:
        """Returns what turns a log density of positions into one of white coordinates."""
        return self._unbounded.log_stretch(self.whitening.back(white)) + self.whitening.log_volume


def straightening(cloud: Floats) -> Coordinates | None:
    """Returns coordinates that keep volumes and straighten a curved cloud, if it is one."""
    if (d := cloud.shape[1]) > MOST_BENT_DIMENSIONS:
        return None
    return bent(
        Coordinates.of_axes(np.tile([*NO_BOUNDS, 0, 1, 0, 1], (d, 1))), cloud, len(cloud) / 2
    )


def squared_lengths(rows: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", rows, rows))


def nearest(rows: Floats, centres: Floats) -> Ints:
    """Returns the number of the nearest centre for each row."""
    parts = np.array_split(rows, 1 + len(rows) // 2000)
    lengths = squared_lengths(centres)
    return np.concatenate([(lengths - 2 * part @ centres.T).argmin(axis=1) for part in parts])
