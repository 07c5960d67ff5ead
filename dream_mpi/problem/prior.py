"""Defines the joint prior. Only rank 0 needs it, which spares the workers from importing SciPy."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dream_mpi.arrays import Floats
from dream_mpi.config.schema import Tables
from dream_mpi.errors import SettingError
from dream_mpi.native import core
from dream_mpi.problem.joint import JOINTS, Joint, Permutation, Simplex, flat
from dream_mpi.problem.layout import Layout
from dream_mpi.problem.marginals import FLAT, Marginal, parse_marginals
from dream_mpi.problem.own_prior import OwnPrior
from dream_mpi.problem.space import Space
from dream_mpi.stats.circular import Circles

LEAST_ALLOWED_SHARE = 1e-5  # redrawing gives up if a smaller share of the draws is allowed


def make_prior(tables: Mapping[str, Tables], layout: Layout, own: OwnPrior) -> Prior:
    """Builds the prior. `tables` has the table of each variable, by its key in the run file."""
    marginals, joints = [], []
    for (key, table), variable in zip(tables.items(), layout.variables, strict=True):
        name = table.get("prior")
        if isinstance(name, str) and name in JOINTS:
            joints.append(JOINTS[name](key, table, variable))
            marginals += joints[-1].marginals
            continue
        parsed = parse_marginals(key, table, variable.size)
        if own.density is not None and name is None and variable.offset < own.width:
            # The user's density is all there is, but bounds still say where to start.
            parsed = [replace(flat(m), start=m.start or _bounds(m)) for m in parsed]
        marginals += parsed
    return Prior(marginals, joints, own)


def _bounds(marginal: Marginal) -> tuple[float, float] | None:
    return None if marginal.family is None else (marginal.low, marginal.high)


class Prior:
    """Evaluates and draws from the prior of all parameters.

    It combines a marginal per column, the joint priors of some vectors, and the user's own density
    and constraints. The C core computes the common marginals from `table`.
    """

    def __init__(
        self,
        marginals: Sequence[Marginal],
        joints: Sequence[Joint] = (),
        own: OwnPrior | None = None,
    ) -> None:
        self.marginals, self.joints = list(marginals), list(joints)
        self._own = own if own and (own.density or own.constraints) else None
        self.space = Space(marginals, joints)
        self.constant = math.fsum(marginal.log_constant for marginal in marginals)
        self.constant += math.fsum(joint.log_constant for joint in joints)
        rows = []
        # One SciPy call computes all the columns of a family.
        alike = defaultdict(list)
        for column, marginal in enumerate(marginals):
            family, centre, spread = marginal.plain or (FLAT, 0.0, 1.0)
            rows.append([family, marginal.low, marginal.high, centre, spread])
            if marginal.plain is None:
                density = marginal.family.logpmf if marginal.is_counted else marginal.family.logpdf
                alike[density, tuple(sorted(marginal.keywords))].append(column)
        self.table = np.array(rows, dtype=np.float64)
        self.bounds = self.table[:, 1:3]
        periods = np.array([marginal.period for marginal in marginals])
        periodic = np.flatnonzero(periods)
        self.circles = Circles(periodic, self.bounds[periodic, 0], periods[periodic])
        # The bounds of the free parameters as `Coordinates` takes them: reversed for a circle.
        ends = np.where(periods[:, None] > 0, self.bounds[:, ::-1], self.bounds)
        self.free_ends = ends[self.space.free]
        self._by_scipy = [
            (density, columns, {w: [marginals[c].keywords[w] for c in columns] for w in words})
            for (density, words), columns in alike.items()
        ]
        self._curved = [joint for joint in joints if not joint.is_flat]
        self.is_plain = not (alike or self._curved or self._own)
        self.has_own_terms = self._own is not None
        self.has_own_density = own is not None and own.density is not None
        # The columns that `draw_jointly` fills.
        self.jointly_drawn = np.zeros(len(marginals), dtype=bool)
        for joint in joints:
            self.jointly_drawn[joint.columns] = True
        if own is not None and own.sampler is not None:
            self.jointly_drawn[: own.width] = True

    def log_density(self, points: Floats) -> Floats:
        """Returns the log prior of each point, which is minus infinity outside the support.

        It is not renormalised for the mass that constraints cut off.
        """
        total = np.empty(len(points))
        core.log_prior(self.constant, self.table, np.ascontiguousarray(points), total)
        inside = total > -np.inf
        total[inside] += self.other_terms(points[inside])
        return total

    def other_terms(self, points: Floats) -> Floats:
        """Returns the part of the log prior that the C core lacks, for points within the bounds.

        The core's part comes from `constant` and `table`.
        """
        total = np.zeros(len(points))
        with np.errstate(all="ignore"):
            for density, columns, keywords in self._by_scipy:
                for term in density(points.take(columns, axis=1), **keywords).T:
                    total += term  # in a fixed order, whatever the number of rows
            for joint in self._curved:
                total += joint.log_terms(points[:, joint.columns])
        total[~np.isfinite(total)] = -np.inf  # a pole, as of gamma at 0, would trap a chain
        if (own := self._own) is not None:
            total[~own.allows(points)] = -np.inf
            if own.density is not None:
                total[total > -np.inf] += own.log_terms(points[total > -np.inf])
        return total

    def whole_columns(self) -> Iterator[int]:
        """Yields the columns that only ever hold whole numbers."""
        for column, marginal in enumerate(self.marginals):
            if (grid := marginal.grid) and grid.step % 1 == 0 and grid.value(0) % 1 == 0:
                yield column
        for joint in self.joints:
            if isinstance(joint, Permutation) and not (joint.values % 1).any():
                yield from range(len(self.marginals))[joint.columns]

    def obstacles_to_drawing(self) -> Iterator[tuple[str, str]]:
        """Yields each key that keeps `draw` from working, with what is wrong and the fix.

        The text has {} in place of the name of what needs the draws.
        """
        if self._own is not None and self._own.density is not None and self._own.sampler is None:
            yield "prior.draw", "is missing, and {} draws from the prior. Give a function for that."
        improper = "is improper, and {} draws from the prior. Give bounds or a prior."
        for marginal, is_joint in zip(self.marginals, self.jointly_drawn, strict=True):
            if marginal.family is None and not is_joint:
                yield marginal.key, improper

    def evidence_warnings(self, model_dimensions: int) -> Iterator[str]:
        """Yields a warning for each assumption that the evidence makes about `prior.python`."""
        if self._own is None or self._own.density is None:
            return
        yield "the evidence takes prior.python to be normalised."
        if self._own.sampler is None and np.isfinite(self.bounds[:model_dimensions]).any():
            yield (
                "without prior.draw, the evidence cannot allow for what bounds cut off the prior. "
                "Give prior.draw, or make prior.python integrate to 1 within the bounds."
            )

    def require_draws(self, user: str) -> None:
        """Raises `SettingError` unless `draw` works. `user` names what needs the draws."""
        for key, obstacle in self.obstacles_to_drawing():
            raise SettingError(key, obstacle.format(user))

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Returns exact draws. Where a vague prior overflows, some lie outside its support."""
        return draw_allowed(self.draw_uncut, self.is_not_cut, rng, count, "prior.constraints")

    def log_mass(self, rng: np.random.Generator) -> tuple[float, float]:
        """Estimates the log of the mass that is not cut off, and its standard error.

        Constraints cut mass off, and so do bounds on joint priors.
        """
        if not (self.has_own_terms or any(joint.is_cut for joint in self.joints)):
            return 0.0, 0.0
        allowed = tried = 0
        while allowed < 50_000 and tried < 2 * 10**6:
            allowed += int(self.is_not_cut(self.draw_uncut(rng, 20_000)).sum())
            tried += 20_000
        share = max(allowed, 1) / tried
        return math.log(share), math.sqrt((1 - share) / max(allowed, 1))

    def draw_uncut(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws without regard to constraints, or to bounds on a joint prior or the user's own."""
        points = np.ascontiguousarray(rng.random((len(self.marginals), count)).T)
        for column in np.flatnonzero(~self.jointly_drawn):
            marginal, shares = self.marginals[column], points[:, column]
            # An improper prior has no draws, but `log_mass` can do without its column.
            points[:, column] = np.nan if marginal.family is None else marginal.quantile(shares)
        self.draw_jointly(rng, points)
        return points

    def draw_jointly(self, rng: np.random.Generator, points: Floats) -> None:
        """Fills in the columns that a joint prior or the user's sampler draws, in place."""
        for joint in self.joints:
            points[:, joint.columns] = joint.draw(rng, len(points))
        if self._own is not None and self._own.sampler is not None:
            points[:, : self._own.width] = self._own.draw(rng, len(points))

    def close_simplexes(self, points: Floats) -> None:
        """Sets the last entry of each simplex from the others, in place."""
        for joint in self.joints:
            if isinstance(joint, Simplex):
                entries = points[:, joint.columns]
                entries[:, -1] = 1 - entries[:, :-1].sum(axis=1)

    def is_not_cut(self, points: Floats) -> NDArray[np.bool_]:
        """Marks the points that meet the constraints and the bounds that `draw_uncut` ignores."""
        (low, high), values = self.bounds[self.jointly_drawn].T, points[:, self.jointly_drawn]
        allowed: NDArray[np.bool_] = np.all((values >= low) & (values <= high), axis=1)
        if self._own is not None:
            allowed[allowed] = self._own.allows(points[allowed])
        return allowed


def draw_allowed(
    draw: Callable[[np.random.Generator, int], Floats],
    allows: Callable[[Floats], NDArray[np.bool_]],
    rng: np.random.Generator,
    count: int,
    key: str,
) -> Floats:
    """Draws `count` points, and replaces those that are not allowed from ever larger batches.

    If too few are allowed, it raises `SettingError` for `key`.
    """
    points = draw(rng, count)
    lacking = np.flatnonzero(~allows(points))
    tried, largest = count, max(2**20 // points.shape[1], count)
    while lacking.size:
        if tried * LEAST_ALLOWED_SHARE > 3 + count - lacking.size:
            raise SettingError(
                key,
                f"only {count - lacking.size} of {tried:,} points that were drawn meet the bounds "
                "and constraints. Check that they can be met, and narrow the ranges.",
            )
        more = draw(rng, min(tried, largest))
        tried += len(more)
        more = more[allows(more)][: lacking.size]
        points[lacking[: len(more)]], lacking = more, lacking[len(more) :]
    return points
