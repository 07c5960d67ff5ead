"""Holds the simulations that a likelihood is learned from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Bools, Floats

FEWEST_WORKED = 50  # the successful simulations in the focus that a fit needs


class SimulatedPoints(NamedTuple):
    """Lists points with their summaries, which are NaN where the model failed.

    The *focus* is the latest simulations, which lie nearest to the posterior.
    """

    points: Floats
    summaries: Floats
    in_focus: Bools

    @property
    def has_worked(self) -> Bools:
        return np.asarray(~np.isnan(self.summaries[:, 0]))

    @property
    def suffice(self) -> bool:
        """Says whether enough simulations in the focus have succeeded for a fit."""
        return bool((self.has_worked & self.in_focus).sum() >= FEWEST_WORKED)

    def pick(self, rows: Bools) -> SimulatedPoints:
        return SimulatedPoints(self.points[rows], self.summaries[rows], self.in_focus[rows])
