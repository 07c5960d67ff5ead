"""Holds a proposal as the C core reads it, and gives its density and its draws in Python.

A proposal is a weighted sum of parts, one for each mode. Packed into one array, it is the number of
parts and then each part, in the layout of `read_part` in native/mixture.c.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from dream_mpi.arrays import Floats
from dream_mpi.stats.mixtures.coordinates import MAX_BENDS, Coordinates
from dream_mpi.stats.mixtures.flow import MAX_DRIVERS, SHEARS, TERMS, Flow
from dream_mpi.stats.mixtures.student import StudentMixture

MAX_PARTS = 64  # as in native/core.h
MAX_DIMENSIONS = 400  # beyond this, a fit would hold rank 0 up for too long
LARGEST_LOSS = 1.0  # in log density, through rounding; as in native/mixture.c
WEIGHT, LOG_CONSTANT, FREEDOM, MEAN = range(4)  # the first columns of a component


class FencedMixture(NamedTuple):
    """Holds a mixture of Student t in coordinates of its own, which is zero outside a fence."""

    fence: Floats  # (d, 2): the least and the most of each parameter
    coordinates: Coordinates
    components: Floats  # rows that end with the columns of a Cholesky factor

    @classmethod
    def of(
        cls, fence: Floats, coordinates: Coordinates, sets: Sequence[StudentMixture]
    ) -> FencedMixture:
        """Joins sets of components, whose weights together sum to 1."""
        rows = []
        for own in sets:
            roots, count = own.roots(), len(own.weights)
            head = (own.weights, own.log_constants(roots), np.full(count, own.freedom), own.means)
            rows.append(np.column_stack((*head, roots.transpose(0, 2, 1).reshape(count, -1))))
        return cls(coordinates.without_fence_on_circles(fence), coordinates, np.vstack(rows))

    def _mean_and_root(self, row: Floats) -> tuple[Floats, Floats]:
        d = len(self.fence)
        return row[MEAN : MEAN + d], row[MEAN + d :].reshape(d, d).T

    def encloses(self, x: Floats) -> np.ndarray:
        """Says of each point whether it is within the fence."""
        return np.asarray(np.all((x >= self.fence[:, 0]) & (x <= self.fence[:, 1]), axis=1))

    def log_density(self, x: Floats, is_fenced: bool = True) -> Floats:
        """Returns the log density at each point. The fence cuts it off without rescaling it."""
        with np.errstate(all="ignore"):
            y, log_jacobian = self.coordinates(x)
            found = log_jacobian + self._log_density_in_coordinates(y)
        is_possible = np.isfinite(found) & (self.encloses(x) | (not is_fenced))
        return np.where(is_possible, found, -np.inf)

    def _log_density_in_coordinates(self, y: Floats) -> Floats:
        terms = []
        for row in self.components:
            (mean, root), nu = self._mean_and_root(row), row[FREEDOM]
            z = solve_triangular(root, (y - mean).T, lower=True, check_finite=False)
            fall = (nu + len(mean)) / 2 * np.log1p(np.square(z).sum(axis=0) / nu)
            terms.append(row[LOG_CONSTANT] - fall)
        return np.asarray(np.logaddexp.reduce(terms, axis=0))

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Returns independent draws, in which one outside the fence is a row of NaN.

        So is one that rounding has moved to a far lower density, such as onto a bound.
        """
        weights = self.components[:, WEIGHT]
        which = rng.choice(len(weights), count, p=weights / weights.sum())
        y, freedom = rng.standard_normal((count, len(self.fence))), self.components[which, FREEDOM]
        y *= np.sqrt(freedom / rng.chisquare(freedom))[:, None]
        for k, row in enumerate(self.components):
            mean, root = self._mean_and_root(row)
            y[which == k] = mean + y[which == k] @ root.T
        with np.errstate(all="ignore"):
            x = self.coordinates.back(y)
            drawn, rounded = map(self._log_density_in_coordinates, (y, self.coordinates(x)[0]))
            is_usable = self.encloses(x) & (drawn - rounded < LARGEST_LOSS)
        return np.where(is_usable[:, None], x, np.nan)


