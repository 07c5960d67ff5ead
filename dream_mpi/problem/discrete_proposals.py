"""Proposes values of discrete parameters: those of weighted points, and those near them."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import stdtr

from dream_mpi.arrays import Floats, Ints
from dream_mpi.problem.grid import Grid
from dream_mpi.problem.joint import Permutation
from dream_mpi.problem.prior import Prior

NEAR = 0.5  # the share of draws that lie near the points' values; the others are copies of them
FREEDOM = 4  # degrees of freedom of the Student t on a grid


class DiscreteProposal:
    """Proposes either a value that the weighted points have, or one near their values."""

    def __init__(self, columns: Ints, points: Floats, weights: Floats) -> None:
        self.columns = columns
        self._values, which = np.unique(points[:, columns], axis=0, return_inverse=True)
        self._shares = np.bincount(which.ravel(), weights) / weights.sum()

    def log_mass(self, rows: Floats) -> Floats:
        """Returns the log probability of proposing each row."""
        known = dict(zip(map(tuple, self._values.tolist()), self._shares.tolist(), strict=True))
        seen = np.array([known.get(tuple(row), 0.0) for row in rows.tolist()])
        found: Floats = np.log((1 - NEAR) * seen + NEAR * self._mass_near(rows))
        return found

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        rows: Floats = self._values[rng.choice(len(self._values), count, p=self._shares)]
        near = rng.random(count) < NEAR
        rows[near] = self._draw_near(rng, rows[near])
        return rows

    def _mass_near(self, rows: Floats) -> Floats:
        raise NotImplementedError

    def _draw_near(self, rng: np.random.Generator, rows: Floats) -> Floats:
        raise NotImplementedError


class GridProposal(DiscreteProposal):
    """Proposes values on a grid. The near ones come from a Student t, rounded to the grid."""

    def __init__(self, column: int, points: Floats, weights: Floats, grid: Grid) -> None:
        super().__init__(np.array([column]), points, weights)
        self._grid, places = grid, grid.number(points[:, column])
        self._mean = np.average(places, weights=weights)
        self._sd = np.sqrt(np.average((places - self._mean) ** 2, weights=weights) + 0.1)

    def _mass_near(self, rows: Floats) -> Floats:
        gaps = -np.abs(self._grid.number(rows[:, 0]) - self._mean)  # for the tail's precision
        upper, lower = (gaps + 0.5) / self._sd, (gaps - 0.5) / self._sd
        mass: Floats = stdtr(FREEDOM, upper) - stdtr(FREEDOM, lower)
        return mass

    def _draw_near(self, rng: np.random.Generator, rows: Floats) -> Floats:
        places = np.round(self._mean + self._sd * rng.standard_t(FREEDOM, rows.shape))
        return np.asarray(self._grid.value(places))


class PermutationProposal(DiscreteProposal):
    """Proposes permutations. The near ones are one swap away from that of a point."""

    def _mass_near(self, rows: Floats) -> Floats:
        size, first = len(self.columns), self._values[0]
        idle = (np.count_nonzero(first == first[:, None]) - size) / 2  # swaps of equal entries
        apart = (np.count_nonzero(self._values != row, axis=1) for row in rows)
        ways = [self._shares @ ((counts == 2) + idle * (counts == 0)) for counts in apart]
        return np.array(ways, dtype=np.float64) / math.comb(size, 2)

    def _draw_near(self, rng: np.random.Generator, rows: Floats) -> Floats:
        (count, size), each = rows.shape, np.arange(len(rows))
        one = rng.integers(size, size=count)
        other = (one + rng.integers(1, size, size=count)) % size
        rows[each, one], rows[each, other] = rows[each, other], rows[each, one]
        return rows


def discrete_proposals(points: Floats, weights: Floats, prior: Prior) -> list[DiscreteProposal]:
    """Returns a proposal for each parameter on a grid and for each permutation."""
    grids = ((column, marginal.grid) for column, marginal in enumerate(prior.marginals))
    found: list[DiscreteProposal] = [
        GridProposal(column, points, weights, grid) for column, grid in grids if grid
    ]
    permutations = (joint for joint in prior.joints if isinstance(joint, Permutation))
    return found + [
        PermutationProposal(np.r_[joint.columns], points, weights) for joint in permutations
    ]
