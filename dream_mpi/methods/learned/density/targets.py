"""Turns summaries into the values whose density a network learns.

The scale is that of the focus, which is the latest simulations. Each map rises steadily and does
not depend on the parameters, so it changes the likelihood only by a constant factor.
"""

from __future__ import annotations

from typing import Literal

import numpy as np
from scipy.special import ndtri

from dream_mpi.arrays import Bools, Floats
from dream_mpi.methods.abc.networks.inputs import Standardisation
from dream_mpi.methods.abc.networks.layers import Singles

LEAST_TIED = 0.01  # the share of the focus on one value that makes a summary discrete
OUTER_WEIGHT = 0.02  # of a simulation outside the focus, in the ranks of a discrete summary
JITTER = 1e-3  # standard deviations of noise, so that summaries may follow from each other
SIDES: tuple[Literal["left", "right"], ...] = ("left", "right")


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
