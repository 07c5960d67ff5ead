"""Brings parameters and summaries to the scale that a network learns best.

The scale is that of the focus, which is the latest simulations. Each map rises steadily and does
not depend on the other variable, so it changes the likelihood only by a constant factor.
"""

from __future__ import annotations

from typing import Literal

import numpy as np
from scipy.special import ndtri

from dream_mpi.arrays import Bools, Floats
from dream_mpi.methods.learned.density.network import Singles
from dream_mpi.problem.prior import Prior

LINEAR_RANGE = 4.0  # standard deviations, beyond which a value grows only as its logarithm
WIDE_RATIO = 30.0  # between the outer quantiles of a positive variable whose logarithm is taken
LEAST_TIED = 0.01  # the share of the focus on one value that makes a summary discrete
OUTER_WEIGHT = 0.02  # of a simulation outside the focus, in the ranks of a discrete summary
JITTER = 1e-3  # standard deviations of noise, so that summaries may follow from each other
MOST_LEVELS = 12  # of a discrete parameter whose values each get an input
SIDES: tuple[Literal["left", "right"], ...] = ("left", "right")


class Standardisation:
    """Centres and scales each column by its quantiles, and draws far values in."""

    def __init__(self, focus: Floats, is_positive: Bools) -> None:
        low, high = np.quantile(focus, [0.05, 0.95], axis=0)
        self._is_logged = is_positive & (high > WIDE_RATIO * low)
        low, self._centre, high = np.quantile(self._logged(focus), [0.05, 0.5, 0.95], axis=0)
        spreads = np.where(high > low, (high - low) / 3.29, np.ptp(self._logged(focus), axis=0))
        self._spread = np.where(spreads > 0, spreads, 1.0)

    def _logged(self, values: Floats) -> Floats:
        return np.where(self._is_logged, np.log(np.maximum(values, 1e-300)), values)

    def __call__(self, values: Floats) -> Floats:
        standard = (self._logged(values) - self._centre) / self._spread
        inner = standard.clip(-LINEAR_RANGE, LINEAR_RANGE)
        return np.asarray(inner + np.sign(inner) * np.log1p(np.abs(standard - inner).clip(0, 1e30)))


class Inputs:
    """Turns points into the inputs of the network."""

    def __init__(self, prior: Prior, points: Floats, focus: Floats) -> None:
        self._circles = prior.circles
        self._plain = np.setdiff1d(np.arange(points.shape[1]), self._circles.columns)
        levels = {column: np.unique(points[:, column]) for column in prior.space.discrete.tolist()}
        self._levels = {j: own for j, own in levels.items() if 2 < len(own) <= MOST_LEVELS}
        is_positive = self._features(points).min(axis=0) > 0
        is_positive[len(self._plain) :] = False
        self._standardise = Standardisation(self._features(focus), is_positive)

    def _features(self, points: Floats) -> Floats:
        angles = 2 * np.pi * points[:, self._circles.columns] / self._circles.periods
        return np.hstack((points[:, self._plain], np.cos(angles), np.sin(angles)))

    def __call__(self, points: Floats) -> Singles:
        marks = (points[:, [column]] == own for column, own in self._levels.items())
        columns = np.hstack((self._standardise(self._features(points)), *marks))
        return np.ascontiguousarray(columns.T, np.float32)


class Targets:
    """Turns summaries into continuous values, of which a linear fit leaves white noise.

    A discrete value is spread evenly over its ranks, which then become normal scores. So counts
    and a point mass at zero both get a density.
    """

    def __init__(self, summaries: Floats, in_focus: Bools, observed: Floats) -> None:
        focus, weights = summaries[in_focus], np.where(in_focus, 1, OUTER_WEIGHT)
        self._standardise = Standardisation(focus, (summaries > 0).all(axis=0) & (observed > 0))
        self._ranks: dict[int, tuple[Floats, Floats]] = {}  # the values, and the ranks between them
        for column, values in enumerate(summaries.T):
            ties = np.unique(focus[:, column], return_counts=True)[1]
            if ties.max() > max(LEAST_TIED * len(focus), 2):
                levels, numbers = np.unique(values, return_inverse=True)
                edges = np.cumsum([OUTER_WEIGHT, *np.bincount(numbers, weights)])
                self._ranks[column] = levels, edges / (edges[-1] + OUTER_WEIGHT)
        self.size, self.has_steps = summaries.shape[1], bool(self._ranks)

    def ranges(self, summaries: Floats) -> Floats:
        """Returns the ends of the range over which each value is spread, as (end, row, summary)."""
        ends = self._standardise(summaries) + JITTER * np.sqrt(3) * np.array([[[-1]], [[1]]])
        for column, (levels, edges) in self._ranks.items():
            for end, side in zip(ends, SIDES, strict=True):
                end[:, column] = edges[np.searchsorted(levels, summaries[:, column], side)]
        return np.asarray(ends)

    def within(self, ranges: Floats, shares: Floats) -> Singles:
        """Returns the values that lie at these shares of their ranges."""
        values, discrete = ranges[0] + shares * (ranges[1] - ranges[0]), list(self._ranks)
        values[:, discrete] = ndtri(values[:, discrete])
        return np.ascontiguousarray(values.T, np.float32)


class LinearFit:
    """Splits the targets into a trend that is linear in the inputs, and white residuals."""

    def __init__(self, inputs: Singles, targets: Singles) -> None:
        design = np.vstack((inputs, np.ones(inputs.shape[1]))).astype(np.float64)
        gram = design @ design.T + 1e-3 * np.eye(len(design))
        slopes = np.linalg.solve(gram, design @ targets.T).T
        rest = targets - slopes @ design
        covariance = rest @ rest.T / rest.shape[1] + JITTER**2 / 10 * np.eye(len(rest))
        whiten = np.linalg.inv(np.linalg.cholesky(covariance))
        self._whiten, self._slopes = whiten.astype(np.float32), (whiten @ slopes).astype(np.float32)

    def white(self, targets: Singles) -> Singles:
        return self._whiten @ targets

    def trend(self, inputs: Singles) -> Singles:
        return self._slopes[:, :-1] @ inputs + self._slopes[:, -1:]
