"""Fits a mixture of Student t by EM (Peel and McLachlan 2000), and splits while BIC improves.

The components share their degrees of freedom. Their scale matrices differ from a pooled one only in
the directions where the draws prove it.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from dream_mpi.arrays import Floats, Ints
from dream_mpi.stats.mixtures.covariance import covariance, cross_validated, principal_axes, spiked

FREEDOMS = (2.0, 3.0, 5.0, 8.0, 12.0, 20.0, 35.0, 60.0, 100.0, 200.0)
ITERATIONS = 20
NORMAL_FREEDOM = 1e6  # degrees of freedom at which a component counts as normal


class StudentMixture(NamedTuple):
    """Holds a mixture of k Student t distributions in d dimensions."""

    weights: Floats  # (k,)
    means: Floats  # (k, d)
    scales: Floats  # (k, d, d)
    freedom: float

    def roots(self) -> Floats:
        """Returns the Cholesky factors of the scale matrices."""
        return np.linalg.cholesky(self.scales).astype(np.float64)

    def log_constants(self, roots: Floats) -> Floats:
        """Returns the log of each component's weight times its normalising constant."""
        d, nu = self.means.shape[1], self.freedom
        shared = gammaln((nu + d) / 2) - gammaln(nu / 2) - d / 2 * math.log(nu * math.pi)
        log_volumes = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        constants: Floats = np.log(self.weights) + shared - log_volumes
        return constants

    def log_terms(self, points: Floats) -> Floats:
        """Returns the log of each component's weighted density, with shape (component, point)."""
        nu = self.freedom
        radii = np.array([np.einsum("ij,ij->j", z, z) for z in self.whitened(points)])
        falls: Floats = (nu + points.shape[1]) / 2 * np.log1p(radii / nu)
        return self.log_constants(self.roots())[:, None] - falls

    def whitened(self, points: Floats) -> Iterator[Floats]:
        """Yields the points as whitened by each component, with shape (dimension, point)."""
        for mean, whiten in zip(self.means, np.linalg.inv(self.roots()), strict=True):
            yield whiten @ (points - mean).T

    def log_density(self, points: Floats) -> Floats:
        found: Floats = np.logaddexp.reduce(self.log_terms(points), axis=0)
        return found

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        edges, d = np.cumsum(self.weights)[:-1], self.means.shape[1]
        which = np.searchsorted(edges, rng.random(count)) if len(edges) else np.zeros(1, dtype=int)
        z, roots = rng.standard_normal((d, count)), self.roots().transpose(1, 2, 0)
        if self.freedom < NORMAL_FREEDOM:
            z *= np.sqrt(self.freedom / rng.chisquare(self.freedom, count))
        points = np.empty((count, d))
        for i in range(d):  # without BLAS, whose rounding may vary
            terms = (roots[i, j].take(which) * z[j] for j in range(i + 1))
            points[:, i] = sum(terms, self.means[:, i].take(which))
        return points


class Fit(NamedTuple):
    """Holds a mixture, and the result of the E step of EM for it on n points."""

    mixture: StudentMixture
    log_density: float  # the mean over the points
    parameters: int
    responsibility: Floats  # (k, n)
    precision: Floats  # (k, n): EM's weight on each point, which is low in the tails

    def bic(self, effective: float) -> float:
        """Returns the BIC as a penalised log density per effective draw, so higher is better."""
        return self.log_density - self.parameters * math.log(effective) / (2 * effective)


