"""Learns where the model fails, where the likelihood is zero, and where it falls off a cliff."""

from __future__ import annotations

import warnings

import numpy as np
from sklearn.linear_model import LogisticRegression

from dream_mpi.arrays import Bools, Floats
from dream_mpi.methods.emulator.surrogate.regression import (
    LINEAR,
    QUADRATIC,
    SQUARES,
    polynomial,
    term_count,
)

CLIFF = 1000.0  # a gap between values, as a multiple of the range of all values above it
# The lowest value is a floor if this share of the runs has it, and it is this far below the best.
FLOOR_SHARE, FLOOR_DEPTH = 0.1, 50.0
SURE_FLOOR = -1e6  # a shared value below this is a floor even before any run has risen above it


def is_above_floor(values: Floats) -> Bools:
    """Marks the finite log-likelihoods, except for a floor such as -1e100 that many runs share."""
    is_above = values > -np.inf
    lowest = values[is_above].min(initial=np.inf)
    is_shared = np.count_nonzero(values == lowest) > max(FLOOR_SHARE * len(values), 1)
    if is_shared and lowest < max(values.max(initial=-np.inf) - FLOOR_DEPTH, SURE_FLOOR):
        is_above &= values > lowest
    return is_above


def is_usable(values: Floats, dimensions: int) -> Bools:
    """Marks the log-likelihoods that a regression can learn from: above any floor and any cliff."""
    usable = is_above_floor(values)
    falling = np.sort(values[usable])[::-1]
    is_cliff = -np.diff(falling)[2:] / CLIFF > falling[:1] - falling[2:-1] + dimensions
    if is_cliff.any():
        usable &= values >= falling[2 + is_cliff.argmax()]
    return usable


class Support:
    """Gives the probability that a run is usable, by a logistic regression on a polynomial."""

    def __init__(self, white: Floats, usable: Bools) -> None:
        count, d = white.shape
        degrees = [LINEAR, *(k for k in (SQUARES, QUADRATIC) if term_count(d, k) <= count / 4)]
        fits = [_fit(_terms(white, degree), usable) for degree in degrees]
        best = int(np.argmin([cost for cost, _ in fits]))
        self._degree, self._coefficients = degrees[best], fits[best][1]

    def log_probability(self, white: Floats) -> Floats:
        return np.asarray(-np.logaddexp(0, -_terms(white, self._degree) @ self._coefficients))


def _terms(white: Floats, degree: int) -> Floats:
    terms = polynomial(np.clip(white, -30, 30), degree)
    terms[:, white.shape[1] + 1 :] /= 4  # so that the penalty prefers a plane
    return terms


def _fit(terms: Floats, usable: Bools) -> tuple[float, Floats]:
    """Returns a fit's penalised misfit, and its coefficients."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an unfinished fit only costs runs
        model = LogisticRegression(C=30, solver="newton-cholesky", max_iter=30)
        model.fit(terms[:, 1:], usable)
    coefficients = np.r_[model.intercept_, model.coef_[0]]
    margins = terms @ coefficients * (2 * usable - 1)
    return float(np.logaddexp(0, -margins).sum() + 1.5 * len(coefficients)), coefficients
