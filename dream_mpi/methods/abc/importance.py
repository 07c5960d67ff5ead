"""Makes a proposal for importance sampling from weighted points.

It mixes local normal kernels, a close and a wide Student t, and the prior. Local kernels follow
thin and separate modes, but alone they lose the tails: what is rarely proposed is rarely kept.

In many dimensions, or along a thin curve, the weights of such a proposal differ widely. It can then
drop most points of low weight before they are simulated, which is the rejection control of Liu,
Chen and Wong (1998).
"""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial import KDTree
from scipy.special import logsumexp

from dream_mpi.arrays import Bools, Floats, Ints
from dream_mpi.problem.discrete_proposals import discrete_proposals
from dream_mpi.problem.prior import Prior
from dream_mpi.stats.mixtures.student import StudentMixture
from dream_mpi.stats.weights import effective_sample_size

LOCAL, CLOSE, WIDE, PRIOR = range(4)
LEAST_SHARES = np.array([0.0, 0.0, 0.2, 0.03])  # the least share of each of those parts
MOST_KERNELS, MAX_LOCAL_DIMENSIONS = 500, 30
NEIGHBOUR_SHARE = 0.1  # the share of the points that shapes each local kernel
FLOOR_LEVELS = np.linspace(0.05, 0.95, 19)  # the quantiles of the weights that are tried as a floor
LEAST_KEPT = 0.01  # the least share of draws that is not dropped, or drawing would take too long
# Draws are dropped if the ESS would be below the first share of the particles, to reach the second.
LEAST_EFFECTIVE, AIMED_EFFECTIVE = 0.55, 0.75
POINTS_AT_ONCE = 4096


