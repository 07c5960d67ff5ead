"""Brings values to the scale that a network learns best.

The scale is taken from the *focus*, which is the simulations that matter most.
"""

from __future__ import annotations

import numpy as np

from dream_mpi.arrays import Bools, Floats
from dream_mpi.methods.abc.networks.layers import Singles
from dream_mpi.problem.prior import Prior

LINEAR_RANGE = 4.0  # standard deviations, beyond which a value grows only as its logarithm
WIDE_RATIO = 30.0  # between the outer quantiles of a positive variable whose logarithm is taken
MOST_LEVELS = 12  # of a discrete parameter whose values each get an input


class Standardisation:
    """Centres and scales each column by its quantiles, and compresses far values."""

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