class MixtureSearch:
    """Grows a mixture a few components at a time, so that several searches can be compared."""

    def __init__(self, y: Floats, effective: float, most: int) -> None:
        self.y, self._effective, self._most = y, effective, most
        self.best = self._last = _converge(y, np.ones((1, len(y))), effective)
        self.tried = [self.best]
        self.gain = math.inf  # in mean log density, of the last step
        self.ended = most == 1

    def grow(self) -> None:
        """Splits some components, fits again, and sets `ended` if more splits would not help."""
        last, effective = self._last, self._effective
        count = len(last.responsibility)
        split = _split(self.y, last, effective, min(max(count // 2, 1), self._most - count))
        fit = _converge(self.y, split, effective) if len(split) > count else last
        self._last, self.gain = fit, fit.log_density - last.log_density
        self.tried.append(fit)
        if fit.bic(effective) > self.best.bic(effective):
            self.best = fit
        # One step that makes BIC worse may still lead to one that makes it better.
        hopeless = fit is not self.best and (last is not self.best or self.gain < 0.05)
        self.ended = hopeless or not count < len(fit.responsibility) < self._most


def fit_students(y: Floats, effective: float, most: int) -> StudentMixture:
    """Returns the mixture of up to `most` components that has the best BIC."""
    search = MixtureSearch(y, effective, most)
    with contextlib.suppress(np.linalg.LinAlgError):
        while not search.ended:
            search.grow()
    return search.best.mixture


def _converge(y: Floats, responsibility: Floats, effective: float) -> Fit:
    """Runs EM from the given responsibilities until the fit stops improving."""
    precision, freedom, before = np.ones_like(responsibility), 12.0, -math.inf
    for iteration in range(ITERATIONS):
        alive = responsibility.mean(axis=1) * len(y) >= min(2, len(y))
        if not alive.any():  # the draws were so few that a component collapsed onto one
            raise np.linalg.LinAlgError
        mixture, parameters = _maximise(
            y, responsibility[alive], precision[alive], effective, freedom
        )
        fit = _expect(y, mixture, parameters, tune=iteration in (0, 1, 3, 7))
        responsibility, precision, freedom = fit.responsibility, fit.precision, fit.mixture.freedom
        if iteration > 2 and fit.log_density - before < 2e-3:
            break
        before = fit.log_density
    return fit


def _maximise(
    y: Floats, responsibility: Floats, precision: Floats, effective: float, freedom: float
) -> tuple[StudentMixture, int]:
    """Runs the M step, and returns the mixture and its number of free parameters."""
    count, d = len(responsibility), y.shape[1]
    weights = responsibility.sum(axis=1) / responsibility.sum()
    pull = responsibility * precision
    pull /= pull.sum(axis=1, keepdims=True)
    means = pull @ y
    scales = np.empty((count, d, d))
    for k in range(count):
        near = pull[k] > 1e-4 / len(y)
        weighted = (y[near] - means[k]) * np.sqrt(pull[k, near])[:, None]
        scales[k] = weighted.T @ weighted
    sd, values, vectors = principal_axes(np.tensordot(weights, scales, 1))
    root, whiten = sd[:, None] * vectors * np.sqrt(values), (vectors / np.sqrt(values)).T / sd
    parameters = d * (d + 1) // 2 + count * (d + 1)
    for k in range(count):
        shape, spent = np.eye(d), 0
        if count > 1:
            shape, spent = spiked(whiten @ scales[k] @ whiten.T, weights[k] * effective)
        scales[k] = root @ shape @ root.T
        scales[k] += 1e-12 * np.diag(np.diag(scales[k]))
        parameters += spent
    return StudentMixture(weights, means, scales, freedom), parameters


def _expect(y: Floats, mixture: StudentMixture, parameters: int, tune: bool) -> Fit:
    """Runs the E step. With `tune`, it first chooses the degrees of freedom again."""
    roots, d = mixture.roots(), y.shape[1]
    radii = np.empty((len(roots), len(y)))
    for k, whiten in enumerate(np.linalg.inv(roots)):
        z = (y - mixture.means[k]) @ whiten.T
        radii[k] = np.einsum("ij,ij->i", z, z)

    def log_terms(nu: float, radii: Floats) -> Floats:
        constants = mixture._replace(freedom=nu).log_constants(roots)
        terms: Floats = constants[:, None] - (nu + d) / 2 * np.log1p(radii / nu)
        return terms

    if tune:
        few = radii[:, :: max(len(y) // 1000, 1)]
        place = FREEDOMS.index(mixture.freedom)
        near = FREEDOMS[max(place - 2, 0) : place + 3]
        nu = max(near, key=lambda nu: float(_normalise(log_terms(nu, few))[1].mean()))
        mixture = mixture._replace(freedom=nu)
    nu = mixture.freedom
    responsibility, log_density = _normalise(log_terms(nu, radii))
    precision = (nu + d) / (nu + radii)
    return Fit(mixture, float(log_density.mean()), parameters, responsibility, precision)


def _normalise(log_terms: Floats) -> tuple[Floats, Floats]:
    """Returns each component's responsibility for each point, and the points' log densities."""
    highest = log_terms.max(axis=0)
    terms = np.exp(log_terms - highest)
    total = terms.sum(axis=0)
    return terms / total, highest + np.log(total)


def _split(y: Floats, fit: Fit, effective: float, how_many: int) -> Floats:
    """Returns the responsibilities after the components that gain most are each cut in two."""
    owner, d, cuts = fit.responsibility.argmax(axis=0), y.shape[1], []
    for k, weight in enumerate(fit.mixture.weights):
        own = y[owner == k]
        if weight * effective >= 10 and len(own) >= 4 * (d + 2):
            gain, direction, threshold = _best_cut(own[:: max(len(own) // (1000 + 10 * d), 1)])
            cuts.append((gain * weight, k, y @ direction > threshold))
    rows = list(fit.responsibility)
    for _, k, side in sorted(cuts, key=lambda cut: -cut[0])[:how_many]:
        rows.append(rows[k] * side)
        rows[k] = rows[k] * ~side
    return np.array(rows)


def _best_cut(points: Floats) -> tuple[float, Floats, float]:
    """Returns the gain, direction and threshold of the cut that shrinks the volume most.

    Only a few directions are tried: those of extreme variance, skewness or kurtosis.
    """
    n, d = points.shape
    scale = covariance(points)
    sd, values, vectors = principal_axes(scale)
    whiten = vectors / np.sqrt(values) / sd[:, None]
    centred = points - points.mean(axis=0)
    z, standard = centred @ whiten, centred / sd
    squares = np.square(z).sum(axis=1)
    kurtosis = np.linalg.eigh((z * squares[:, None]).T @ z)[1]
    bimodality = (standard**4).mean(axis=0) - (standard**3).mean(axis=0) ** 2
    directions = [
        *(whiten @ w for w in (np.eye(d)[-1], kurtosis[:, 0], kurtosis[:, -1], squares @ z)),
        *np.eye(d)[np.argsort(bimodality)[: 12 if d <= 12 else 3]],
    ]
    best = (-math.inf, directions[0], 0.0)
    for direction in directions:
        t = points @ direction
        threshold = _two_means(t)
        side = t > threshold
        if 1 < (share := side.mean()) * n < n - 1:
            gain = 0.19 + share * math.log(share) + (1 - share) * math.log(1 - share)  # 0 if normal
            for part in (z[side], z[~side]):
                centred = part - part.mean(axis=0)
                scatter = (centred.T @ centred + 0.01 * d * np.eye(d)) / len(part)
                gain -= len(part) / n * np.linalg.slogdet(scatter)[1] / 2
            best = max(best, (gain, direction, threshold), key=lambda cut: cut[0])
    return best


def _two_means(t: Floats) -> float:
    """Returns the threshold that leaves the least variance within its two sides."""
    ordered = np.sort(t)
    sums, counts = np.cumsum(ordered - ordered.mean())[:-1], np.arange(1, len(t))
    best = int(np.argmax(sums**2 / (counts * (len(t) - counts))))
    return float(ordered[best] + ordered[best + 1]) / 2


def cross_validated_mixture(fit: Fit, y: Floats, folds: Ints) -> StudentMixture:
    """Returns the mixture with its pooled scale matrix corrected by cross-validation."""
    mixture, owner = fit.mixture, fit.responsibility.argmax(axis=0)
    precision = fit.precision[owner, np.arange(len(y))]
    residuals = (y - mixture.means[owner]) * np.sqrt(precision / precision.mean())[:, None]
    sd, values, vectors = principal_axes(residuals.T @ residuals / len(y))
    ratios = np.sqrt(cross_validated(residuals, folds, sd) / values)
    stretch = (sd[:, None] * vectors * ratios) @ (vectors.T / sd)
    return mixture._replace(scales=stretch @ mixture.scales @ stretch.T)
