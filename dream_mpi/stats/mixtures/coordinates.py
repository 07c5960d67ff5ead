"""Fits the coordinates of native/coordinates.c, in which a posterior is nearer to normal.

A warp or a bend is kept only if it improves BIC. `effective` is the number of independent draws
that the points are worth.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.native import core
from dream_mpi.stats.circular import sparsest_place, wrap
from dream_mpi.stats.mixtures.covariance import covariance
from dream_mpi.stats.mixtures.flow import Flow

LOW, HIGH, CENTRE, SCALE, SKEW, TAIL = range(6)
MAX_BENDS = 6  # as in native/core.h
MAX_BENT_DIMENSIONS = 100  # beyond this, the search would hold rank 0 up for a minute
AXIS_POINTS = 1500  # enough points to fit a few numbers per axis


class Coordinates(NamedTuple):
    """Maps points one to one: each axis on its own, then by bends across axes, then by a flow."""

    axes: Floats  # (d, 6)
    bends: Floats  # (count, 1 + 2 d)
    flow: Flow | None = None  # it is fitted to density values, so BIC does not charge for it

    @classmethod
    def of_axes(cls, axes: Floats) -> Coordinates:
        """Returns coordinates that have no bends."""
        return cls(axes, np.empty((0, 1 + 2 * len(axes))))

    def without_fence_on_circles(self, fence: Floats) -> Floats:
        """Returns a fence that lets all values of each periodic axis pass."""
        is_periodic = self.axes[:, LOW] > self.axes[:, HIGH]
        return np.where(is_periodic[:, None], (-np.inf, np.inf), fence)

    @property
    def parameters(self) -> int:
        """Counts the fitted numbers that BIC charges for."""
        warps = np.count_nonzero(self.axes[:, SKEW]) + np.count_nonzero(self.axes[:, TAIL] != 1)
        return int(warps + self.bends.size)

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        """Returns the points in these coordinates, and log |dy/dx| at each."""
        y, log_jacobian = np.empty(x.shape), np.empty(len(x))
        core.to_coordinates(self.axes, self.bends, np.ascontiguousarray(x), y, log_jacobian)
        if self.flow is None:
            return y, log_jacobian
        z, further = self.flow(y)
        return z, log_jacobian + further

    def back(self, y: Floats) -> Floats:
        """Maps points in these coordinates back to the parameters."""
        x = np.array(y if self.flow is None else self.flow.back(y), order="C")
        core.from_coordinates(self.axes, self.bends, x)
        return x


def _normal_fit(axis: Floats, column: Floats) -> float:
    """Returns the mean log density of the best normal along this axis, up to a constant."""
    y, log_jacobian = Coordinates.of_axes(axis[None])(column[:, None])
    fit = log_jacobian.mean() - np.log(y.std())
    return float(fit) if np.isfinite(fit) else -math.inf


def _subsample(x: Floats) -> Floats:
    return x.take(np.linspace(0, len(x) - 1, min(len(x), AXIS_POINTS)).astype(int), axis=0)


def unbounded(x: Floats, bounds: Floats, effective: float) -> Coordinates:
    """Returns coordinates that standardise each axis, and remove the bounds that shape it.

    A bound that is left in place costs little: a proposal beyond it needs no model run. Bounds
    in reverse order are the ends of a circle.
    """
    axes = []
    for column, (low, high) in zip(_subsample(x).T, bounds, strict=True):
        if low > high:
            axes.append(_circle_axis(column, high, low - high))
            continue
        plain = np.array([-np.inf, np.inf, 0, 1, 0, 1])
        options = [plain]
        for ends in dict.fromkeys(((low, np.inf), (-np.inf, high), (low, high))):
            if np.isfinite(ends).any():
                options.append(np.array([*ends, 0, 1, 0, 1]))
        margin = 1 / effective  # so that noise alone removes no bound
        axis = max(options, key=lambda a: _normal_fit(a, column) + margin * (a is plain))
        y = Coordinates.of_axes(axis[None])(column[:, None])[0]
        lower, axis[CENTRE], upper = np.quantile(y, (0.16, 0.5, 0.84))
        axis[SCALE] = (upper - lower) / 2 or y.std()
        axes.append(axis)
    return Coordinates.of_axes(np.array(axes))


def _circle_axis(column: Floats, seam: float, period: float) -> Floats:
    """Returns an axis that is centred on the values, or else cut where they are sparsest."""
    cut = sparsest_place(column, seam, period, None)
    lower, middle, upper = np.quantile(values := wrap(column, cut, period), (0.16, 0.5, 0.84))
    centre = middle if abs(middle - cut - period / 2) < period / 16 else cut + period / 2
    return np.array([seam + period, seam, centre, (upper - lower) / 2 or values.std(), 0, 1])


def warped(start: Coordinates, x: Floats, effective: float) -> Coordinates | None:
    """Adds warps that make skewed or heavy-tailed axes normal, or returns None if none helps.

    A warp is the sinh-arcsinh map of Jones and Pewsey (2009).
    """
    axes, few = start.axes.copy(), _subsample(x)
    y = start(few)[0]
    y = (y - y.mean(axis=0)) / y.std(axis=0)
    effective = min(effective, len(few))
    penalty = math.log(effective) / effective
    # A rough upper limit on the gain from a warp, so that most axes need no search.
    most_gain = (y**3).mean(axis=0) ** 2 / 12 + np.maximum((y**4).mean(axis=0) - 3, 0) ** 2 / 48
    for j in np.flatnonzero((most_gain > penalty) & (effective > 50)):
        best, plain_fit = axes[j].copy(), _normal_fit(axes[j], few[:, j])
        best_fit = plain_fit
        for step in (0.4, 0.4, 0.2, 0.2, 0.1, 0.05):
            around = best
            for skew, tail in itertools.product((-step, 0, step), repeat=2):
                axis = around.copy()
                axis[SKEW] += skew
                axis[TAIL] = min(axis[TAIL] * math.exp(tail), 1)  # never make a tail lighter
                if (fit := _normal_fit(axis, few[:, j])) > best_fit:
                    best, best_fit = axis, fit
        if best_fit - plain_fit > penalty:
            axes[j] = best
    return None if np.array_equal(axes, start.axes) else Coordinates.of_axes(axes)


def bent(start: Coordinates, x: Floats, effective: float) -> Coordinates | None:
    """Adds parabolic bends that straighten curved ridges, or returns None if none helps."""
    d, current = x.shape[1], start
    penalty = d * math.log(effective) / effective
    can_bend = 1 < d <= MAX_BENT_DIMENSIONS and effective > 4 * d
    while can_bend and len(current.bends) < min(MAX_BENDS, d):
        y = current(x)[0]
        mean, root = y.mean(axis=0), np.linalg.cholesky(covariance(y))
        whiten = np.linalg.inv(root)
        z = (y - mean) @ whiten.T
        bend = _best_bend(z, root / np.linalg.norm(root, axis=1, keepdims=True))
        if not bend.gain > penalty:
            break
        along = bend.along @ whiten
        row = np.concatenate(([bend.vertex + along @ mean], along, root @ bend.across))
        current = Coordinates(start.axes, np.vstack((current.bends, row)))
    return None if current is start else current


class _Bend(NamedTuple):
    """Describes a parabola: a shift `across` that is quadratic in the position `along`."""

    gain: float  # in mean log density
    along: Floats
    across: Floats
    vertex: float


def _bend_along(z: Floats, along: Floats) -> _Bend:
    """Regresses whitened points on the square of their position along a direction."""
    along = along / np.linalg.norm(along)
    t = z @ along
    vertex = float(np.mean(t**3)) / 2
    square = (t - vertex) ** 2  # uncorrelated with t, so that `across` is orthogonal to `along`
    square -= square.mean()
    across = square @ z / (square @ square)
    across -= along * (along @ across)
    explained = min(float(across @ across * square.var()), 1 - 1e-12)
    return _Bend(-math.log1p(-explained) / 2, along, across, vertex)


def _best_bend(z: Floats, axes: Floats) -> _Bend:
    """Searches for the best bend, from the parameters' axes and directions of extreme kurtosis."""
    kurtosis = np.linalg.eigh((z * np.square(z).sum(axis=1, keepdims=True)).T @ z)[1].T
    few = _subsample(z)
    starts = [_bend_along(few, along) for along in (*axes, *kurtosis[[0, 1, -2, -1]])]
    best = []
    for start in sorted(starts, key=lambda bend: -bend.gain)[:3]:
        bend = _bend_along(z, start.along)
        for _ in range(12):
            better = _bend_along(z, _turn(z, bend))
            if not better.gain > bend.gain + 1e-3:
                break
            bend = better
        best.append(bend)
    return max(best, key=lambda bend: bend.gain)


def _turn(z: Floats, bend: _Bend) -> Floats:
    """Returns the direction along the ridge after one Gauss-Newton step."""
    normal = bend.across / np.linalg.norm(bend.across)
    height = z @ normal
    flat = z - np.outer(height, normal)
    t = z @ bend.along
    fitted = (t - bend.vertex) ** 2 * np.linalg.norm(bend.across)
    # A turn towards `normal` acts through the fitted height, since the real one is the response.
    turns = (flat + np.outer(fitted - fitted.mean(), normal)) * (t - bend.vertex)[:, None]
    terms = np.column_stack((turns, flat, np.ones(len(z))))
    gram = terms.T @ terms + 1e-9 * len(z) * np.eye(terms.shape[1])
    slopes = np.linalg.solve(gram, height @ terms)[: len(normal)]
    turned: Floats = bend.along + slopes / (slopes @ bend.along)
    return turned
