"""Moves the seam of each periodic parameter away from the posterior, for piecewise ABC.

The factors are estimated on an interval. With the seam opposite the posterior, no estimate has to
follow it across the ends of that interval.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy.special import softmax

from dream_mpi.arrays import Bools, Floats
from dream_mpi.problem.marginals import Marginal
from dream_mpi.problem.prior import Prior
from dream_mpi.stats.circular import Circles, sparsest_place

CELLS = 24  # of the histograms by which the posterior is located


def seams_for(prior: Prior, samples: Iterable[Floats]) -> Floats:
    """Returns a seam for each circle, given each factor's samples under the prior."""
    parts, seams = [part for part in samples if len(part)], []
    for column, (seam, period) in prior.circles.each().items():
        edges = np.linspace(seam, seam + period, CELLS + 1)
        centres = (edges[1:] + edges[:-1]) / 2
        log_prior = np.maximum(Prior([prior.marginals[column]]).log_density(centres[:, None]), -700)
        counts = (np.histogram(part[:, column], edges)[0] + 0.5 for part in parts)
        # Each factor's samples hold the prior, which the posterior holds only once.
        masses = softmax(log_prior)
        expected = (len(part) * masses + 0.5 for part in parts)
        logs = log_prior + sum(np.log(c / e) for c, e in zip(counts, expected, strict=True))
        seams.append(sparsest_place(centres, seam, period, softmax(logs)))
    return np.array(seams)


class RotatedPrior(Prior):
    """Presents a prior with each circle cut at another seam, as one with ordinary bounds."""

    def __init__(self, prior: Prior, cut: Circles) -> None:
        bounds = cut.in_bounds(prior.bounds).tolist()
        super().__init__([Marginal("", low, high, None) for low, high in bounds])
        self._prior, self._cut, self.is_plain = prior, cut, False
        self.has_own_terms = prior.has_own_terms or any(joint.is_cut for joint in prior.joints)

    def other_terms(self, points: Floats) -> Floats:
        return self._prior.log_density(self._prior.circles.wrap(points))

    def draw_uncut(self, rng: np.random.Generator, count: int) -> Floats:
        return self._cut.wrap(self._prior.draw_uncut(rng, count))

    def is_not_cut(self, points: Floats) -> Bools:
        return self._prior.is_not_cut(self._prior.circles.wrap(points))
