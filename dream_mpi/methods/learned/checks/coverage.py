"""Tests on simulations that no fit has seen whether the posterior's intervals hold the truth.

This is simulation-based calibration (Talts et al. 2018), with the latest rounds as the prior. The
posterior of a held-out simulation is a pool of those rounds' points, weighted by their learned
likelihood. The pool includes the simulation's own point, so with the true likelihood the rank of
that point is exactly uniform.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from dream_mpi.arrays import Bools, Floats
from dream_mpi.methods.learned.checks.neighbourhood import Neighbourhood
from dream_mpi.methods.learned.likelihood import LearnedLikelihood
from dream_mpi.methods.learned.simulations import SimulatedPoints
from dream_mpi.stats.circular import Circles

MOST_HELD_OUT, HELD_OUT_SHARE, POOL = 400, 0.2, 3000  # the share is of the focus
LEVELS = (0.9, 0.5)  # of the intervals that are tested
FALSE_ALARMS = 0.01  # the chance that an exact likelihood fails the test


class Calibration(NamedTuple):
    """Holds the outcome of the coverage test.

    `ranks` and `neighbours` have a row per held-out simulation that succeeded. `log_marginals`
    leaves out those that are isolated (see `Neighbourhood`), so it may be shorter.
    """

    # The share of a simulation's posterior below the true value of each parameter. The last column
    # is for the likelihood itself, which shows errors in the joint posterior (Modrak et al. 2025).
    ranks: Floats
    neighbours: Floats  # the effective number of other points in a simulation's posterior
    log_marginals: Floats  # the log density of its summaries, summed over the other points
    observed_log_marginal: float  # the same for the observed summaries

    def coverage(self, level: float) -> Floats:
        """Returns how often the central interval of this level held each true value."""
        return np.asarray((np.abs(self.ranks - 0.5) < level / 2).mean(axis=0))

    def excess(self) -> Floats:
        """Returns the errors of each level's coverage and of the mean rank, over their limits."""
        found = np.array([*map(self.coverage, LEVELS), self.ranks.mean(axis=0)])
        count, variances = len(self.ranks), np.array([*(p * (1 - p) for p in LEVELS), 1 / 12])
        allowed = -ndtri(FALSE_ALARMS / 2 / found.size) * np.sqrt(variances / count) + 1 / count
        return np.asarray((found.T - [*LEVELS, 0.5]) / allowed).T


def hold_out(simulations: SimulatedPoints, rng: np.random.Generator) -> Bools:
    """Marks the simulations that no fit may see."""
    focus, is_held = np.flatnonzero(simulations.in_focus), np.zeros_like(simulations.in_focus)
    wanted = MOST_HELD_OUT / max(simulations.has_worked[focus].mean(), 1e-9)
    is_held[rng.permutation(focus)[: int(min(wanted, HELD_OUT_SHARE * len(focus)))]] = True
    return is_held


def calibrate(
    likelihood: LearnedLikelihood,
    simulations: SimulatedPoints,
    is_held: Bools,
    circles: Circles,
    near: Neighbourhood,
    rng: np.random.Generator,
) -> Calibration:
    """Ranks the true parameters of each held-out simulation that worked."""
    held = simulations.pick(is_held)
    others = rng.permutation(np.flatnonzero(simulations.in_focus & ~is_held))
    pool = np.vstack((held.points, simulations.points[others[: max(POOL - is_held.sum(), 0)]]))
    own = np.flatnonzero(held.has_worked)
    summaries = np.vstack((likelihood.reduce(held.summaries[own]), likelihood.observed))
    logs = likelihood.ensemble.log_densities(pool, summaries, rng)
    logs, of_observed, tests = logs[:-1], logs[-1], np.arange(len(own))
    weights = np.exp(logs - logsumexp(logs, axis=1, keepdims=True))

    def rank(values: Floats) -> Floats:
        truth = np.broadcast_to(values, logs.shape)[tests, own, None]
        below, tied = ((weights * part).sum(axis=1) for part in (values < truth, values == truth))
        return np.asarray(below + rng.random(len(own)) * tied)

    ranks = np.column_stack([*map(rank, circles.unwrap(pool).T), rank(logs)])
    logs[tests, own] = -np.inf
    marginals = logsumexp(logs, axis=1)
    neighbours = np.exp(2 * marginals - logsumexp(2 * logs, axis=1))
    marginals = marginals[near.holds(held.points[own])]
    return Calibration(ranks, neighbours, marginals, float(logsumexp(of_observed)))
