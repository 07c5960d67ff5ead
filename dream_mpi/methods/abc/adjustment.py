"""Implements the local-linear regression adjustment (Beaumont, Zhang and Balding 2002).

Each particle is moved to where it would be if its summaries were the observed ones. Bounded
parameters are moved on a log or logit scale, and so stay within their bounds.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from dream_mpi.arrays import Floats
from dream_mpi.problem.prior import Prior
from dream_mpi.problem.space import CONTINUOUS
from dream_mpi.stats.mixtures.unbounded import Unbounded
from dream_mpi.stats.weights import effective_sample_size

PARTICLES_PER_SUMMARY = 5  # with fewer, the regression fits noise and shrinks the posterior
NEIGHBOURS, MOST_COMPARED = 5, 5000  # for the check of the adjusted points
LARGEST_CORRELATION, ERRORS_ALLOWED = 0.03, 3.5  # between neighbours, and its standard errors


def adjusted(
    points: Floats, offsets: Floats, distances: Floats, weights: Floats, prior: Prior
) -> tuple[Floats, int]:
    """Returns the adjusted points, and the number of points that stay as they were.

    `offsets` are the simulated minus the observed summaries. A point stays if the prior rules out
    its new place, and all stay if they are too few.
    """
    bandwidth = distances.max() * (1 + 1 / len(points))
    weights = weights * (1 - np.square(distances / bandwidth)) if bandwidth else weights
    effective, spreads = effective_sample_size(weights / weights.sum()), offsets.std(axis=0)
    fewest = PARTICLES_PER_SUMMARY * (1 + np.count_nonzero(spreads))
    if not np.isfinite(spreads).all() or effective < fewest:
        return points, len(points)
    offsets = offsets[:, spreads > 0] / spreads[spreads > 0]
    columns = prior.space.columns(CONTINUOUS)
    circles = prior.circles.among(columns)
    unbounded = Unbounded(circles.without_bounds(prior.bounds[columns]))
    root, moved = np.sqrt(weights)[:, None], points.copy()
    with np.errstate(all="ignore"), threadpool_limits(1):
        y = unbounded(circles.unwrap(points[:, columns]))
        design = np.column_stack((np.ones(len(y)), offsets))
        slopes = np.linalg.lstsq(root * design, root * y, rcond=1e-10)[0][1:]
        moved[:, columns] = circles.wrap(unbounded.back(y - offsets @ slopes))
    refused = ~(prior.log_density(moved) > -np.inf)
    moved[refused] = points[refused]
    return moved, int(refused.sum())


def still_depend(points: Floats, offsets: Floats, distances: Floats, weights: Floats) -> bool:
    """Says whether adjusted points still depend on their simulations, so the regression failed.

    If they do, in whatever way, then points that are neighbours have similar summaries or
    distances (Azadkia and Chatterjee 2021).
    """
    chosen = slice(None, None, -(-len(points) // MOST_COMPARED))
    points, weights = points[chosen], weights[chosen] / weights[chosen].sum()
    features = np.column_stack((offsets, distances))[chosen]
    points, features = (x[:, np.ptp(x, axis=0) > 0] for x in (points, features))
    if len(points) <= NEIGHBOURS or not points.size:
        return False
    scaled = points / points.std(axis=0)
    found = KDTree(scaled).query(scaled, NEIGHBOURS + 1)[1]
    ends = np.column_stack((np.repeat(np.arange(len(points)), NEIGHBOURS + 1), found.ravel()))
    one, other = np.unique(np.sort(ends[ends[:, 0] != ends[:, 1]], axis=1), axis=0).T
    features = features - weights @ features
    features /= np.sqrt(weights @ features**2)
    shares = weights[one] * weights[other]
    terms = shares[:, None] / shares.sum() * features[one] * features[other]
    least = terms.sum(axis=0) - ERRORS_ALLOWED * np.linalg.norm(terms, axis=0)
    return bool((least > LARGEST_CORRELATION).any())