class Proposal(NamedTuple):
    """Holds the parts of a proposal, and their weights, which sum to 1."""

    parts: Sequence[FencedMixture]
    weights: Floats

    @classmethod
    def single(cls, part: FencedMixture) -> Proposal:
        """Returns the proposal that has only this part."""
        return cls([part], np.ones(1))

    def log_terms(self, x: Floats, is_fenced: bool = True) -> Floats:
        """Returns the log of each part's weighted density, with shape (part, point)."""
        terms = np.array([part.log_density(x, is_fenced) for part in self.parts])
        return np.asarray(terms + np.log(self.weights)[:, None])

    def log_density(self, x: Floats) -> Floats:
        return np.asarray(np.logaddexp.reduce(self.log_terms(x), axis=0))

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Returns independent draws, in which one that its part rules out is a row of NaN."""
        counts = rng.multinomial(count, self.weights).tolist()
        drawn = [part.draw(rng, n) for part, n in zip(self.parts, counts, strict=True) if n]
        return rng.permutation(np.vstack(drawn))

    def pack(self) -> Floats:
        """Returns the proposal as one array."""
        arrays = [np.array([len(self.parts)], dtype=float)]
        for (fence, coordinates, components), weight in zip(self.parts, self.weights, strict=True):
            axes, bends, flow = coordinates
            drivers = -1 if flow is None else len(flow.effects)
            arrays += [np.array([weight, len(components), len(bends), drivers]), fence, axes, bends]
            if flow is not None:
                arrays += [np.array([flow.log_determinant, len(flow.shears)]), flow.centre]
                arrays += [flow.whiten, np.linalg.inv(flow.whiten), flow.effects, flow.shears]
            arrays.append(components)
        return np.concatenate([array.ravel() for array in arrays])

    @classmethod
    def unpack(cls, packed: Floats, dimensions: int) -> Proposal:
        """Reads a packed proposal, which may be followed by anything."""
        d, take = dimensions, _reader(packed)
        parts, weights = [], np.empty(int(take(1)[0]))
        for number in range(len(weights)):
            weights[number], components, bends, drivers = take(4)
            fence, coordinates = take(d, 2), Coordinates(take(d, 6), take(int(bends), 1 + 2 * d))
            if drivers >= 0:
                (_, shears), centre, whiten, _ = take(2), take(d), take(d, d), take(d, d)
                flow = Flow(centre, whiten, take(int(drivers), TERMS, d), take(int(shears), d, d))
                coordinates = coordinates._replace(flow=flow)
            parts.append(FencedMixture(fence, coordinates, take(int(components), MEAN + d + d * d)))
        return cls(parts, weights)


def _reader(packed: Floats) -> Callable[..., Floats]:
    """Returns a function that takes the next array of a given shape."""
    used = 0

    def take(*shape: int) -> Floats:
        nonlocal used
        first, used = used, used + math.prod(shape)
        return packed[first:used].reshape(shape).copy()

    return take


def most_components(dimensions: int) -> int:
    """Returns the limit on a part's fitted components. With the guard, native/core.h allows 33."""
    return min(max(100_000 // dimensions**2, 2), 32)


def packed_size(dimensions: int, parts: int = 1) -> int:
    """Returns the greatest length of a packed proposal, or 0 if no proposal can be fitted."""
    d = dimensions
    if not 0 < d <= MAX_DIMENSIONS:
        return 0
    coordinates = (
        6 * d + MAX_BENDS * (1 + 2 * d) + 2 + d + (2 + SHEARS) * d * d + TERMS * d * MAX_DRIVERS
    )
    return 1 + parts * (4 + 2 * d + coordinates + (most_components(d) + 1) * (MEAN + d + d * d))


def from_single_layout(rows: Floats) -> Floats:
    """Converts rows of proposals from the layout of older checkpoints, which has only one part.

    There a row has the numbers of components and bends, the fence, axes, bends and components.
    """
    ones = np.ones((len(rows), 1))
    return np.hstack((ones, ones, rows[:, :2], -ones, rows[:, 2:])) if rows.size else rows
