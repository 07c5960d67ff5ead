"""Draws the runs that will be weighted, with probabilities that are known exactly.

A large pool comes from a mixture with heavy tails. The emulator only sets each member's chance of
being run, and that chance divides its weight (Horvitz and Thompson 1952). So the weights are right
whatever the emulator says, and its integral is not needed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from dream_mpi.arrays import Floats, Ints
from dream_mpi.methods.emulator.basins.fit import BasinFit
from dream_mpi.methods.emulator.space import ContinuousSpace
from dream_mpi.methods.emulator.surrogate.density import VALUE, VARIANCE, Surrogate
from dream_mpi.methods.emulator.weighting.envelope import Envelope, Envelopes
from dream_mpi.methods.emulator.weighting.extension import extended
from dream_mpi.methods.emulator.weighting.pooling import tail_shape
from dream_mpi.stats.weights import resample, spreads

POOL_PER_RUN, POOL_BESIDES = 20, 10_000  # the size of a pool: per run to be picked, and in addition
# The runs follow five densities: the emulated posterior; a flatter one that is less wary of the
# emulator's errors; one that seeks those errors out, at the edge of what is known; the pool's; and
# that of the pool's wide part. The last two ignore the emulator.
EMULATED, FLAT, EDGE, POOL, WIDE = range(5)
SHARES = np.array([0.78, 0.10, 0.07, 0.02, 0.03])
UNSURE = 2.0  # an expected error of the log-likelihood, at which a place is hardly proposed


class Appraisal(NamedTuple):
    """Holds what the envelopes and the surrogates say of some positions."""

    owners: Ints  # the number of the envelope and the surrogate that speak for each position
    values: Floats  # the emulated log-likelihoods
    log_pool: Floats  # the density from which the pool was drawn
    logs: Floats  # the five unnormalised log densities, as (kind, position)
    log_bold: Floats  # the emulated posterior, with less of a penalty on the expected errors
    variances: Floats  # the variances of the emulator's errors, beyond the usual one


class Picked(NamedTuple):
    """Holds the runs that were picked from a pool."""

    positions: Floats
    owners: Ints
    values: Floats  # the emulated log-likelihoods
    log_proposals: Floats


class Pool:
    """Holds many draws from the envelopes, which describe the emulated posterior closely."""

    def __init__(
        self,
        space: ContinuousSpace,
        surrogates: Sequence[Surrogate],
        envelopes: Envelopes,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        """Draws a pool from which `count` runs can be picked."""
        self._space, self._surrogates, self._envelopes = space, surrogates, envelopes
        self._least_prior = min(space.log_prior(s.training.good).min() for s in surrogates) - 10
        self._count, self._size = count, POOL_PER_RUN * count + POOL_BESIDES
        drawn = envelopes.draw(rng, self._size)
        drawn = drawn[space.log_prior(drawn) > -np.inf]
        # A draw that has been rounded onto a bound has no density.
        self._positions = drawn[envelopes.log_terms(drawn)[:, 0].max(axis=0) > -np.inf]
        self._found = found = self._appraise(self._positions)
        ratios = found.logs - found.log_pool
        self._log_totals = logsumexp(ratios, axis=1)
        shares = self._run_shares(found)
        if np.count_nonzero(shares) < 2 * count or not np.isfinite(self._log_totals).all():
            raise FloatingPointError("too little of the pool lies in the support")
        self._factor = _factor_for(shares, count)

        weights = softmax(ratios[EMULATED])
        self.log_mass = float(self._log_totals[EMULATED]) - math.log(self._size)
        self.basin_shares = np.bincount(found.owners, weights, len(surrogates))
        self.pareto_k = tail_shape(weights)  # high if the envelopes miss some of the emulated mass
        # The weights cannot show mass that is not proposed, but the emulator can expect it.
        self.unsure_share = softmax(found.log_bold - found.log_pool) @ (found.variances > UNSURE**2)
        # A tail toward a bound, such as a funnel's neck, only shows once that bound is removed.
        both = np.hstack((self._positions, space.unbounded(self._positions)))
        self.sds, self.sd_errors = spreads(both, weights)

    def _appraise(self, positions: Floats) -> Appraisal:
        each = self._envelopes.log_terms(positions)
        owners, totals = each[:, 0].argmax(axis=0), logsumexp(each, axis=0)
        logs = np.empty((len(SHARES), len(positions)))
        values, log_bold, variances = np.empty((3, len(positions)))
        # Heavy tails would now and then hand the model a value that the prior finds absurd.
        damping = np.minimum(self._space.log_prior(positions) - self._least_prior, 0)
        logs[[POOL, WIDE]] = totals + damping
        for number, surrogate in enumerate(self._surrogates):
            terms = surrogate.terms(positions[own := owners == number])
            logs[EMULATED, own] = terms @ surrogate.exponents(1.0)
            logs[FLAT, own] = terms @ surrogate.tail_exponents(seeks_errors=False)
            logs[EDGE, own] = terms @ surrogate.tail_exponents(seeks_errors=True)
            log_bold[own] = terms @ surrogate.bold_exponents()
            values[own], variances[own] = terms[:, VALUE], terms[:, VARIANCE]
        return Appraisal(owners, values, totals[0], logs, log_bold, variances)

    def _run_shares(self, found: Appraisal) -> Floats:
        """Returns the share of the runs that each position would get, if it could get several."""
        logs = found.logs - found.log_pool - self._log_totals[:, None]
        return np.asarray(SHARES @ np.nan_to_num(np.exp(np.minimum(logs, 600))))

    def _chances(self, found: Appraisal) -> Floats:
        return np.minimum(self._factor * self._run_shares(found), 1)

    def _log_density(self, found: Appraisal) -> Floats:
        return np.asarray(found.log_pool + np.log(self._chances(found) * self._size / self._count))

    def log_density(self, positions: Floats) -> Floats:
        """Returns the density with which `pick` would reach some other positions."""
        return self._log_density(self._appraise(positions))

    def pick(self, rng: np.random.Generator) -> Picked:
        """Picks the runs, each with exactly its chance."""
        found = self._found
        # In this order, systematic sampling spreads the runs evenly over basins and densities.
        order = np.lexsort((found.logs[EMULATED], found.owners))
        chosen = resample(self._chances(found)[order], rng.random(), self._count)
        rows = rng.permutation(order[chosen])
        logs = self._log_density(found)[rows]
        return Picked(self._positions[rows], found.owners[rows], found.values[rows], logs)


def covering_pool(
    space: ContinuousSpace, fits: Sequence[BasinFit], count: int, rng: np.random.Generator
) -> Pool:
    """Draws a pool for some settled basins, from which `count` runs can be picked."""
    parts = []
    for fit in fits:
        cloud, good = fit.wide_cloud(), fit.surrogate.training.good
        envelope = Envelope.around(space, cloud, good)
        parts.append(envelope._replace(close=extended(envelope.close, fit.surrogate, cloud, rng)))
    envelopes = Envelopes.by_mass(parts, np.array([fit.log_mass for fit in fits]))
    return Pool(space, [fit.surrogate for fit in fits], envelopes, count, rng)


def _factor_for(shares: Floats, count: int) -> float:
    """Returns the factor on the shares at which they add up to `count`, each cut off at 1."""
    rising = np.sort(shares)
    largest, rests = rising[::-1][:count], np.cumsum(rising)[::-1][:count]
    factors = (count - np.arange(count)) / rests  # for each number of shares that are cut off
    return float(factors[np.argmax(factors * largest <= 1)])
