"""Defines the model of continuous errors, of which each formal likelihood is a special case."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.native import core
from dream_mpi.problem.likelihoods.shapes import Shape


class BoxCox(NamedTuple):
    """Transforms y to ((y + shift)^power - 1) / power, or its log at power 0 (Box and Cox 1964)."""

    power: float
    shift: float = 0.0

    def __call__(self, values: Floats) -> Floats:
        """Returns the transform, or minus infinity where it is undefined, for a density of zero."""
        logs = np.log(values + self.shift)
        changed = np.expm1(self.power * logs) / self.power if self.power else logs
        return np.where(values + self.shift < 0, -np.inf, changed)

    def log_slope(self, values: Floats) -> Floats:
        """Returns the log of the transform's derivative, which is its log Jacobian."""
        return (self.power - 1) * np.log(values + self.shift)

    def inverse(self, values: Floats) -> Floats:
        """Undoes the transform. A value outside its image gives the nearest end of the range."""
        if self.power:
            values = np.log1p(np.maximum(self.power * values, -1)) / self.power
        return np.exp(values) - self.shift


@dataclass
class Errors:
    """Describes how observations y scatter about `centre`.

    With g the transform, v_t = (g(y_t) - g(centre_t)) / scale_t follows

    v_t = phi_1 v_(t-1) + ... + spread_t a_t,    with each a_t drawn from `shape`.
    """

    centre: Floats
    shape: Shape
    spread: Floats | float
    phi: tuple[float, ...] = ()
    first_spread: float = 1.0  # a factor on the spread of the first value
    scale: Floats | float = 1.0
    transform: BoxCox | None = None

    def log_densities(self, observed: Floats) -> Floats:
        """Returns the log density of each observation, given the earlier ones."""
        sizes, spreads = self._standardised(observed)
        terms: Floats = self.shape.log_density(sizes) - np.log(spreads * self.scale)
        return terms + self.transform.log_slope(observed) if self.transform else terms

    def innovations(self, observed: Floats) -> Floats:
        """Returns a_t for each observation, or NaN if there is no autoregression."""
        return self._standardised(observed)[0] if any(self.phi) else np.full(len(observed), np.nan)

    def _standardised(self, observed: Floats) -> tuple[Floats, Floats | float]:
        """Returns each a_t and its spread, which is larger at the start and after a gap."""
        g, spreads = self.transform, self.spread
        sizes = (g(observed) - g(self.centre) if g else observed - self.centre) / self.scale
        if any(self.phi):
            values, given = sizes, np.full(len(sizes), spreads)
            sizes, spreads = np.empty(len(values)), np.empty(len(values))
            core.whiten(self.first_spread, np.array(self.phi), values, given, sizes, spreads)
        else:
            sizes = sizes / spreads
        return sizes, spreads

    def draw(self, rng: np.random.Generator) -> Floats:
        """Returns one random series of observations."""
        from scipy.signal import lfilter  # only rank 0 draws, and workers need not load SciPy

        spread = np.where(np.greater(self.spread, 0), self.spread, 0)  # it may be unset in a gap
        shocks = spread * self.shape.draw(rng, len(self.centre))
        shocks[0] *= self.first_spread
        errors: Floats = self.scale * lfilter([1], [1, *(-phi for phi in self.phi)], shocks)
        g = self.transform
        return g.inverse(g(self.centre) + errors) if g else self.centre + errors


def stationary_spread(phi: float) -> float:
    """Returns the sd of an AR(1) series, in units of the sd of its innovations."""
    return 1 / math.sqrt((1 - phi) * (1 + phi))
