"""Extends an envelope along thin tails of the emulated posterior, which particles seldom reach.

Where the envelope is thinnest, a component with the emulator's local curvature is added. Its draws
show where to add the next. This is the incremental mixture of Raftery and Bao (2010).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.methods.emulator.space import Whitening
from dream_mpi.methods.emulator.surrogate.density import Surrogate
from dream_mpi.methods.emulator.weighting.envelope import Part
from dream_mpi.stats.mixtures.student import StudentMixture

MOST_ADDED, MOST_EVALUATIONS = 30, 15_000  # components, and values of the emulator for them
WEIGHT = 0.01  # of an added component, where the others add up to 1
THIN = math.log(20)  # the log ratio of the posterior to the mixture that calls for a component
DEEPEST = 8.0  # below the usual log density of a draw; there is no mass to speak of beyond
FIRST_DRAWS, DRAWS = 1500, 200
STEP = 0.01  # of the finite differences, in sds


def extended(part: Part, surrogate: Surrogate, known: Floats, rng: np.random.Generator) -> Part:
    """Adds components to a fit until it covers the `known` positions and the tails beyond them."""
    (coordinates, mixture), d = part, known.shape[1]

    def log_target(y: Floats) -> Floats:
        positions = coordinates.back(y)
        logs = surrogate.terms(positions) @ surrogate.bold_exponents() - coordinates(positions)[1]
        return np.where(np.isfinite(logs), logs, -np.inf)

    draws = mixture.draw(rng, FIRST_DRAWS)
    y = np.vstack((draws, coordinates(known)[0]))
    targets, covers = log_target(y), np.nan_to_num(mixture.log_density(y), nan=np.inf)
    ratios = (targets - covers)[:FIRST_DRAWS]
    if (top := np.sort(ratios)[-FIRST_DRAWS // 50]) == -np.inf:
        return part
    weights = np.exp(np.minimum(ratios - top, 0))  # cut off, so that no thin place sets the scale
    log_mass, whitening = top + math.log(weights.mean()), Whitening.of(draws)
    lowest = np.average(targets[:FIRST_DRAWS][weights > 0], weights=weights[weights > 0]) - DEEPEST

    for _ in range(min(MOST_ADDED, MOST_EVALUATIONS // (d * d // 2 + DRAWS))):
        is_thin = (targets > lowest) & (targets - log_mass - covers > THIN)
        if not is_thin.any():
            break
        row = np.where(is_thin, targets - covers / 2, -np.inf).argmax()
        targets[row] = -np.inf  # it is tried only once
        if (local := _local_normal(log_target, y[row], whitening)) is None:
            continue
        added = StudentMixture(np.array([WEIGHT]), local[0][None], local[1][None], mixture.freedom)
        weights, means, scales = map(np.concatenate, zip(mixture[:3], added[:3], strict=True))
        mixture = StudentMixture(weights, means, scales, mixture.freedom)
        draws = added.draw(rng, DRAWS)
        covers = np.append(np.logaddexp(covers, added.log_density(y)), mixture.log_density(draws))
        y, targets = np.vstack((y, draws)), np.append(targets, log_target(draws))
    return Part(coordinates, mixture._replace(weights=mixture.weights / mixture.weights.sum()))


def _local_normal(
    log_target: Callable[[Floats], Floats], point: Floats, whitening: Whitening
) -> tuple[Floats, Floats] | None:
    """Returns the mean and covariance of a normal that follows the target around a point.

    It is at most about as wide as the whole posterior. There is none at the edge of the support.
    """
    d = len(point)
    steps, (one, other) = STEP * np.eye(d), np.triu_indices(d, 1)
    offsets = np.vstack((np.zeros(d), steps, -steps, steps[one] + steps[other]))
    values = log_target(point + offsets @ whitening.root.T)
    if not np.isfinite(values).all():
        return None
    ups, downs, boths = np.split(values[1:] - values[0], [d, 2 * d])
    hessian = np.diag(ups + downs)
    hessian[one, other] = hessian[other, one] = boths - ups[one] - ups[other]
    curvatures, axes = np.linalg.eigh(hessian / STEP**2)
    curvatures = np.clip(np.abs(curvatures), 0.5, 1e10)
    # This step reaches the crest of a thin ridge, and goes only a little way along it.
    shift = axes @ ((ups - downs) / (2 * STEP) @ axes / (curvatures + 1))
    root = whitening.root @ axes / np.sqrt(curvatures)
    covariance = root @ root.T
    return point + whitening.root @ shift, covariance + 1e-12 * np.diag(np.diag(covariance))
