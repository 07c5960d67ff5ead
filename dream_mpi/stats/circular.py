"""Handles periodic parameters, whose range is a circle (Mardia and Jupp 2000).

A circle is laid out as an interval by cutting it at a seam. The prior's seam is at its bounds. Fits
and diagnostics move it to where the draws are sparse, so that it splits no mode.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Bools, Floats, Ints

PLACES = 64  # the number of places at which a seam is tried


def wrap(values: Floats, seam: Floats | float, period: Floats | float) -> Floats:
    """Moves values by whole periods into the one that begins at the seam. Those in it stay."""
    with np.errstate(invalid="ignore"):
        offsets = values - seam
        return np.where((offsets >= 0) & (offsets < period), values, seam + offsets % period)


def sparsest_place(values: Floats, seam: float, period: float, weights: Floats | None) -> float:
    """Returns the place on a circle with the least density, by a kernel with heavy tails.

    So in an empty stretch, it is the place furthest from the values.
    """
    cells = np.nan_to_num((values - seam) % period / period * PLACES).astype(np.int64) % PLACES
    counts = np.bincount(cells.ravel(), None if weights is None else weights.ravel(), PLACES)
    gaps = (np.arange(PLACES)[:, None] - np.arange(PLACES) - 0.5 + PLACES / 2) % PLACES - PLACES / 2
    return seam + period * int((counts / (4 + gaps * gaps)).sum(axis=1).argmin()) / PLACES


def mean_and_sd(values: Floats, seam: float, period: float) -> tuple[float, float, float]:
    """Returns the circular mean, the circular sd and the mean resultant length."""
    radians = 2 * math.pi / period
    angles = (values - (first := float(values.flat[0]))) * radians
    direction = math.atan2(np.sin(angles).mean(), np.cos(angles).mean())
    # By half angles, since the length of a narrow posterior would round to 1.
    shortfall = min(2 * float(np.square(np.sin((angles - direction) / 2)).mean()), 1 - 1e-12)
    mean = float(wrap(np.array(first + direction / radians), seam, period))
    return mean, math.sqrt(-2 * math.log1p(-shortfall)) / radians, 1 - shortfall


class Circles(NamedTuple):
    """Lists the periodic columns of some points, and where each is cut. There may be none."""

    columns: Ints = np.empty(0, dtype=np.int64)
    seams: Floats = np.empty(0)
    periods: Floats = np.empty(0)

    @classmethod
    def from_ends(cls, ends: Mapping[str, Sequence[float]], labels: Sequence[str]) -> Circles:
        """Takes the two ends of each circle by label, as a summary or a checkpoint has them."""
        columns = np.flatnonzero([label in ends for label in labels])
        low, high = np.reshape([ends[labels[column]] for column in columns.tolist()], (-1, 2)).T
        return cls(columns, low, high - low)

    def ends(self, labels: Sequence[str]) -> dict[str, list[float]]:
        return {
            labels[column]: [low, low + period] for column, (low, period) in self.each().items()
        }

    def each(self) -> dict[int, tuple[float, float]]:
        """Returns the seam and the period by column."""
        circles = zip(self.seams.tolist(), self.periods.tolist(), strict=True)
        return dict(zip(self.columns.tolist(), circles, strict=True))

    def among(self, columns: Ints) -> Circles:
        """Returns the circles of points that have only these columns, which must rise."""
        kept = np.isin(self.columns, columns)
        places = np.searchsorted(columns, self.columns[kept])
        return Circles(places, self.seams[kept], self.periods[kept])

    def wrap(self, points: Floats) -> Floats:
        """Returns the points with each periodic value in the period that begins at its seam."""
        if not len(self.columns):
            return points
        points = points.copy()
        points[..., self.columns] = wrap(points[..., self.columns], self.seams, self.periods)
        return points

    def holds(self, points: Floats) -> Bools:
        """Says of each point whether all its periodic values are within those periods."""
        offsets = points[..., self.columns] - self.seams
        return np.asarray(((offsets >= 0) & (offsets < self.periods)).all(axis=-1))

    def cut_for(self, points: Floats, weights: Floats | None = None) -> Circles:
        """Returns the circles with their seams where these points are sparsest."""
        seams = [sparsest_place(points[..., j], *own, weights) for j, own in self.each().items()]
        return self._replace(seams=np.array(seams))

    def unwrap(self, points: Floats) -> Floats:
        """Returns the points laid out so that no seam runs through the midst of them."""
        return self.cut_for(points).wrap(points) if len(self.columns) and points.size else points

    def in_bounds(self, bounds: Floats) -> Floats:
        """Returns the bounds of all columns, with those of each circle at its seam."""
        bounds = bounds.copy()
        bounds[self.columns] = np.column_stack((self.seams, self.seams + self.periods))
        return bounds

    def without_bounds(self, bounds: Floats) -> Floats:
        """Returns the bounds of all columns, with none for the circles."""
        bounds = bounds.copy()
        bounds[self.columns] = -np.inf, np.inf
        return bounds


NO_CIRCLES = Circles()
