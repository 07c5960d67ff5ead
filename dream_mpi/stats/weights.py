"""Does the arithmetic of importance weights: tempering, resampling and their diagnostics."""

from __future__ import annotations

import math
import warnings

import numpy as np

from dream_mpi.arrays import Floats, Ints
from dream_mpi.errors import SettingError

FEWEST_ALIVE = 10  # the fewest particles with a likelihood above zero that tempering needs
LARGEST_PARETO_K = 0.7  # above this, weights are too heavy-tailed to be trusted


def temper(log_likelihoods: Floats, rise: float) -> tuple[Floats, float]:
    """Returns the normalised weights for a rise in temperature, and the log of their raw mean."""
    highest = log_likelihoods.max()
    weights = np.exp(rise * (log_likelihoods - highest))
    return weights / weights.sum(), float(rise * highest + np.log(weights.mean()))


def next_rise(log_likelihoods: Floats, most: float, share: float) -> float:
    """Returns the rise in temperature, up to `most`, that leaves `share` of particles effective.

    Only particles with a likelihood above zero count.
    """
    alive = log_likelihoods[log_likelihoods > -np.inf]
    if len(alive) < FEWEST_ALIVE:
        raise SettingError(
            "sampler.samples",
            f"only {len(alive)} of {len(log_likelihoods):,} draws from the prior have a likelihood "
            "above zero. Narrow the prior, or use more samples, with --fresh.",
        )

    def keeps_enough(log_rise: float) -> bool:
        return bool(np.square(temper(alive, math.exp(log_rise))[0]).sum() * share * len(alive) <= 1)

    # In logarithms, since the first rise can be 1e-300 where the prior is wide.
    low, high = -740.0, math.log(most)
    if keeps_enough(high):
        return most
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if keeps_enough(middle) else (low, middle)
    return math.exp(low)


def resample(weights: Floats, offset: float, count: int | None = None) -> Ints:
    """Resamples systematically from one uniform number, and returns the ancestors in order.

    There are as many as there are weights, unless `count` is given.
    """
    edges, count = np.cumsum(weights), len(weights) if count is None else count
    positions = (np.arange(count) + offset) / count * edges[-1]
    last = np.flatnonzero(weights)[-1]
    ancestors: Ints = np.minimum(np.searchsorted(edges, positions, side="right"), last)
    return ancestors


def effective_sample_size(weights: Floats) -> float:
    """Returns Kish's effective sample size of weights that sum to 1."""
    return float(1 / np.square(weights).sum())


def spreads(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Returns the weighted sd of each column, and its standard error as a share of it."""
    points, weights = points[weights > 0], weights[weights > 0]
    squares = np.square(points - weights @ points)
    variances = np.maximum(weights @ squares, 1e-300)
    errors = np.sqrt(np.square(weights[:, None] * (squares / variances - 1)).sum(axis=0)) / 2
    return np.sqrt(variances), errors


def pareto_smooth(log_densities: Floats) -> tuple[Floats, Floats]:
    """Returns the smoothed log weights and the Pareto k of PSIS (Vehtari et al. 2017).

    The raw weights are the reciprocals of the densities, along the last axis.
    """
    from arviz_stats.base import array_stats  # takes a second, so not before it is needed

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        log_weights, shapes = array_stats.psislw(log_densities)
    return log_weights, shapes


def tail_effective_size(values: Floats, weights: Floats) -> float:
    """Returns the lesser effective sample size of the two 5% tails, for weights that sum to 1."""
    order = np.argsort(values, kind="stable")
    sizes = [float(len(weights))]
    for ranked in (weights[order], weights[order[::-1]]):
        is_inside = np.cumsum(ranked) - ranked < 0.05
        if (share := float(ranked @ is_inside)) < 0.999:
            sizes.append(share * (1 - share) / float(ranked**2 @ (is_inside - share) ** 2))
    return min(sizes)