class Importance:
    """Draws from the mixture, and gives its density.

    Each discrete parameter is drawn on its own, or with all the rest from the prior.
    """

    def __init__(
        self, points: Floats, weights: Floats, prior: Prior, may_drop: bool = False
    ) -> None:
        """Fits the mixture. With `may_drop`, the caller must use only draws that pass `keeps`."""
        self._prior, self._free, weights = prior, prior.space.free, weights / weights.sum()
        self._groups = groups = discrete_proposals(points, weights, prior)
        self._parts: dict[int, StudentMixture] = {}
        self._circles, x = prior.circles.among(self._free), points[:, self._free]
        self._cut = self._circles.cut_for(x, weights)  # the mixture ends at these seams
        centres = self._fit(self._cut.wrap(x), weights) if len(self._free) else None
        floors = LEAST_SHARES + np.eye(4)[PRIOR] * 0.07 * bool(groups)
        self._shares = self._choose_shares(points, weights, centres, floors)
        self._log_floor, self._first_part = -np.inf, CLOSE
        if may_drop:
            self._choose_floor(points, weights, centres)

    def _fit(self, x: Floats, weights: Floats) -> Ints | None:
        """Fits the continuous parts, and returns the rows that have a local kernel, if any do."""
        (count, d), one = x.shape, np.ones(1)
        mean, effective = weights @ x, effective_sample_size(weights)
        scale = (x - mean).T * weights @ (x - mean)
        variances = np.maximum(np.diag(scale), 1e-24 * np.square(mean) + 1e-300)
        scale += np.diag(variances) * (1e-12 + min(d / effective, 1) ** 2)  # if the points are few
        for part, extra, freedom in ((CLOSE, 2, 20.0 + 2 * d), (WIDE, 4, 3.0 + d)):
            widened = (1 + extra / (d + 1)) * scale[None]
            self._parts[part] = StudentMixture(one, mean[None], widened, freedom)
        near = max(int(NEIGHBOUR_SHARE * count), 5 * d + 5)
        if d > MAX_LOCAL_DIMENSIONS or near > count:
            return None
        centres = np.linspace(0, count - 1, min(count, MOST_KERNELS)).astype(np.int64)
        white = np.linalg.solve(np.linalg.cholesky(scale), (x - mean).T).T
        step = max(count // (4 * MOST_KERNELS), 1)
        nearest = KDTree(white[::step]).query(white[centres], k=max(near // step, 5 * d + 5))[1]
        offsets = x[::step][nearest] - x[centres, None]
        scales = offsets.transpose(0, 2, 1) @ offsets / nearest.shape[1] + 1e-6 * scale
        shares = weights[centres] / weights[centres].sum()
        self._parts[LOCAL] = StudentMixture(shares, x[centres], scales, 50.0)
        return centres

    def _choose_shares(
        self, points: Floats, weights: Floats, centres: Ints | None, floors: Floats
    ) -> Floats:
        """Returns the parts' shares that give the most effective draws per simulation.

        The number of effective draws is estimated from the given points.
        """
        rows = np.arange(len(points)) if centres is None else centres
        terms = self._log_terms(points[rows], leave_own_out=centres is not None)
        usable = terms.max(axis=1) > -np.inf
        highest = terms.max(axis=0)
        densities, need = np.exp(terms - highest), self._prior.log_density(points[rows]) - highest
        need, floors = weights[rows] * np.exp(need - need.max()), floors * usable
        free = usable / usable.sum()
        for _ in range(30):
            shares: Floats = floors + (1 - floors.sum()) * free
            free *= np.sqrt(densities @ (need / np.square(shares @ densities)) + 1e-300)
            free /= free.sum()
        return shares

    def _choose_floor(self, points: Floats, weights: Floats, centres: Ints | None) -> None:
        """Finds the lowest floor under the log weights that makes enough of them effective.

        The local kernels are slow to evaluate. So a floor is first tried on weights that leave them
        out, and only then on the full weights.
        """
        rows = np.arange(len(points)) if centres is None else centres
        terms = self._log_terms(points[rows], leave_own_out=centres is not None)
        logs = self._prior.log_density(points[rows]) - logsumexp(terms, 0, self._shares[:, None])
        masses = weights[rows] / weights[rows].sum()
        if (best := _effective_share(logs, masses)) >= LEAST_EFFECTIVE:
            return
        drawn = self.draw(np.random.default_rng(0), round(20 / LEAST_KEPT))
        for first, own in ((CLOSE, self._log_weights(points[rows], CLOSE)), (LOCAL, logs)):
            highest = np.quantile(self._log_weights(drawn, first), 1 - LEAST_KEPT, method="lower")
            floors = np.quantile(own, FLOOR_LEVELS, weights=masses, method="inverted_cdf")
            for floor in np.minimum(floors, highest):
                if (share := _effective_share(logs + np.maximum(floor - own, 0), masses)) > best:
                    best, self._log_floor, self._first_part = share, float(floor), first
                if best >= AIMED_EFFECTIVE:
                    return

    def _log_weights(self, points: Floats, first: int) -> Floats:
        """Returns the log weights as they would be with only the parts from the `first` on."""
        logs = self._prior.log_density(points)
        for rows in _in_parts(np.flatnonzero(logs > -np.inf)):
            terms = self._log_terms(points[rows], first=first)
            logs[rows] -= logsumexp(terms, 0, self._shares[:, None])
        return logs

    def keeps(self, rng: np.random.Generator, points: Floats) -> Bools:
        """Decides which of these draws are not dropped for their low weight."""
        is_kept = np.ones(len(points), bool)
        if self._log_floor > -np.inf:
            needed = self._log_floor - rng.exponential(size=len(points))
            for first in range(CLOSE, self._first_part - 1, -1):  # each part lowers the weights
                is_kept[is_kept] = self._log_weights(points[is_kept], first) >= needed[is_kept]
        return is_kept

    def _log_terms(self, points: Floats, leave_own_out: bool = False, first: int = LOCAL) -> Floats:
        """Returns the log density of each part from the `first` on, as (part, point)."""
        terms, discrete = np.full((4, len(points)), -np.inf), np.zeros(len(points))
        for group in self._groups:
            discrete += group.log_mass(points[:, group.columns])
        if not self._parts:
            terms[WIDE] = discrete
        for number, part in (entry for entry in self._parts.items() if entry[0] >= first):
            each = part.log_terms(self._cut.wrap(points[:, self._free]))
            if leave_own_out and number == LOCAL:
                np.fill_diagonal(each, -np.inf)
            terms[number] = logsumexp(each, axis=0) + discrete
        if not self._prior.has_own_density:  # which need not be normalised
            terms[PRIOR] = self._prior.log_density(points)
        return terms

    def log_density(self, points: Floats) -> Floats:
        """Returns the log density of drawing and keeping each of these points."""
        terms = np.hstack([self._log_terms(points[r]) for r in _in_parts(np.arange(len(points)))])
        logs: Floats = logsumexp(terms, axis=0, b=self._shares[:, None])
        if self._log_floor > -np.inf:
            logs += np.minimum(self._log_weights(points, self._first_part) - self._log_floor, 0)
        return logs

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws `count` points, without regard to bounds and constraints. Some may be NaN."""
        points = np.zeros((count, len(self._prior.marginals)))
        which = rng.choice(4, count, p=self._shares)
        for number, part in self._parts.items():
            rows = np.flatnonzero(which == number)
            x = part.draw(rng, len(rows))
            x[~self._cut.holds(x)] = np.nan
            points[np.ix_(rows, self._free)] = self._circles.wrap(x)
        for group in self._groups:
            points[:, group.columns] = group.draw(rng, count)
        self._prior.close_simplexes(points)
        if (rows := np.flatnonzero(which == PRIOR)).size:
            points[rows] = self._prior.draw_uncut(rng, len(rows))
        return points


def _in_parts(rows: Ints) -> list[Ints]:
    return [rows[first : first + POINTS_AT_ONCE] for first in range(0, len(rows), POINTS_AT_ONCE)]


def _effective_share(log_weights: Floats, masses: Floats) -> float:
    """Returns the effective share of a sample, from weights and their masses under the target."""
    return math.exp(-logsumexp(log_weights, b=masses) - logsumexp(-log_weights, b=masses))
