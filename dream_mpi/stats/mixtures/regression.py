"""Fits a Student t, seen through a flow, to the values of a log density by least squares.

The error of a covariance from draws falls only as the root of their number. Density values fix it
exactly, once there are a few more of them than it has entries. The values may be at any points, so
no weights are needed.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack, null_space

from dream_mpi.arrays import Floats
from dream_mpi.stats.mixtures.covariance import covariance
from dream_mpi.stats.mixtures.flow import (
    MAX_DRIVERS,
    SCALES,
    SHEARS,
    SHIFTS,
    TERMS,
    Flow,
    driver_slopes,
    driver_terms,
)
from dream_mpi.stats.mixtures.student import StudentMixture

LEAST_FREEDOM, FIRST_FREEDOM, MOST_FREEDOM = 2.0, 30.0, 1000.0
PER_DRIVER = 5  # about the free numbers for each dimension that a driver adds, given the ridge
WIDER_DRIVERS, WIDER_WEIGHT = 1.6, 0.15
DEEPEST = 2.0  # of the values that are fitted, in units of about twice the fall to a typical draw
GOOD_LOSS, POOR_LOSS = 0.02, 0.5  # mean squared residuals of the log density
MOST_WITH_DRIVERS, MOST_WITH_SHEARS = 30, 20  # dimensions, beyond which a fit takes rank 0 too long
# The weight of a driver's squared effect, against squared residuals.
RIDGE = np.array([0.3, 1, 1, 1, 1, 1, 0.3, 10])[:, None]


class FlowStudent(NamedTuple):
    """Approximates a log density by `top` plus that of a flow's t, without its constants."""

    flow: Flow
    freedom: float
    top: float

    def __call__(self, y: Floats) -> Floats:
        z, log_jacobian = self.flow(y)
        fall = _fall(np.square(z).sum(axis=1), self.freedom, y.shape[1])
        return np.asarray(self.top + log_jacobian - self.flow.log_determinant - fall)

    @property
    def base(self) -> StudentMixture:
        """Gives the standard t of the flow's coordinates."""
        d = len(self.flow.centre)
        return StudentMixture(np.ones(1), np.zeros((1, d)), np.eye(d)[None], self.freedom)

    def for_proposing(self) -> StudentMixture:
        """Returns `base`, with a second component that goes further along the drivers.

        Bends and funnels are least well known at their ends, and chains would stick there.
        """
        drivers, _, d = self.flow.effects.shape
        if not drivers:
            return self.base
        widths = np.where(np.arange(d) < drivers, WIDER_DRIVERS, 1 + 0.7 / np.sqrt(d))
        scales = np.array([np.eye(d), np.diag(widths**2)])
        weights = np.array([1 - WIDER_WEIGHT, WIDER_WEIGHT])
        return StudentMixture(weights, np.zeros((2, d)), scales, self.freedom)

    @property
    def parameters(self) -> int:
        """Counts the numbers that the values must fix."""
        drivers, _, d = self.flow.effects.shape
        return int(d * (d + 3) // 2 + 2 + PER_DRIVER * d * drivers + _shearing(self.flow).sum())


def _fall(squares: Floats, freedom: float, dimensions: int) -> Floats:
    return (freedom + dimensions) / 2 * np.log1p(squares / freedom)


class Values:
    """Holds points and their log densities, and measures the misfit of shapes to them.

    Values far below the best would lead a fit into a local minimum. So they are left out unless
    they are needed, and then only their order of magnitude counts. Large residuals count only
    by their logarithm (Cauchy's loss), as they may come from another mode.
    """

    def __init__(self, y: Floats, log_density: Floats) -> None:
        d = y.shape[1]
        self._level, self._depth = float(np.quantile(log_density, 0.8)), 5.0 + d
        needed = np.sort(log_density)[-d * (d + 3) - 10 :][0]
        is_kept = log_density >= min(self._level - DEEPEST * self._depth, needed)
        self.y, self.log_density = y[is_kept], log_density[is_kept]
        self._squashed = self._squash(self.log_density)

    def _squash(self, log_density: Floats) -> Floats:
        return np.asarray(self._depth * np.arcsinh((log_density - self._level) / self._depth))

    def residuals(self, shape: FlowStudent) -> Floats:
        """Returns the squashed values less those of the shape."""
        return np.clip(
            np.nan_to_num(self._squashed - self._squash(shape(self.y)), nan=1e3), -1e3, 1e3
        )

    def loss(self, shape: FlowStudent) -> float:
        misfit = np.log1p(self.residuals(shape) ** 2).sum()
        effects, ridge = _effects_and_ridge(shape.flow)
        return float(misfit + ridge @ effects**2) / len(self.y)

    def linearised(self, shape: FlowStudent) -> tuple[Floats, Floats]:
        """Returns the weighted residuals, and the factor on each row of their Jacobian."""
        residuals = self.residuals(shape)
        roots = 1 / np.hypot(1, residuals)
        slopes = np.nan_to_num(1 / np.hypot(1, (shape(self.y) - self._level) / self._depth))
        return residuals * roots, slopes * roots


def from_moments(values: Values) -> FlowStudent:
    """Returns a start for `refit`, which has the mean and covariance of the better points."""
    y = values.y[values.log_density >= np.median(values.log_density)]
    flow = Flow.linear(y.mean(axis=0), np.linalg.cholesky(covariance(y)).astype(float))
    return FlowStudent(flow, FIRST_FREEDOM, 0.0)


def refit(
    shape: FlowStudent, values: Values, is_radial: bool = False, most_drivers: int = MAX_DRIVERS
) -> FlowStudent:
    """Returns a better fit, with one more driver if that clearly helps.

    With few values, it changes only the height, tails, centre and size, as it does if `is_radial`.
    """
    count, d = values.y.shape
    start = shape._replace(top=shape.top + float(np.median(values.log_density - shape(values.y))))
    if is_radial or count < 1.3 * start.parameters:
        fitted = _minimise(start, values, is_radial=True)
        return fitted if values.loss(fitted) < POOR_LOSS else start
    fitted = _minimise(start, values)
    loss, drivers = values.loss(fitted), len(start.flow.effects)
    if loss < GOOD_LOSS or len(start.flow.shears) or d > MOST_WITH_DRIVERS:
        return fitted
    best, least = fitted, 0.9 * loss

    def attempt(larger: FlowStudent) -> None:
        nonlocal best, least
        if count > 1.5 * larger.parameters:
            larger = _minimise(larger, values, steps=40)
            # More parameters fit better by chance alone.
            charge = 1 + 3 * (larger.parameters - fitted.parameters) / count
            if (charged := charge * values.loss(larger)) < least:
                best, least = larger, charged

    if drivers < min(most_drivers, d - 1):
        # A fit that lacks a driver is distorted, and a worse start than the one before it.
        for driven in _with_another_driver(fitted if loss < POOR_LOSS else start, values):
            attempt(driven)
            if least < POOR_LOSS:
                break
    if drivers >= SHEARS and SHEARS + 1 < d <= MOST_WITH_SHEARS:
        attempt(fitted._replace(flow=fitted.flow._replace(shears=np.zeros((SHEARS, d, d)))))
    return best


def _minimise(
    shape: FlowStudent, values: Values, is_radial: bool = False, steps: int = 15
) -> FlowStudent:
    """Improves a shape by the method of Levenberg and Marquardt."""
    loss, damping = values.loss(shape), 1e-2
    for _ in range(steps):
        residuals, factors = values.linearised(shape)
        jacobian = np.nan_to_num(
            _jacobian(shape, values.y, is_radial) * factors[:, None], copy=False, posinf=0, neginf=0
        )
        gram, gradient = blas.dsyrk(1.0, jacobian.T), residuals @ jacobian
        if not is_radial:
            effects, ridge = _effects_and_ridge(shape.flow)
            own = np.arange(len(gram) - len(effects), len(gram))
            gram[own, own] += ridge
            gradient[own] -= ridge * effects
        sizes = np.diag(gram) + 0.1 * np.median(np.diag(gram))
        for _ in range(8):
            change = _solve(gram + np.diag(damping * sizes), gradient, shape.freedom)
            moved = _moved(shape, change, is_radial)
            if (lower := values.loss(moved)) < loss:
                break
            damping *= 5
        else:
            break
        shape, loss, gain, damping = moved, lower, loss - lower, max(damping / 5, 1e-6)
        if gain < 0.01 * loss + 1e-3 and damping < 0.1:
            break
    return shape


def _solve(gram: Floats, gradient: Floats, freedom: float) -> Floats:
    """Returns the step, with the degrees of freedom held at a limit that they would pass."""
    factor, change, failed = lapack.dposv(gram, gradient)
    if failed or not np.isfinite(change).all():
        return np.zeros(len(gradient))
    wanted = 1 / freedom + change[1]
    if excess := wanted - np.clip(wanted, 1 / MOST_FREEDOM, 1 / LEAST_FREEDOM):
        response = lapack.dpotrs(factor, np.eye(1, len(gradient), 1)[0])[0]
        change -= excess / response[1] * response
    return np.asarray(change)


def _acting(flow: Flow) -> np.ndarray:
    """Returns the mask of the effects that may differ from zero."""
    drivers, kinds, d = flow.effects.shape
    is_later = np.repeat((np.arange(d) > np.arange(drivers)[:, None])[:, None], kinds, axis=1)
    is_later[:1, 3:6] = False  # the first driver has none before it
    return is_later


def _shearing(flow: Flow) -> np.ndarray:
    """Returns the mask of the shears that may differ from zero."""
    k, i, j = np.indices(flow.shears.shape)
    return np.asarray((k < i) & (i < j))


def _effects_and_ridge(flow: Flow) -> tuple[Floats, Floats]:
    """Returns the free effects and shears in one row, and the weight of each one's square."""
    acting, shears = _acting(flow), flow.shears[_shearing(flow)]
    ridge = np.broadcast_to(RIDGE, flow.effects.shape)[acting]
    return np.append(flow.effects[acting], shears), np.append(ridge, np.ones(len(shears)))


def _linear_entries(flow: Flow) -> tuple[np.ndarray, ...]:
    """Returns the entries of the linear map to change. Without drivers, turning it does nothing."""
    d = len(flow.centre)
    return np.nonzero(np.ones((d, d)) if len(flow.effects) else np.tri(d))


def _jacobian(shape: FlowStudent, y: Floats, is_radial: bool) -> Floats:
    """Returns the derivatives of the shape's values, in the order in which `_moved` reads them."""
    flow, nu, d = shape.flow, shape.freedom, y.shape[1]
    w, drivers = flow.linear_part(y), len(flow.effects)
    shifts, log_scales = flow.shifts_and_log_scales(w)
    z = (w - shifts) * np.exp(-log_scales)
    squares = np.square(z).sum(axis=1, keepdims=True)
    pull = (nu + d) / (nu + squares)
    by_shift, by_scale = pull * z * np.exp(-log_scales), pull * z * z - 1
    outer = np.empty((len(y), TERMS, d))
    outer[:, SHIFTS], outer[:, SCALES] = by_shift[:, None], by_scale[:, None]
    by_term, by_w = np.einsum("ntj,ktj->nkt", outer, flow.effects), -by_shift
    own, earlier = ((by_term * slopes).sum(axis=2) for slopes in driver_slopes(w[:, :drivers]))
    by_w[:, :drivers] += own
    by_w[:, : max(drivers - 1, 0)] += earlier[:, 1:]
    for k, shear in enumerate(flow.shears):
        back = by_shift @ shear.T
        by_w += w[:, k, None] * back
        by_w[:, k] += (w * back).sum(axis=1)
    by_inverse_freedom = nu * (nu * np.log1p(squares / nu) - pull * squares) / 2
    columns = [np.ones((len(y), 1)), by_inverse_freedom, by_w]
    if is_radial:
        return np.hstack((*columns, (by_w * w).sum(axis=1, keepdims=True)))
    rows, others = _linear_entries(flow)
    by_effect = driver_terms(w[:, :drivers])[..., None] * outer[:, None]
    driver, i, j = np.nonzero(_shearing(flow))
    by_shear = w[:, driver] * w[:, i] * by_shift[:, j]
    return np.hstack(
        (*columns, by_w[:, rows] * w[:, others], by_effect[:, _acting(flow)], by_shear)
    )


def _moved(shape: FlowStudent, change: Floats, is_radial: bool) -> FlowStudent:
    """Returns the shape after a step, in which w becomes (1 + E) w + e."""
    flow, d = shape.flow, len(shape.flow.centre)
    (top, inverse_freedom), offset, rest = change[:2], change[2 : 2 + d], change[2 + d :]
    linear, effects, shears = np.eye(d), flow.effects.copy(), flow.shears.copy()
    if is_radial:
        linear *= np.exp(rest[0])
    else:
        rows, others = _linear_entries(flow)
        changes = np.split(rest, (len(rows), len(rows) + _acting(flow).sum()))
        linear[rows, others] += changes[0]
        effects[_acting(flow)] += changes[1]
        shears[_shearing(flow)] += changes[2]
    whiten = linear @ flow.whiten
    centre = flow.centre - np.linalg.solve(whiten, offset)
    inverse = np.clip(1 / shape.freedom + inverse_freedom, 1 / MOST_FREEDOM, 1 / LEAST_FREEDOM)
    return FlowStudent(Flow(centre, whiten, effects, shears), float(1 / inverse), shape.top + top)


def _with_another_driver(shape: FlowStudent, values: Values) -> Iterator[FlowStudent]:
    """Yields about the same density with one more driver, along the most promising directions."""
    flow, d = shape.flow, values.y.shape[1]
    known = len(flow.effects)
    residuals, factors = values.linearised(shape)
    z = np.clip(np.nan_to_num(flow(values.y)[0]), -10, 10)[:, known:]
    squares = np.square(z).sum(axis=1)
    # Candidates are the parameters' axes, where the misfit grows, and where the spread does.
    axes = np.linalg.inv(flow.whiten)[:, known:]
    widest = np.linalg.eigh((z.T * (residuals**2 - np.mean(residuals**2))) @ z)[1].T[-2:]
    flaring = (residuals * factors * (squares - squares.mean())) @ z

    def gain(direction: Floats) -> float:
        t = (z @ direction)[:, None]
        terms = np.hstack((z * (t * t - 1), (z * z - 1) * t, t**4, t * t, z, np.ones_like(t)))
        terms *= factors[:, None]
        projected = residuals @ terms
        return float(
            projected @ np.linalg.solve(terms.T @ terms + np.eye(len(projected)), projected)
        )

    candidates = [c / np.linalg.norm(c) for c in (*axes, *widest, flaring) if c.any()]
    for direction in sorted(candidates, key=gain, reverse=True)[: 3 if d <= 12 else 1]:
        turn = np.eye(d)
        turn[known:, known:] = np.vstack((direction, null_space(direction[None]).T))
        effects = np.concatenate((flow.effects, np.zeros((1, TERMS, d))))
        effects[:, SHIFTS] = effects[:, SHIFTS] @ turn.T
        effects[:, SCALES] = effects[:, SCALES] @ np.square(turn).T
        yield shape._replace(flow=flow._replace(whiten=turn @ flow.whiten, effects=effects))
