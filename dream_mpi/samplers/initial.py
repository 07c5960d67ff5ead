"""Where chains and the first archive points are drawn from: `sampler.initial`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from dream_mpi.arrays import Floats
from dream_mpi.errors import SettingError, suggest
from dream_mpi.problem.layout import Layout
from dream_mpi.problem.marginals import Marginal
from dream_mpi.problem.prior import Prior

KEY = "sampler.initial"
KINDS = ("latin", "uniform", "normal", "prior")


class Initial:
    def __init__(self, setting: Any, prior: Prior, layout: Layout, chains: int) -> None:
        self._prior, self._layout = prior, layout
        self._kind = "latin"  # also for the columns that a list or a table leaves open
        self._mean = self._sd = np.empty(0)
        self._factor: Floats | None = None
        self.given: Floats | None = None  # one row for each chain
        if isinstance(setting, list):
            self.given = self._read_points(setting, chains)
        elif isinstance(setting, dict):
            self._read_normal(setting)
        elif setting in KINDS:
            self._kind = setting
        else:
            raise SettingError(
                KEY,
                f"{setting!r} is not known. {suggest(str(setting), KINDS)} "
                "A list of points, or { mean = [...], sd = [...] }, also serves.",
            )
        for column, marginal in enumerate(prior.marginals):
            if marginal.family is None and marginal.start is None and column >= len(self._mean):
                self._check_spread(column, marginal)

    def first(self, rng: np.random.Generator, chains: int) -> Floats:
        """The chains' first attempt: the given points, if there are any."""
        points = self.draw(rng, chains)
        if self.given is not None:
            points[:, : self.given.shape[1]] = self.given
        return points

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Points at which the prior is finite."""
        points = self.draw_once(rng, count)
        for _ in range(1000):
            outside = np.flatnonzero(self._prior.log_density(points) == -np.inf)
            if not outside.size:
                return points
            points[outside] = self.draw_once(rng, len(outside))
        raise SettingError(
            KEY, "hardly any starting point has a prior above zero. Start within the bounds."
        )

    def draw_once(self, rng: np.random.Generator, count: int) -> Floats:
        """Where a vague prior overflows, some of these lie outside its support."""
        shares = rng.random((self._layout.dimensions, count))
        if self._kind == "latin":
            strata = rng.permuted(np.broadcast_to(np.arange(count), shares.shape), axis=1)
            shares = (strata + shares) / count
        points = np.column_stack([self._quantile(j, share) for j, share in enumerate(shares)])
        if self._factor is not None:
            normal = rng.standard_normal((count, len(self._mean)))
            points[:, : len(self._mean)] = self._mean + np.einsum("ij,nj->ni", self._factor, normal)
        return points

    def _quantile(self, column: int, share: Floats) -> Floats:
        marginal = self._prior.marginals[column]
        if column < len(self._mean):
            return _normal_within(marginal, self._mean[column], self._sd[column], share)
        if marginal.family is None and marginal.start is None:
            assert self.given is not None
            values = self.given[:, column]
            return _normal_within(marginal, values.mean(), values.std(), share)
        by_prior = self._kind == "prior" or (self._kind == "latin" and marginal.start is None)
        if by_prior and marginal.family is not None:
            return marginal.quantile(share)
        low, high = marginal.start or _likely_range(marginal)
        if self._kind == "normal":
            return _normal_within(marginal, (low + high) / 2, (high - low) / 6, share)
        return low + share * (high - low)

    def _check_spread(self, column: int, marginal: Marginal) -> None:
        given = self.given
        if given is None or column >= given.shape[1] or np.ptp(given[:, column]) == 0:
            raise SettingError(
                marginal.key,
                "is flat and unbounded, so nothing says on what scale to look. "
                "Add start = [low, high], both min and max, or a prior.",
            )

    def _array(self, key: str, value: Any) -> Floats:
        try:
            array = np.array(value)
        except ValueError:
            array = np.array(None)
        if array.dtype.kind not in "fi" or not array.size or not np.isfinite(array).all():
            raise SettingError(key, "must hold finite numbers only, in lists of equal length.")
        return array.astype(np.float64)

    def _check_width(self, key: str, array: Floats, ndim: int) -> None:
        widths = (self._layout.model_dimensions, self._layout.dimensions)
        if array.ndim != ndim or array.shape[-1] not in widths:
            raise SettingError(
                key, f"a point is a list of {widths[0]} numbers, in the order of [parameters]."
            )

    def _read_points(self, setting: list[Any], chains: int) -> Floats:
        points = np.atleast_2d(self._array(KEY, setting))
        self._check_width(KEY, points, 2)
        if len(points) not in (1, chains):
            raise SettingError(
                KEY, f"has {len(points)} points for {chains} chains. Give one each, or one for all."
            )
        for column, marginal in enumerate(self._prior.marginals[: points.shape[1]]):
            alone = Prior([marginal]).log_density(points[:, [column]])
            for row in np.flatnonzero(alone == -np.inf):
                raise SettingError(
                    KEY,
                    f"point {row + 1} has {self._layout.labels[column]} = {points[row, column]:g}, "
                    "which its prior rules out. Move it within the bounds.",
                )
        return np.repeat(points, chains // len(points), axis=0)

    def _read_normal(self, table: Mapping[str, Any]) -> None:
        if set(table) not in ({"mean", "sd"}, {"mean", "cov"}):
            raise SettingError(KEY, "a table here needs mean, and either sd or cov.")
        self._mean = self._array(f"{KEY}.mean", table["mean"])
        self._check_width(f"{KEY}.mean", self._mean, 1)
        size = len(self._mean)
        if "sd" in table:
            sd = self._array(f"{KEY}.sd", table["sd"])
            if sd.shape not in ((), (size,)) or sd.min() <= 0:
                raise SettingError(f"{KEY}.sd", f"must be one number above 0, or a list of {size}.")
            self._sd = np.broadcast_to(sd, size)
            return
        cov = self._array(f"{KEY}.cov", table["cov"])
        try:
            if cov.shape != (size, size) or not np.allclose(cov, cov.T, atol=0):
                raise np.linalg.LinAlgError
            self._factor = np.linalg.cholesky(cov).astype(np.float64)
        except np.linalg.LinAlgError:
            raise SettingError(
                f"{KEY}.cov", f"must be a symmetric, positive definite {size} by {size} matrix."
            ) from None
        self._sd = np.sqrt(np.diag(cov))


def _likely_range(marginal: Marginal) -> tuple[float, float]:
    """The bounds, with the prior's 0.5% or 99.5% point in place of a missing one."""
    low, high = marginal.quantile(np.array([0.005, 0.995]))
    return (
        marginal.low if math.isfinite(marginal.low) else low,
        marginal.high if math.isfinite(marginal.high) else high,
    )


def _normal_within(marginal: Marginal, mean: float, sd: float, share: Floats) -> Floats:
    ends = (marginal.low - mean) / sd, (marginal.high - mean) / sd
    values: Floats = stats.truncnorm.ppf(share, *ends, loc=mean, scale=sd)
    return values
