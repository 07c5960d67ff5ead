"""Fits modes to draws whose log densities are known, so that the fit reaches beyond them."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import logsumexp

from dream_mpi.arrays import Floats
from dream_mpi.stats.mixtures.coordinates import unbounded
from dream_mpi.stats.mixtures.flow import MAX_DRIVERS
from dream_mpi.stats.mixtures.packed import FencedMixture, Proposal
from dream_mpi.stats.mixtures.proposal import fence_around, guarded
from dream_mpi.stats.mixtures.regression import (
    GOOD_LOSS,
    MOST_WITH_DRIVERS,
    POOR_LOSS,
    Values,
    from_moments,
    refit,
)

MOST_POINTS, MOST_REFITS = 2500, 6
HELD_OUT = 0.25  # of a mode's draws, on which a new fit must beat the old one
SLIGHT_MISFIT = 0.04  # which a proposal's heavier tails alone give, even to a normal


def refitted(modes: Proposal, x: Floats, log_densities: Floats, bounds: Floats) -> Proposal:
    """Fits each mode anew to the draws in it, and keeps whichever fit matches their values better.

    Draws reach tails that the points of a search did not. They must be in the order of time.
    """
    owners, parts = modes.log_terms(x, is_fenced=False).argmax(axis=0), list(modes.parts)
    for number, part in enumerate(modes.parts):
        rows = np.flatnonzero(owners == number)
        held, fitted = np.split(rows, [int(HELD_OUT * len(rows))])
        if len(held) and (misfit := _misfit(part, x[held], log_densities[held])) > SLIGHT_MISFIT:
            new = fit_to_values(x[fitted], log_densities[fitted], bounds, len(fitted))
            if new is not None and _misfit(new, x[held], log_densities[held]) < misfit:
                parts[number] = new
    return Proposal(parts, modes.weights)


def _misfit(part: FencedMixture, x: Floats, log_densities: Floats) -> float:
    """Returns the log of the importance weights' arithmetic over their geometric mean.

    It is about half the variance of their logarithms, but a large weight counts for more.
    """
    log_weights = np.fmin(log_densities - part.log_density(x), 1e300)
    return float(logsumexp(log_weights - log_weights.mean())) - math.log(len(x))


def fit_to_values(
    x: Floats,
    log_densities: Floats,
    bounds: Floats,
    effective: float,
    most_drivers: int = MAX_DRIVERS,
) -> FencedMixture | None:
    """Returns the fit as a proposal, or None if no single flow comes near the values."""
    d, rows = x.shape[1], np.sort(np.unique(x, axis=0, return_index=True)[1])
    if d > MOST_WITH_DRIVERS or len(rows) < d * (d + 3) + 10 or not np.ptp(x, axis=0).all():
        return None
    rows = rows[:: -(-len(rows) // MOST_POINTS)]
    coordinates = unbounded(x, bounds, effective)
    y, log_jacobian = coordinates(x[rows])
    if not np.isfinite(heights := log_densities[rows] - log_jacobian).all():
        return None
    values = Values(y, heights)
    try:
        shape, loss = from_moments(values), math.inf
        for _ in range(MOST_REFITS):
            shape, before = refit(shape, values, most_drivers=most_drivers), loss
            if not GOOD_LOSS / 10 < (loss := values.loss(shape)) < 0.8 * before:
                break
    except np.linalg.LinAlgError:
        return None
    if not loss < POOR_LOSS:
        return None
    return guarded(shape.for_proposing(), coordinates._replace(flow=shape.flow), fence_around(x))
