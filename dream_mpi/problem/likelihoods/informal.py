"""Computes the measures of fit of GLUE (Beven and Binley 1992; Vrugt 2016, table B1).

They are not densities of the data.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.errors import SettingError
from dream_mpi.problem.likelihoods.base import NuisanceSource, Term, require


class Limits(Term):
    """Gives minus the number of observations that the simulation misses by over their limit."""

    def __call__(self, simulated: Floats, point: Floats) -> float:
        limits = self.nuisance["limit"] + self.nuisance["limit_slope"] * np.abs(self.observed)
        return float(-np.count_nonzero(np.abs(self.observed - simulated) > limits))


class Glue(Term):
    """Gives an informal log-likelihood that subclasses compute from the residuals e."""

    def __init__(
        self, observed: Floats, record: Floats, nuisance: Mapping[str, NuisanceSource]
    ) -> None:
        super().__init__(observed, record, nuisance)
        if not np.ptp(observed[self.used]):
            raise SettingError(
                "likelihood.kind", "needs observations that vary. Choose another likelihood."
            )

    def __call__(self, simulated: Floats, point: Floats) -> float:
        return float(self.measure((self.observed - simulated)[self.used]))

    def measure(self, residuals: Floats) -> Any:
        """Returns the informal log-likelihood of the fitted rows' residuals."""
        raise NotImplementedError


class InverseVariance(Glue):
    """Gives -shaping log Var e."""

    def measure(self, residuals: Floats) -> Any:
        return -self.nuisance["shaping"] * np.log(residuals.var(ddof=1))


class Efficiency(Glue):
    """Gives shaping log(1 - Var e / Var y) for observations y, where that logarithm exists."""

    def measure(self, residuals: Floats) -> Any:
        require((efficiency := 1 - residuals.var() / self.observed[self.used].var()) > 0)
        return self.nuisance["shaping"] * np.log(efficiency)


class ExponentialVariance(Glue):
    """Gives -shaping Var e."""

    def measure(self, residuals: Floats) -> Any:
        return -self.nuisance["shaping"] * residuals.var(ddof=1)


class AbsoluteError(Glue):
    """Gives -log sum |e|."""

    def measure(self, residuals: Floats) -> Any:
        return -np.log(np.abs(residuals).sum())
