"""Holds the simulations that a likelihood is learned from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Bools, Floats

FEWEST_WORKED = 50  # simulations in the focus, for a fit


class SimulatedPoints(NamedTuple):
    """Lists points with their summaries, which are NaN where the model failed.

    The focus is the latest of them, which lie nearest to the posterior.
    """

    points: Floats
    summaries: Floats
    in_focus: Bools

    @property
    def has_worked(self) -> Bools:
        return np.asarray(~np.isnan(self.summaries[:, 0]))

    @property
    def suffice(self) -> bool:
        return bool((self.has_worked & self.in_focus).sum() >= FEWEST_WORKED)

    def pick(self, rows: Bools) -> SimulatedPoints:
        return SimulatedPoints(self.points[rows], self.summaries[rows], self.in_focus[rows])
