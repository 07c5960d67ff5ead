"""Defines the spectral likelihood of Whittle (1953)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.errors import SettingError
from dream_mpi.problem.likelihoods.base import ErrorDistribution, NuisanceSource, Term, require
from dream_mpi.problem.likelihoods.errors import Errors, stationary_spread
from dream_mpi.problem.likelihoods.shapes import Normal


class _DrawsOnly(NamedTuple):
    """Wraps an error model that can draw observations but gives no pointwise densities."""

    errors: Errors

    def log_densities(self, observed: Floats) -> None:
        return None

    def draw(self, rng: np.random.Generator) -> Floats:
        return self.errors.draw(rng)


class Whittle(Term):
    """Compares the observed periodogram with the simulated one plus the spectrum of AR(1) noise."""

    def __init__(
        self, observed: Floats, record: Floats, nuisance: Mapping[str, NuisanceSource]
    ) -> None:
        super().__init__(observed, record, nuisance)
        rows = np.flatnonzero(self.used)
        if len(rows) < 3 or (gaps := rows[:-1][np.diff(rows) > 1]).size:
            lack = (
                "there are fewer than 3" if len(rows) < 3 else f"data row {gaps[0] + 2} is missing"
            )
            raise SettingError(
                "likelihood.kind",
                f"whittle needs evenly spaced observations, and {lack}. "
                'Fit a stretch without gaps, or use "ar1".',
            )
        self._periodogram = _periodogram(observed[rows])
        self._cosines = np.cos(2 * np.pi * np.arange(1, len(self._periodogram) + 1) / len(rows))

    def __call__(self, simulated: Floats, point: Floats) -> float:
        phi, variance = self._fit_noise(simulated)
        noise = variance / (2 * np.pi * (1 - 2 * phi * self._cosines + phi**2))
        spectrum = _periodogram(simulated[self.used]) + noise
        return -float((np.log(spectrum) + self._periodogram / spectrum)[spectrum != 0].sum())

    def scatter(
        self, simulated: Floats, point: Floats, rng: np.random.Generator
    ) -> ErrorDistribution:
        phi, variance = self._fit_noise(simulated)
        require(abs(phi) < 1)
        spread = math.sqrt(variance)
        return _DrawsOnly(Errors(simulated, Normal(), spread, (phi,), stationary_spread(phi)))

    def _fit_noise(self, simulated: Floats) -> tuple[float, float]:
        """Returns phi and the innovation variance of an AR(1) fitted to the residuals.

        It uses the modified covariance method: least squares forwards and backwards at once.
        """
        residuals = (self.observed - simulated)[self.used]
        later, earlier = residuals[1:], residuals[:-1]
        squares = float((later * later + earlier * earlier).sum())
        phi = 2 * float((later * earlier).sum()) / squares if squares else 0.0
        return phi, (1 - phi * phi) * squares / (2 * len(later))


def _periodogram(values: Floats) -> Floats:
    """Returns the periodogram at the Fourier frequencies strictly between 0 and pi."""
    amplitudes = np.fft.rfft(values)[1 : (len(values) + 1) // 2]
    return (amplitudes.real**2 + amplitudes.imag**2) / (2 * np.pi * len(values))
