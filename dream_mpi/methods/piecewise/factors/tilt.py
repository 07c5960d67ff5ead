"""Fits the tilt, a polynomial for the log ratio of two densities, by logistic regression."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from dream_mpi.arrays import Floats
from dream_mpi.stats.mixtures.student import StudentMixture

SAMPLES_PER_TERM, MOST_TERMS, HIGHEST_DEGREE = 30, 72, 5
RIDGE = 0.3  # a penalty as strong as one sample, so it only matters where there are none


class Basis(NamedTuple):
    """Gives a polynomial's terms per component of a mixture, times its share of the density."""

    mixture: StudentMixture
    degree: int
    raw_degree: int  # terms above this level off far out, where noise in them would take over

    @classmethod
    def affordable(
        cls, mixture: StudentMixture, samples: int, raw_degree: int, highest: int = HIGHEST_DEGREE
    ) -> Basis:
        """Returns the basis of the highest degree that `samples` can fit, and at least 2."""
        (count, d), most = mixture.means.shape, min(samples / SAMPLES_PER_TERM, MOST_TERMS)
        highest = min(highest, HIGHEST_DEGREE - (d > 1) - (count > 1))
        fitting = (n for n in range(highest, 2, -1) if count * math.comb(d + n, n) <= most)
        return cls(mixture, next(fitting, 2), raw_degree)

    def __call__(self, points: Floats) -> Floats:
        """Returns the terms at the points, as (term, point)."""
        (count, d), rows = self.mixture.means.shape, []
        shares = np.ones((1, len(points)))
        if count > 1:
            terms = self.mixture.log_terms(points)
            shares = np.exp(terms - terms.max(axis=0))
            shares /= shares.sum(axis=0)
        for share, z in zip(shares, self.mixture.whitened(points), strict=True):
            squares = np.einsum("ij,ij->j", z, z) / (math.sqrt(d) + 2) ** 2
            level = z / np.sqrt(np.sqrt(1 + squares * squares))
            rows.append(share)
            degrees = (z, 1, self.raw_degree), (level, self.raw_degree + 1, self.degree)
            for values, least, most in degrees:
                products: dict[tuple[int, ...], Floats] = {(): share}
                for n in range(1, min(most, self.degree) + 1 if least <= most else 0):
                    for axes in itertools.combinations_with_replacement(range(d), n):
                        products[axes] = products[axes[:-1]] * values[axes[-1]]
                rows += [product for axes, product in products.items() if len(axes) >= least]
        return np.array(rows)


class Tilt(NamedTuple):
    """Holds a fitted polynomial, which is the log ratio of two densities."""

    basis: Basis
    coefficients: Floats
    ceiling: float  # no estimate rises far above what its samples showed
    gain: float  # the mean log ratio over the samples


def fit_tilt(basis: Basis, samples: Floats, controls: Floats, drawn: int, is_capped: bool) -> Tilt:
    """Fits the log ratio of the density of `samples` to that of `controls`, by Newton's method.

    `controls` are those of the `drawn` points from the other density that the prior allows.
    """
    count, offset = len(samples), math.log(len(samples) / drawn)
    terms = basis(np.vstack((samples, controls)))
    total = terms[:, :count].sum(axis=1)

    def fit(coefficients: Floats) -> tuple[float, Floats]:
        odds = coefficients @ terms + offset
        softplus = np.maximum(odds, 0).sum() + np.log1p(np.exp(-np.abs(odds))).sum()
        return total @ coefficients - softplus - RIDGE / 2 * coefficients @ coefficients, odds

    coefficients = np.zeros(len(terms))
    value, odds = fit(coefficients)
    for iteration in range(40):
        chances = expit(odds)
        slope = total - terms @ chances - RIDGE * coefficients
        if iteration % 2 == 0:  # the curvature is most of the cost, and changes slowly
            weighted = terms * np.sqrt(chances * (1 - chances))
            curvature = weighted @ weighted.T + RIDGE * np.eye(len(terms))
        step = np.linalg.solve(curvature, slope)
        if step @ slope < 1e-3:
            coefficients = coefficients + step
            break
        for _ in range(30):
            if (tried := fit(coefficients + step))[0] >= value:
                coefficients, (value, odds) = coefficients + step, tried
                break
            step /= 2
    fitted = coefficients @ terms[:, :count]
    ceiling = fitted.max() + 0.5 if is_capped else math.inf
    return Tilt(basis, coefficients, ceiling, float(fitted.mean()))
