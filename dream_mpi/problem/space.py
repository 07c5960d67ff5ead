"""Describes which values each dimension can take, for the moves in native/."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dream_mpi.arrays import Arrays, Ints
from dream_mpi.problem.joint import Joint, Permutation, Simplex
from dream_mpi.problem.marginals import Marginal

CONTINUOUS, STEPPED, SIMPLEX, SIMPLEX_END, PERMUTED = range(5)  # as in native/core.h


class Space:
    """Sorts the dimensions into continuous, stepped, simplex and permuted ones."""

    def __init__(self, marginals: Sequence[Marginal], joints: Sequence[Joint]) -> None:
        self._table = table = np.zeros((len(marginals), 7))
        for row, marginal in zip(table, marginals, strict=True):
            row[6] = marginal.period
            if marginal.grid is not None:
                row[0], row[3:6] = STEPPED, marginal.grid
        for joint in joints:
            rows = table[joint.columns]
            rows[:, 1:3] = joint.columns.start, joint.size
            if isinstance(joint, Permutation):
                rows[:, 0] = PERMUTED
            elif isinstance(joint, Simplex):
                rows[:, 0], rows[-1, 0] = SIMPLEX, SIMPLEX_END
        self.free = self.columns(CONTINUOUS, SIMPLEX)  # those that a fitted density covers
        self.jumping = self.columns(CONTINUOUS, STEPPED, SIMPLEX, SIMPLEX_END)
        self.discrete = self.columns(STEPPED, PERMUTED)

    def columns(self, *kinds: int) -> Ints:
        """Returns the dimensions of the given kinds."""
        return np.flatnonzero(np.isin(self._table[:, 0], kinds))

    def arrays(self) -> Arrays:
        """Returns the arrays that native/bind.c reads, by name."""
        subsets = {"stepped": self.columns(STEPPED), "permuted": self.columns(PERMUTED)}
        return {"space": self._table, "free": self.free, "jumping": self.jumping, **subsets}
