"""Fits a Gaussian process with a polynomial trend, and gives its leave-one-out predictions.

The formulas are those of Rasmussen and Williams (2006, sections 2.7 and 5.4.2).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, cholesky, lapack

from dream_mpi.arrays import Bools, Floats, Ints
from dream_mpi.methods.emulator.space import squared_lengths

# The degrees of a trend. The last adds each input's third and fourth power to a full quadratic.
LINEAR, SQUARES, QUADRATIC, SKEWED = range(4)
STEEP = 1.5  # the steepness that suits a quadratic trend, whose error is cubic in the radius
JITTER = 1e-11  # keeps the kernel's matrix positive definite
ROWS_AT_A_TIME = 256  # so that a block of the kernel stays in the processor's cache


def term_count(dimensions: int, degree: int) -> int:
    """Counts the columns that `polynomial` returns."""
    products = dimensions * (dimensions + 1) // 2
    return dimensions + 2 + (0, dimensions, products, products + 2 * dimensions)[degree]


def polynomial(inputs: Floats, degree: int) -> Floats:
    """Returns a constant, the inputs and their squared length, and then further terms."""
    count, d = inputs.shape
    terms = np.empty((term_count(d, degree), count))
    terms[0], terms[1 : d + 1], terms[d + 1] = 1, inputs.T, squared_lengths(inputs) / d
    columns, first = terms[1 : d + 1], d + 2
    if degree == SQUARES:
        terms[first:] = np.square(columns)
    for j in range(d if degree >= QUADRATIC else 0):
        np.multiply(columns[j], columns[j:], out=terms[first : first + d - j])
        first += d - j
    if degree == SKEWED:
        squares = np.square(columns)
        terms[first:] = np.vstack((squares * columns / 3, np.square(squares) / 12))
    return terms.T


class Examples(NamedTuple):
    """Holds what a regression is fitted to. All arrays but the last have one row per model run."""

    inputs: Floats  # whitened
    trend: Floats  # the trend's terms
    targets: Floats  # one column per quantity
    units: Floats  # the size of an error that matters, before the allowance for depth
    depths: Floats  # above 1 for runs that are far worse than a posterior's draws
    is_shrunk: Bools  # for each term of the trend, whether its coefficient is penalised

    def noise(self, steepness: float) -> Floats:
        """Returns the relative error that a fit may have at each run."""
        return np.asarray(self.units * (1 + self.depths) ** steepness)


class Tuning(NamedTuple):
    """Holds the hyperparameters, for a kernel with a variance of 1."""

    metric: Floats  # multiplies the inputs before distances are taken
    nugget: float  # the variance of the noise, where `Examples.noise` is 1
    steepness: float  # the power of a run's depth by which its noise grows
    ridge: float  # the prior precision of the penalised coefficients


def inverse_root(matrix: Floats) -> Floats:
    """Returns the inverse of the lower Cholesky factor."""
    scale = 1 / np.sqrt(np.diag(matrix))
    root = cholesky(matrix * scale * scale[:, None], lower=True, check_finite=False)
    return np.asarray(lapack.dtrtri(root, lower=1, overwrite_c=1)[0] * scale)


def trend_root(weighted: Floats, is_shrunk: Bools, ridge: float) -> Floats:
    """Returns `inverse_root` of the precision of the trend's coefficients."""
    gram = weighted.T @ weighted
    gram[np.diag_indices_from(gram)] += 1e-12 * np.diag(gram) + ridge * is_shrunk + 1e-300
    return inverse_root(gram)


def trend_left_out(examples: Examples) -> Floats:
    """Returns the leave-one-out predictions of the trend alone, by weighted least squares."""
    noise = examples.noise(STEEP)[:, None]
    weighted, targets = examples.trend / noise, examples.targets / noise
    basis = weighted @ trend_root(weighted, examples.is_shrunk, 0.0).T
    residuals = targets - basis @ (basis.T @ targets)
    rest = np.maximum(1 - squared_lengths(basis), 1e-9)[:, None]
    return np.asarray(examples.targets - noise * residuals / rest)


