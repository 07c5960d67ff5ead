"""Estimates log Z and its standard error from log ratios of the target density to a mixture.

Throughout, `drawn` has the log ratios at independent draws from the mixture. `held` has them, as
(chain, draw), at held-out draws from the posterior, to which the mixture was not fitted. Volpi et
al. (2017) describe all these estimators.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from dream_mpi.arrays import Floats
from dream_mpi.stats.estimates import effective_size_of_mean

Mask = NDArray[np.bool_]
KEPT_MASS = 0.75  # the share of the mixture that reciprocal importance sampling uses
HEAVY_WEIGHT = 5.0  # a reciprocal weight is heavy if it is over this many times the median


class Estimate(NamedTuple):
    """Holds one estimate of the log evidence, with its standard error."""

    log_z: float
    standard_error: float


def _log_mean(logs: Floats) -> tuple[float, float]:
    """Returns the log of the mean of exp(logs), and the variance of that estimate.

    An array with two axes holds chains, whose autocorrelation is allowed for.
    """
    if (found := float(logsumexp(logs)) - math.log(logs.size)) == -math.inf:
        return found, math.inf
    terms = np.exp(logs - found)
    size = effective_size_of_mean(terms) if logs.ndim == 2 else logs.size
    return found, float(terms.var()) / size


def _ratio(above: Floats, below: Floats) -> Estimate:
    """Estimates the log of mean(exp(above)) / mean(exp(below)), for two independent samples."""
    (top, top_variance), (bottom, bottom_variance) = _log_mean(above), _log_mean(below)
    return Estimate(top - bottom, math.sqrt(top_variance + bottom_variance))


def importance(drawn: Floats) -> Estimate:
    """Estimates log Z by importance sampling from the mixture."""
    return _ratio(drawn, np.zeros(1))


def geometric(drawn: Floats, held: Floats, omega: float) -> Estimate:
    """Estimates log Z by a geometric bridge, in which the target has the exponent `omega`."""
    return _ratio(omega * drawn, (omega - 1) * held)


def bridge(drawn: Floats, held: Floats) -> Estimate:
    """Estimates log Z by the optimal bridge of Meng and Wong (1996), which is found by iteration.

    The chains count by their effective size.
    """
    odds = math.log(effective_size_of_mean(np.minimum(held, 1e300)) / len(drawn))
    log_z = float(np.median(held))
    for _ in range(1000):
        above, below = (-np.logaddexp(odds + ratios - log_z, 0) for ratios in (drawn, held))
        log_ratio = logsumexp(above + drawn) - logsumexp(below)
        step = log_ratio + math.log(held.size / drawn.size) - log_z
        if not 1e-10 < abs(step) < math.inf:
            break
        log_z += step
    return _ratio(above + drawn, below)


def reciprocal(held: Floats, at_held: Floats, at_new: Floats, is_allowed: Mask) -> Estimate:
    """Estimates log Z by reciprocal importance sampling (Gelfand and Dey 1994).

    The mixture's tails would give the estimate infinite variance. So it is cut to where it is
    densest and the prior allows, and normalised again. `at_held` and `at_new` are its log densities
    at the held-out draws and at draws of its own. `is_allowed` says which of its own draws the
    prior allows.

    Where the mixture is far denser than the posterior, draws are rare and weigh much, and there may
    be more such places that none has visited. So what the heavy draws add counts as an error too.
    """
    least = np.quantile(at_new, 1 - KEPT_MASS, method="lower")
    kept = np.where((at_new >= least) & (is_allowed > 0), 0, -np.inf)
    logs = np.where(is_inside := at_held >= least, -held, -np.inf)
    log_z, error = _ratio(kept, logs)
    if is_inside.any():
        capped = np.minimum(logs, np.median(logs[is_inside]) + math.log(HEAVY_WEIGHT))
        error = math.hypot(error, logsumexp(logs) - logsumexp(capped))
    return Estimate(log_z, error)


def laplace(points: Floats, log_densities: Floats, exact: Estimate) -> Estimate:
    """Estimates log Z by the Laplace-Metropolis method (Lewis and Raftery 1997).

    It holds for a normal posterior. In many dimensions no draw comes near the peak, so the peak's
    height is also estimated from the mean log density. Its gap from an `exact` estimate shows how
    far from normal the posterior is, and adds to its error.
    """
    d, effective = points.shape[2], effective_size_of_mean(log_densities)
    peak = max(log_densities.max(), log_densities.mean() + d / 2)
    volume = np.linalg.slogdet(np.atleast_2d(np.cov(points.reshape(-1, d).T)))[1] / 2
    log_z = float(peak + volume) + d / 2 * math.log(2 * math.pi)
    return Estimate(log_z, math.hypot(math.sqrt(d / 2 / effective), log_z - exact.log_z))
