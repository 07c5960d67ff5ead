"""Draws the first points of the chains and of the archive, as `sampler.initial` asks."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from dream_mpi.arrays import Floats, Ints
from dream_mpi.config.schema import Tables
from dream_mpi.errors import SettingError, suggest
from dream_mpi.problem.layout import Layout
from dream_mpi.problem.marginals import Marginal
from dream_mpi.problem.matrices import read_covariance
from dream_mpi.problem.prior import Prior, draw_allowed
from dream_mpi.problem.space import CONTINUOUS, STEPPED

KEY = "sampler.initial"
KINDS = ("latin", "uniform", "normal", "prior")


class Initial:
    """Checks `sampler.initial`, and draws from the distribution that it describes.

    The setting is one of `KINDS`, a list of points, or a table that gives a normal distribution.
    """

    def __init__(self, setting: object, prior: Prior, layout: Layout, chains: int) -> None:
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
            self._kind = str(setting)
        else:
            raise SettingError(
                KEY,
                f"{setting!r} is not known. {suggest(str(setting), KINDS)} "
                "You may also give a list of points, or { mean = [...], sd = [...] }.",
            )
        # A joint prior gives the start, unless the user has said otherwise and it can be done.
        self._from_joint = prior.jointly_drawn.copy()
        for column in prior.space.columns(CONTINUOUS, STEPPED):
            marginal = prior.marginals[column]
            if column < len(self._mean) or (marginal.start and self._kind != "prior"):
                self._from_joint[column] = False
            elif _has_no_scale(marginal) and not prior.jointly_drawn[column]:
                self._check_spread(column, marginal)

    def first(self, rng: np.random.Generator, chains: int) -> Floats:
        """Returns the chains' first attempt, which is the given points if there are any."""
        points = self.draw(rng, chains)
        if self.given is not None:
            points[:, : self.given.shape[1]] = self.given
        return points

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws points at which the log prior is finite."""

        def allows(points: Floats) -> NDArray[np.bool_]:
            return self._prior.log_density(points) > -np.inf

        return draw_allowed(self._draw_once, allows, rng, count, KEY)

    def _draw_once(self, rng: np.random.Generator, count: int) -> Floats:
        shares = rng.random((self._layout.dimensions, count))
        if self._kind == "latin":
            strata = rng.permuted(np.broadcast_to(np.arange(count), shares.shape), axis=1)
            shares = (strata + shares) / count
        points = np.column_stack([self._quantile(j, share) for j, share in enumerate(shares)])
        if self._factor is not None:
            normal = rng.standard_normal((count, self._factor.shape[1]))
            points[:, : len(self._mean)] = self._mean + np.einsum("ij,nj->ni", self._factor, normal)
        if self._from_joint.any():
            self._prior.draw_jointly(rng, joint := points.copy())
            points[:, self._from_joint] = joint[:, self._from_joint]
        for column in self._prior.space.columns(STEPPED):
            points[:, column] = self._prior.marginals[column].nearest(points[:, column])
        return points

    def _quantile(self, column: int, share: Floats) -> Floats:
        """Turns uniform numbers into starting values for one column."""
        marginal = self._prior.marginals[column]
        if self._from_joint[column]:
            return share  # `_draw_once` replaces it
        if column < len(self._mean):
            return _normal_within(marginal, self._mean[column], self._sd[column], share)
        if _has_no_scale(marginal):
            assert self.given is not None
            values = self.given[:, column]
            return _normal_within(marginal, values.mean(), values.std(), share)
        by_prior = self._kind == "prior" or (self._kind == "latin" and marginal.start is None)
        if by_prior and marginal.family is not None:
            return marginal.quantile(share)
        low, high = marginal.start or _likely_range(marginal)
        if marginal.grid is not None:  # so that the ends are as likely as the rest
            low, high = low - marginal.grid.step / 2, high + marginal.grid.step / 2
        if self._kind == "normal":
            return _normal_within(marginal, (low + high) / 2, (high - low) / 6, share)
        return low + share * (high - low)

    def _check_spread(self, column: int, marginal: Marginal) -> None:
        """Refuses a flat, unbounded parameter unless the given points differ in it."""
        given = self.given
        if given is None or column >= given.shape[1] or np.ptp(given[:, column]) == 0:
            raise SettingError(
                marginal.key,
                "is flat and unbounded, so the sampler cannot tell where to start. "
                "Add start = [low, high], both min and max, or a prior.",
            )

    def _array(self, key: str, value: object) -> Floats:
        try:
            array = np.array(value)
        except ValueError:
            array = np.array(None)
        if array.dtype.kind not in "fi" or not array.size or not np.isfinite(array).all():
            raise SettingError(key, "must hold finite numbers only, in lists of equal length.")
        return array.astype(np.float64)

    def _free_columns(self, key: str, array: Floats, ndim: int) -> Ints:
        """Checks the length of given points, and returns their entries that are not fixed."""
        layout, size = self._layout, self._layout.of_x.dimensions
        widths = (size, layout.dimensions + len(layout.fixed))
        if array.ndim != ndim or array.shape[-1] not in widths:
            fixed = ", with the fixed ones" * bool(layout.fixed)
            raise SettingError(
                key, f"a point is a list of {size} numbers, in the order of [parameters]{fixed}."
            )
        return np.append(layout.free_in_x, np.arange(size, array.shape[-1]))

    def _read_points(self, setting: list[object], chains: int) -> Floats:
        """Checks the given points against the prior, and returns one row per chain."""
        points = np.atleast_2d(self._array(KEY, setting))
        points = points[:, self._free_columns(KEY, points, 2)]
        if len(points) not in (1, chains):
            raise SettingError(
                KEY,
                f"has {len(points)} points for {chains} chains. Give one point per chain, or a "
                "single point for all.",
            )
        for joint in self._prior.joints:
            for row in np.flatnonzero([not joint.holds(x[joint.columns]) for x in points]):
                raise SettingError(
                    KEY,
                    f"point {row + 1} does not fit the prior of {joint.key}. Change that point.",
                )
        for column, marginal in enumerate(self._prior.marginals[: points.shape[1]]):
            alone, nearest = np.zeros(len(points)), marginal.nearest(points[:, column])
            if marginal.grid is not None:
                alone[abs(points[:, column] - nearest) > 1e-9 * marginal.grid.step] = -np.inf
                points[alone == 0, column] = nearest[alone == 0]
            alone += Prior([marginal]).log_density(points[:, [column]])
            for row in np.flatnonzero(alone == -np.inf):
                raise SettingError(
                    KEY,
                    f"point {row + 1} has {self._layout.labels[column]} = {points[row, column]:g}, "
                    "which its prior rules out. Move it to a value that it can take.",
                )
        if self._prior.has_own_terms and points.shape[1] == self._layout.dimensions:
            for row in np.flatnonzero(self._prior.log_density(points) == -np.inf):
                raise SettingError(KEY, f"[prior] rules point {row + 1} out. Change that point.")
        return np.repeat(points, chains // len(points), axis=0)

    def _read_normal(self, table: Tables) -> None:
        if set(table) not in ({"mean", "sd"}, {"mean", "cov"}):
            raise SettingError(KEY, "a table here needs mean, and either sd or cov.")
        mean = self._array(f"{KEY}.mean", table["mean"])
        free = self._free_columns(f"{KEY}.mean", mean, 1)
        self._mean, size = mean[free], len(mean)
        if "sd" in table:
            sd = self._array(f"{KEY}.sd", table["sd"])
            if sd.shape not in ((), (size,)) or sd.min() <= 0:
                raise SettingError(f"{KEY}.sd", f"must be one number above 0, or a list of {size}.")
            self._sd = np.broadcast_to(sd, size)[free]
            return
        self._factor = read_covariance(f"{KEY}.cov", table["cov"], size)[free]
        self._sd = np.linalg.norm(self._factor, axis=1)


def _has_no_scale(marginal: Marginal) -> bool:
    return marginal.family is None and marginal.start is None


def _likely_range(marginal: Marginal) -> tuple[float, float]:
    """Returns the bounds, with the prior's 0.5% or 99.5% point in place of a missing one."""
    low, high = marginal.quantile(np.array([0.005, 0.995]))
    return (
        marginal.low if math.isfinite(marginal.low) else low,
        marginal.high if math.isfinite(marginal.high) else high,
    )


def _normal_within(marginal: Marginal, mean: float, sd: float, share: Floats) -> Floats:
    """Returns quantiles of a normal distribution that is cut off at the marginal's bounds."""
    ends = (marginal.low - mean) / sd, (marginal.high - mean) / sd
    return np.asarray(stats.truncnorm.ppf(share, *ends, loc=mean, scale=sd))