class Process:
    """Is a fitted process with the kernel 1 / (1 + r^2), which is smooth and quick to compute."""

    def __init__(self, examples: Examples, tuning: Tuning) -> None:
        self.tuning, self._inputs = tuning, examples.inputs
        self._centres = centres = examples.inputs @ tuning.metric
        # With these rows, one matrix product gives 1 + r^2.
        ones = np.ones(len(centres))
        self._lifted = np.vstack((-2 * centres.T, ones, 1 + squared_lengths(centres)))
        covariance = self._kernel(examples.inputs)
        noise = tuning.nugget * np.square(examples.noise(tuning.steepness))
        covariance[np.diag_indices_from(covariance)] += noise + JITTER
        self._root = root = inverse_root(covariance)
        self._trend = root @ examples.trend
        self._trend_root = trend_root(self._trend, examples.is_shrunk, tuning.ridge)

        basis, targets = self._trend @ self._trend_root.T, root @ examples.targets
        along = basis.T @ targets
        self._coefficients = self._trend_root.T @ along
        self._weights = root.T @ (targets - basis @ along)
        own = squared_lengths(root.T)
        precisions = np.maximum(own - squared_lengths(root.T @ basis), 1e-12 * own)
        self.left_out = examples.targets - self._weights / precisions[:, None]
        self.left_out_variances = 1 / precisions

    def _kernel(self, inputs: Floats) -> Floats:
        scaled = inputs @ self.tuning.metric
        lifted = np.column_stack((scaled, squared_lengths(scaled), np.ones(len(scaled))))
        values = lifted @ self._lifted
        return np.asarray(np.reciprocal(values, out=values))

    def predict(self, inputs: Floats, trend: Floats) -> tuple[Floats, Floats]:
        """Returns the means, and the variances in the units of `left_out_variances`."""
        means, variances = trend @ self._coefficients, np.empty(len(inputs))
        for first in range(0, len(inputs), ROWS_AT_A_TIME):
            rows = slice(first, first + ROWS_AT_A_TIME)
            kernel = self._kernel(inputs[rows])
            means[rows] += kernel @ self._weights
            explained = blas.dtrmm(1.0, self._root, kernel.T, lower=1, overwrite_b=1).T
            of_trend = (trend[rows] - explained @ self._trend) @ self._trend_root.T
            rest = np.maximum(1 - squared_lengths(explained), 0)
            variances[rows] = rest + squared_lengths(of_trend)
        return means, variances + self.tuning.nugget + JITTER

    def learned_metric(self, rows: Ints) -> Floats:
        """Returns a metric that stretches the directions in which the fit bends at these runs.

        It is the root of the gradients' mean outer product (Radhakrishnan et al. 2024).
        """
        metric, inputs, centres = self.tuning.metric, self._inputs[rows], self._centres
        slopes, d = np.square(self._kernel(inputs)), inputs.shape[1]
        affine = np.linalg.qr(np.column_stack((np.ones(len(inputs)), inputs)))[0]
        scatter = np.zeros((d, d))
        for weights in self._weights.T[:8]:
            pulls = slopes * weights
            gradients = (pulls @ centres - pulls.sum(axis=1)[:, None] * centres[rows]) @ metric.T
            if len(inputs) > 2 * d + 2:  # the trend can give an affine gradient by itself
                gradients -= affine @ (affine.T @ gradients)
            scatter += gradients.T @ gradients
        values, vectors = np.linalg.eigh(scatter)
        if not values[-1] > 0:
            return metric
        stretched = vectors * np.sqrt(np.maximum(values / values[-1], 1e-6))
        size = np.linalg.norm(inputs @ metric) / np.linalg.norm(inputs @ stretched)
        return np.asarray(stretched * size)
