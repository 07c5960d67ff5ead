"""The joint prior. Only rank 0 needs it, which spares the workers from importing SciPy."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.native import core
from dream_mpi.problem.marginals import FLAT, Marginal


class Prior:
    def __init__(self, marginals: Sequence[Marginal]) -> None:
        self.marginals = list(marginals)
        self.constant = math.fsum(marginal.log_constant for marginal in marginals)
        rows = []
        # One SciPy call serves all the columns of a family.
        alike = defaultdict(list)
        for column, marginal in enumerate(marginals):
            family, centre, spread = marginal.plain or (FLAT, 0.0, 1.0)
            rows.append([family, marginal.low, marginal.high, centre, spread])
            if marginal.plain is None:
                alike[marginal.family, tuple(sorted(marginal.keywords))].append(column)
        self.table = np.array(rows, dtype=np.float64)
        self.bounds = self.table[:, 1:3]
        self._by_scipy = [
            (family, columns, {w: [marginals[c].keywords[w] for c in columns] for w in words})
            for (family, words), columns in alike.items()
        ]
        self.is_plain = not alike

    def log_density(self, points: Floats) -> Floats:
        """Minus infinity outside the support."""
        total = np.empty(len(points))
        core.log_prior(self.constant, self.table, np.ascontiguousarray(points), total)
        return total + self.other_terms(points)

    def other_terms(self, points: Floats) -> Floats:
        """What SciPy adds to the part that the C core computes from `constant` and `table`."""
        total = np.zeros(len(points))
        for family, columns, keywords in self._by_scipy:
            with np.errstate(all="ignore"):
                terms = family.logpdf(points.take(columns, axis=1), **keywords)
                for term in terms.T:  # in a fixed order, whatever the number of rows
                    total += term
        total[~np.isfinite(total)] = -np.inf  # a pole, as of gamma at 0, would trap a chain
        return total
