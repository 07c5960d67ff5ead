"""Makes a proposal for importance sampling from weighted points.

It mixes local normal kernels, a close and a wide Student t, and the prior. Local kernels follow
thin and separate modes, but alone they lose the tails: what is rarely proposed is rarely kept.

In many dimensions the weights of such a proposal differ widely. It can then drop most of its points
of low weight before they are simulated, as in the rejection control of Liu, Chen and Wong (1998).
"""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial import KDTree
from scipy.special import logsumexp
from threadpoolctl import threadpool_limits

from dream_mpi.arrays import Floats, Ints
from dream_mpi.problem.discrete_proposals import discrete_proposals
from dream_mpi.problem.prior import Prior
from dream_mpi.stats.mixtures.student import StudentMixture
from dream_mpi.stats.weights import effective_sample_size

LOCAL, CLOSE, WIDE, PRIOR = range(4)
LEAST_SHARES = np.array([0.0, 0.0, 0.2, 0.03])  # the least share of each of those parts
MOST_KERNELS, MAX_LOCAL_DIMENSIONS = 500, 30
NEIGHBOUR_SHARE = 0.1  # of the points, which shapes each local kernel
FLOOR_LEVELS = np.linspace(0.05, 0.95, 19)  # the quantiles of the weights that are tried as a floor
LEAST_KEPT = 0.01  # of the draws, or drawing would take too long


class Importance:
    """Draws from the mixture, and gives its density.

    Each discrete parameter is drawn on its own, or with all the rest from the prior.
    """

    def __init__(self, points: Floats, weights: Floats, prior: Prior, ess_share: float = 0) -> None:
        """With `ess_share`, it drops enough to leave that share of the accepted ones effective."""
        self._prior, self._free, weights = prior, prior.space.free, weights / weights.sum()
        self._groups = groups = discrete_proposals(points, weights, prior)
        self._parts: dict[int, StudentMixture] = {}
        self._circles, x = prior.circles.among(self._free), points[:, self._free]
        self._cut = self._circles.cut_for(x, weights)  # the mixture ends at these seams
        centres = self._fit(self._cut.wrap(x), weights) if len(self._free) else None
        floors = LEAST_SHARES + np.eye(4)[PRIOR] * 0.07 * bool(groups)
        self._shares = self._choose_shares(points, weights, centres, floors)
        self._log_floor = -np.inf
        if ess_share:
            self._log_floor = self._choose_floor(points, weights, centres, ess_share)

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

        It judges that on the given points.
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

    def _choose_floor(
        self, points: Floats, weights: Floats, centres: Ints | None, ess_share: float
    ) -> float:
        """Returns the lowest floor under the log weights that gives the share, or else the best."""
        rows = np.arange(len(points)) if centres is None else centres
        terms = self._log_terms(points[rows], leave_own_out=centres is not None)
        logs = self._prior.log_density(points[rows]) - logsumexp(terms, 0, self._shares[:, None])
        rough, masses = self._rough_log_weights(points[rows]), weights[rows] / weights[rows].sum()
        floors = np.quantile(rough, FLOOR_LEVELS, weights=masses, method="inverted_cdf")
        floors = np.append(-np.inf, floors[floors <= self._highest_floor()])
        raised = logs + np.maximum(floors[:, None] - rough, 0)
        log_shares = -logsumexp(raised, 1, masses) - logsumexp(-raised, 1, masses)
        return float(floors[np.minimum(log_shares, math.log(ess_share)).argmax()])

    def _highest_floor(self) -> float:
        drawn = self.draw(np.random.default_rng(0), round(20 / LEAST_KEPT))
        logs = self._rough_log_weights(drawn)
        return float(np.quantile(logs, 1 - LEAST_KEPT, method="lower"))

    def _rough_log_weights(self, points: Floats) -> Floats:
        """Returns the log weights as they would be without the local kernels, which are slow."""
        logs = self._prior.log_density(points)
        if (inside := logs > -np.inf).any():
            terms = self._log_terms(points[inside], first=CLOSE)
            logs[inside] -= logsumexp(terms, 0, self._shares[:, None])
        return logs

    def _log_kept(self, points: Floats) -> Floats:
        """Returns the log of the chance that each point is not dropped."""
        if self._log_floor == -np.inf:
            return np.zeros(len(points))
        return np.minimum(self._rough_log_weights(points) - self._log_floor, 0)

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
        parts = np.array_split(points, math.ceil(len(points) / 4096))
        terms = np.hstack([self._log_terms(part) for part in parts])
        return np.asarray(
            logsumexp(terms, axis=0, b=self._shares[:, None]) + self._log_kept(points)
        )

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
        if self._log_floor > -np.inf:
            with threadpool_limits(1), np.errstate(all="ignore"):
                points[-rng.exponential(size=count) > self._log_kept(points)] = np.nan
        return points
