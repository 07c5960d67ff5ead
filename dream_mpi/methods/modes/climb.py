"""Climbs a log density by a quasi-Newton method that needs only its values.

The inverse Hessian is kept as a root, whose columns are conjugate directions of about one standard
deviation. Differences are taken along those and at that scale, so a little noise does no harm.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.methods.modes.tasks import Task

LENGTHS = np.array([1 / 64, 1 / 8, 1 / 2, 1, 2, 6])  # tried along each direction, in Newton steps
# A step's limit in each coordinate, where the searched range has an sd of 1. It keeps absurd values
# from the model, and doubles while it holds a climb back.
FIRST_REACH = 1.5
LONGEST_COLUMN = 2.0
NEAR_PEAK = 0.05  # the rise in log density below which a step counts as none


class Place(NamedTuple):
    """Holds a point that a climb has reached, and the local scales there."""

    position: Floats
    height: float
    root: Floats

    @property
    def log_mass(self) -> float:
        """Estimates the log of the mass nearby, as the height times the volume."""
        volume = np.linalg.slogdet(self.root)[1] + len(self.root) / 2 * math.log(2 * math.pi)
        return self.height + float(volume)


class Climb:
    """Takes one point uphill, a step at a time.

    Its result is `heaviest`, the place with the most mass nearby, as in Pathfinder (Zhang et al.
    2022). That is usually the last. But in a funnel the density rises on into a neck without mass.
    """

    def __init__(self, position: Floats, height: float) -> None:
        self.origin, self.position, self.height = position, position, height
        self._reach = FIRST_REACH
        self._root = 0.05 * np.eye(len(position))
        self._width = 1.0  # of the differences, in columns of the root
        self._last: tuple[Floats, Floats] | None = None  # the last step, and the slope before it
        self.heaviest = Place(position, height, self._root)
        self._most_mass = -math.inf
        self.rises: list[float] = []  # in height, by step
        self._steps_since_heaviest = 0

    @property
    def has_ended(self) -> bool:
        """Says whether it is at a peak, has been losing mass for some steps, or takes too long."""
        is_level = len(self.rises) >= 3 and max(self.rises[-2:]) < NEAR_PEAK
        is_endless = len(self.rises) >= 50 + 10 * len(self.position)
        return is_level or is_endless or self._steps_since_heaviest >= 6

    def step(self) -> Task[None]:
        """Measures the slope and the curvatures, and then searches along the Newton direction."""
        slope = yield from self._measure()
        self._note_mass()
        with np.errstate(all="ignore"):
            gradient = np.linalg.solve(self._root.T, slope).astype(float)
        if self._last is not None:
            self._update(self._last[0], self._last[1] - gradient)
        direction = self._root @ (self._root.T @ gradient)
        longest = self._reach / max(float(np.abs(direction).max()), 1e-300)
        lengths = LENGTHS * min(1.0, longest / 2)
        lengths = lengths[lengths < 1.001 * longest]
        length, height = yield from self._search_line(direction, lengths)
        self._reach = 2 * self._reach if length > 0.99 * longest else FIRST_REACH
        self.rises.append(height - self.height)
        self._last = (length * direction, gradient) if length else None
        self.position, self.height = self.position + length * direction, height
        self._width = max(0.3, 0.03 * math.sqrt(2 * self.rises[-1]))

    def _measure(self) -> Task[Floats]:
        """Scales each column of the root to unit curvature, and returns the slope along each."""
        width = np.minimum(self._width, 0.1 / np.abs(self._root).max(axis=0))
        offsets = (self._root * width).T
        values = yield np.vstack((self.position + offsets, self.position - offsets))
        above, below = np.split(values - self.height, 2)
        # Beside a wall, the side that is open gives the slope, unless it points into the wall.
        is_walled = (above == -np.inf) | (below == -np.inf)
        with np.errstate(all="ignore"):
            slope = np.where(
                is_walled, np.maximum(above, 0) - np.maximum(below, 0), (above - below) / 2
            )
            curvature = np.where(is_walled, 4 * width**2, np.abs(above + below))
            factors = np.clip(width / np.sqrt(curvature), 1e-4, 4)
        factors = np.minimum(factors, LONGEST_COLUMN / np.abs(self._root).max(axis=0))
        self._root = self._root * factors
        return np.asarray(slope / width * factors)

    def _note_mass(self) -> None:
        """Updates `heaviest`. Among places of about equal mass, the latest is the most central."""
        here = Place(self.position, self.height, self._root)
        mass = here.log_mass
        if mass > self._most_mass - 1:
            self.heaviest, self._most_mass = here, max(mass, self._most_mass)
        is_lighter = mass < self._most_mass - 3
        self._steps_since_heaviest = (self._steps_since_heaviest + 1) * is_lighter

    def _update(self, step: Floats, change: Floats) -> None:
        """Makes the BFGS update of the root, given a step and the fall in the gradient over it."""
        if not (curvature := float(step @ change)) > 0:
            return
        inner = np.linalg.solve(self._root, step)
        across = inner / math.sqrt(curvature * (inner @ inner)) - self._root.T @ change / curvature
        root = self._root + np.outer(step, across)
        if np.isfinite(root).all() and np.linalg.slogdet(root)[1] > -np.inf:
            self._root = root

    def _search_line(self, direction: Floats, tried: Floats) -> Task[tuple[float, float]]:
        """Returns the best multiple of a direction, which may be 0, and the height there."""
        heights = np.append(self.height, (yield self.position + np.outer(tried, direction)))
        lengths, best = np.append(0, tried), int(heights.argmax())
        near = slice(max(best - 1, 0), max(best + 2, 3))
        if best < len(tried) and np.isfinite(heights[near]).all():
            (a, b, c), rises = lengths[near], np.diff(heights[near]) / np.diff(lengths[near])
            if rises[0] > rises[1]:  # so the parabola through these three has a top
                top = (a + b) / 2 + rises[0] / (rises[0] - rises[1]) * (c - a) / 2
                if top > 0 and abs(top - lengths[best]) > 0.1 * top:
                    (height,) = yield (self.position + top * direction)[None]
                    if height > heights[best]:
                        return top, height
        return lengths[best], heights[best]
