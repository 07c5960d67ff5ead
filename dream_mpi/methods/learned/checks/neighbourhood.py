"""Finds the isolated simulations, with which the observations must not be compared.

Each round draws a share of its points from the prior. If the prior is wide, these points are far
from all others, and so are their summaries. Beside them, no observations would look unusual.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from dream_mpi.arrays import Bools, Floats
from dream_mpi.methods.abc.networks.inputs import Inputs
from dream_mpi.problem.prior import Prior

MOST_POINTS, NEIGHBOUR = 1000, 6  # a point's isolation is the distance to this neighbour
USUAL_SHARE, MARGIN = 0.9, 2.0


class Neighbourhood:
    """Is the region in which points are not much more isolated than most of the focus or draws."""

    def __init__(
        self, prior: Prior, focus: Floats, draws: Floats, rng: np.random.Generator
    ) -> None:
        self._inputs = Inputs(prior, np.vstack((focus, draws)), focus)
        some = rng.permutation(focus)[:MOST_POINTS]
        self._tree = KDTree(self._inputs(some).T)
        usual = (np.quantile(self._isolation(x), USUAL_SHARE) for x in (some, draws[:MOST_POINTS]))
        self._limit = MARGIN * max(usual)

    def _isolation(self, points: Floats) -> Floats:
        return np.asarray(self._tree.query(self._inputs(points).T, k=[NEIGHBOUR])[0][:, 0])

    def holds(self, points: Floats) -> Bools:
        """Says for each point whether it lies in the region."""
        return np.asarray(self._isolation(points) <= self._limit)
