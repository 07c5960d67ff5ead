"""Fits a proposal to draws: chooses coordinates and a mixture, for one mode or for several."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from dream_mpi.arrays import Floats, Ints
from dream_mpi.stats.mixtures.coordinates import Coordinates, bent, unbounded, warped
from dream_mpi.stats.mixtures.packed import MAX_PARTS, FencedMixture, Proposal, most_components
from dream_mpi.stats.mixtures.student import MixtureSearch, StudentMixture, cross_validated_mixture

# A wide component with heavy tails bounds the ratio of target to proposal where the fit is poor.
GUARD_WEIGHT, GUARD_FREEDOM, GUARD_WIDTH = 0.03, 3.0, 1.5
# Heavy tails in logarithms would now and then hand the model an absurd value. So learned moves
# stay within this many ranges of the draws, and leave the rest to the jumps.
FENCE = 4.0
WEIGHT_POWER = 0.8  # small components are proposed more often than their weights say
OWN_WEIGHT = 0.3  # of a fit to draws, when known modes first join it
LEAST_WEIGHT = 0.02  # added to that of each mode, so that none is forgotten
FOLDS = 8  # into which callers cut the draws, for cross-validation within a fit


class Draws(NamedTuple):
    """Holds the points to fit, and how independent of each other they are."""

    points: Floats
    folds: Ints  # groups of points that are nearly independent of each other
    effective: float  # how many independent draws they are worth

    def among(self, is_chosen: NDArray[np.bool_]) -> Draws:
        """Returns some of the points, with their share of the effective draws."""
        effective = self.effective * float(is_chosen.mean())
        return Draws(self.points[is_chosen], self.folds[is_chosen], effective)


def fit_proposal(draws: Draws, bounds: Floats, modes: Proposal | None = None) -> Proposal | None:
    """Returns a proposal for these draws, or None if they are too degenerate to give one.

    `modes` has a part for each known mode, which was not fitted to these draws, and its mass. Each
    stays, unless the draws in that mode give a better one.
    """
    # A threaded BLAS rounds differently, and the chains would follow.
    with threadpool_limits(1), np.errstate(all="ignore"):
        if modes is None:
            fitted = _fit(draws, bounds)
            return None if fitted is None else Proposal.single(fitted[0])
        owners = modes.log_terms(draws.points, is_fenced=False).argmax(axis=0)
        parts = [
            _improved(part, draws.among(owners == number), bounds)
            for number, part in enumerate(modes.parts)
        ]
    visits = np.bincount(owners, minlength=len(parts)) / len(owners)
    return Proposal(parts, proposal_weights((modes.weights + visits) / 2))


def joined(modes: Proposal, own: Proposal | None) -> Proposal:
    """Returns a proposal of known modes, and of a fit to draws that may not have found them."""
    parts, weights = list(modes.parts), proposal_weights(modes.weights)
    if own is None or len(parts) + len(own.parts) > MAX_PARTS:
        return Proposal(parts, weights)
    weights = np.append((1 - OWN_WEIGHT) * weights, OWN_WEIGHT * own.weights)
    return Proposal([*parts, *own.parts], weights)


def proposal_weights(masses: Floats) -> Floats:
    """Returns the shares in which to propose modes that have these shares of the mass."""
    weights = masses**WEIGHT_POWER + LEAST_WEIGHT
    return np.asarray(weights / weights.sum())


def _improved(part: FencedMixture, draws: Draws, bounds: Floats) -> FencedMixture:
    """Returns a part that is fitted to the draws, if AIC prefers it to the given one."""
    enough = draws.effective > 2 * len(bounds) + 10
    if not enough or (fitted := _fit(draws, bounds, part.coordinates)) is None:
        return part
    new, parameters = fitted
    gain = new.log_density(draws.points) - part.log_density(draws.points)
    return new if gain.mean() > parameters / draws.effective else part


def choose_coordinates(
    x: Floats, bounds: Floats, effective: float, known: Coordinates | None = None
) -> tuple[Coordinates, MixtureSearch]:
    """Returns the coordinates and the mixture search that reach the best BIC.

    `known` is a further candidate. Candidates that fall far behind are given up early.
    """
    plain = unbounded(x, bounds, effective)
    warps = warped(plain, x, effective)
    options = [plain, warps, bent(plain, x, effective), warps and bent(warps, x, effective), known]
    # Each chain that has not mixed looks like a mode to BIC, so few draws allow few components.
    most = min(most_components(x.shape[1]), max(3, int(effective / (2 * x.shape[1]))))
    entries = []
    for coordinates in (option for option in options if option is not None):
        y, log_jacobian = coordinates(x)
        if np.isfinite(log_jacobian).all():
            penalty = coordinates.parameters * math.log(effective) / (2 * effective)
            search = MixtureSearch(y, effective, most)
            entries.append((coordinates, search, float(log_jacobian.mean()) - penalty))
    if not entries:
        raise np.linalg.LinAlgError

    def score(entry: tuple[Coordinates, MixtureSearch, float]) -> float:
        return entry[1].best.bic(effective) + entry[2]

    while True:
        leader = max(entries, key=score)
        hopeful = [e for e in entries if e is leader or score(e) + 2 * e[1].gain > score(leader)]
        if not (growing := [search for _, search, _ in hopeful if not search.ended]):
            return leader[:2]
        for search in growing:
            search.grow()


def _fit(
    draws: Draws, bounds: Floats, known: Coordinates | None = None
) -> tuple[FencedMixture, int] | None:
    """Returns a part for the draws and its number of parameters, or None if the fit fails."""
    x = draws.points
    if len(np.unique(draws.folds)) < 2 or not np.ptp(x, axis=0).all():
        return None
    try:
        coordinates, search = choose_coordinates(x, bounds, max(draws.effective, 3.0), known)
        mixture = cross_validated_mixture(search.best, search.y, draws.folds)
        part = guarded(mixture, coordinates, fence_around(x))
    except np.linalg.LinAlgError:
        return None
    is_sound = np.isfinite(part.components).all() and np.isfinite(coordinates.bends).all()
    return (part, search.best.parameters + coordinates.parameters) if is_sound else None


def fence_around(x: Floats) -> Floats:
    """Returns the least and the most that may be proposed for each column of these points."""
    margin = FENCE * np.ptp(x, axis=0)
    return np.column_stack((x.min(axis=0) - margin, x.max(axis=0) + margin))


def guarded(mixture: StudentMixture, coordinates: Coordinates, fence: Floats) -> FencedMixture:
    """Makes a mixture safe to propose from: it gets heavier tails, and a wide guard component."""
    weights = mixture.weights**WEIGHT_POWER
    # Tails lighter than these would gain little, and risk a chain stuck far out.
    freedom = min(mixture.freedom, max(20.0, len(fence)))
    weights = (1 - GUARD_WEIGHT) * weights / weights.sum()
    mixture = mixture._replace(weights=weights, freedom=freedom)
    centre = np.average(mixture.means, axis=0, weights=mixture.weights)
    spread = np.average(mixture.scales, axis=0, weights=mixture.weights)
    spread += (mixture.means - centre).T * mixture.weights @ (mixture.means - centre)
    scale = GUARD_WIDTH**2 * spread[None]
    guard = StudentMixture(
        np.array([GUARD_WEIGHT]), centre[None], scale, min(GUARD_FREEDOM, freedom)
    )
    return FencedMixture.of(fence, coordinates, [mixture, guard])
