"""Pools the weighted runs of the latest fits into one posterior, and measures its precision."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Floats, Ints
from dream_mpi.methods.emulator.runs import Runs
from dream_mpi.stats.weights import (
    LARGEST_PARETO_K,
    effective_sample_size,
    pareto_smooth,
    spreads,
    temper,
)

FEWEST_FOR_TAIL = 25  # the weights above zero that a Pareto k needs
BLUR = 0.25  # the sd of the noise that `tail_shape` adds to log weights
MOST_FOR_SDS = 4  # precise sds may raise the goal for the effective sample size by this factor


class Pooled(NamedTuple):
    """Holds weighted runs, and what their weights say."""

    tickets: Ints
    weights: Floats  # they add up to 1
    ess: float
    pareto_k: float
    log_z: float
    log_z_error: float
    sd_error: float  # the largest relative standard error of a parameter's sd

    @property
    def largest_k(self) -> float:
        """Returns the Pareto k above which so many runs are unreliable (Vehtari et al. 2024)."""
        return min(1 - 1 / math.log10(max(len(self.tickets), 10)), LARGEST_PARETO_K)

    def has_precise_sds(self, ess: float) -> bool:
        """Says whether each sd is as precise, relatively, as each mean is at this `ess`.

        A posterior with heavy tails needs more draws for that. It may have no sd, hence the limit.
        """
        return self.sd_error**2 * ess <= 1 or self.ess >= MOST_FOR_SDS * ess

    def suffices(self, ess: float) -> bool:
        return self.ess >= ess and self.pareto_k < self.largest_k and self.has_precise_sds(ess)


def tail_shape(weights: Floats) -> float:
    """Returns the Pareto k of the weights (Vehtari et al. 2024).

    A good emulator makes most weights almost equal, and then k takes a few that are merely twice
    as large for a heavy tail. So they are blurred by a lognormal factor, which changes the shape
    of no power-law tail (Breiman 1965).
    """
    logs = np.log(weights[weights > 0])
    if len(logs) < FEWEST_FOR_TAIL:
        return math.inf
    blurs = BLUR * np.random.Generator(np.random.Philox(0)).standard_normal((8, len(logs)))
    return float(np.nan_to_num(np.mean(pareto_smooth(blurs - logs)[1]), nan=math.inf))


def _log_mean(log_weights: Floats) -> tuple[float, float]:
    """Returns the log of the mean weight, and its standard error."""
    if log_weights.max() == -np.inf:
        return -math.inf, 0.0
    weights, log_mean = temper(log_weights, 1.0)
    return log_mean, math.sqrt(max(1 / effective_sample_size(weights) - 1 / len(weights), 0))


def pool_runs(runs: Runs, starts: Ints, ess: float, overlap: int = 0) -> Pooled | None:
    """Pools the latest fits, as far back as that adds effective draws and their evidence agrees.

    `starts` has the first ticket of each fit that may be used. The latest `overlap + 1` fits always
    count, and an early one is only left out with all before it. So a large weight can be dropped
    only after an emulator has learned from its run.
    """
    starts = starts[starts < runs.known]
    starts = starts[: max(len(starts) - overlap, 1)]
    log_weights = runs.log_weights
    weighted = np.flatnonzero(~np.isnan(log_weights))
    pools: list[tuple[float, Ints]] = []  # effective sizes and tickets, reaching ever further back
    later, error, taken = -math.inf, 0.0, len(weighted)
    for first in np.searchsorted(weighted, starts[::-1]).tolist():
        if first == taken:
            continue
        own, own_error = _log_mean(log_weights[weighted[first:taken]])
        if later - own > 3.5 * math.hypot(error, own_error) + 0.03:  # it missed some of the mass
            break
        tickets, taken = weighted[first:], first
        later, error = _log_mean(log_weights[tickets])
        if later > -math.inf:
            pools.append((effective_sample_size(temper(log_weights[tickets], 1.0)[0]), tickets))
    if not pools:
        return None
    pooled = _most_effective(runs, pools, ess)
    # That choice avoids large weights, which would bias the evidence low.
    widest = next(tickets for size, tickets in reversed(pools) if size >= pooled.ess / 2)
    log_z, error = _log_mean(log_weights[widest])
    return pooled._replace(log_z=log_z, log_z_error=error)


def _most_effective(runs: Runs, pools: list[tuple[float, Ints]], ess: float) -> Pooled:
    """Returns the pool with the most effective draws, or a smaller one if only that suffices."""
    choices = pools[:1]
    for size, tickets in pools:
        if size > choices[-1][0]:
            choices.append((size, tickets))
    largest = _pooled(runs, choices[-1][1])
    # Fewer runs would seem to fix the sds better whenever they leave out those in a far tail.
    if largest.suffices(ess) or not largest.has_precise_sds(ess):
        return largest
    smaller = (_pooled(runs, tickets) for size, tickets in choices[-2:-8:-1] if size >= ess)
    return next((pooled for pooled in smaller if pooled.suffices(ess)), largest)


def _pooled(runs: Runs, tickets: Ints) -> Pooled:
    log_weights = runs.log_weights[tickets]
    weights = temper(log_weights, 1.0)[0]
    size, sd_error = effective_sample_size(weights), spreads(runs.positions[tickets], weights)[1]
    evidence = _log_mean(log_weights)
    return Pooled(tickets, weights, size, tail_shape(weights), *evidence, float(sd_error.max()))
