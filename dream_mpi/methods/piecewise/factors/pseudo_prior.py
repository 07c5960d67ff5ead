"""Defines the pseudo-prior, from which the parameters of every factor are drawn.

It is the prior, or a normal mixture near the posterior. Densities here are over the unbounded
coordinates y.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from dream_mpi.arrays import Bools, Floats
from dream_mpi.methods.piecewise.factors.rotation import RotatedPrior
from dream_mpi.problem.prior import Prior, draw_allowed
from dream_mpi.stats.mixtures.student import NORMAL_FREEDOM, StudentMixture
from dream_mpi.stats.mixtures.unbounded import Unbounded

REACH = 3.5  # in sd beyond the typical radius: further out, the samples say nothing


def one_normal(points: Floats) -> StudentMixture:
    """Returns the normal with the mean and covariance of the points, as a mixture of one."""
    scale = np.atleast_2d(np.cov(points.T))
    return StudentMixture(np.ones(1), points.mean(axis=0)[None], scale[None], NORMAL_FREEDOM)


class PseudoPrior:
    """Is a mixture that is cut by the prior's constraints or, without a mixture, the prior."""

    def __init__(self, prior: Prior, mixture: StudentMixture | None, seams: Floats) -> None:
        """Lays each periodic parameter out on the interval that begins at its entry in `seams`."""
        self.cut = prior.circles._replace(seams=seams)
        prior = RotatedPrior(prior, self.cut) if len(seams) else prior
        self.prior, self.mixture, self.unbounded = prior, mixture, Unbounded(prior.bounds)
        self._is_cut = prior.has_own_terms or any(joint.is_cut for joint in prior.joints)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws points that the prior allows, in the parameters' own coordinates."""
        if self.mixture is None:
            return self.prior.draw(rng, count)
        return draw_allowed(self._draw_uncut, self._allows, rng, count, "prior.constraints")

    def draw_evenly(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws points in y, from a scrambled Sobol sequence where that is possible.

        Such points add almost no noise to what is compared with them.
        """
        if (mixture := self.mixture) is None or self._is_cut:
            return self.unbounded(self.draw(rng, count))
        sobol = qmc.Sobol(1 + mixture.means.shape[1], seed=int(rng.integers(2**62)))
        shares = sobol.random_base2(math.ceil(math.log2(count)))[:count] + 2.0**-31
        which = np.searchsorted(np.cumsum(mixture.weights)[:-1], shares[:, 0])
        offsets = np.einsum("nij,nj->ni", mixture.roots()[which], ndtri(shares[:, 1:]))
        return np.asarray(mixture.means[which] + offsets)

    def _draw_uncut(self, rng: np.random.Generator, count: int) -> Floats:
        if self.mixture is None:
            return self.prior.draw_uncut(rng, count)
        return self.unbounded.back(self.mixture.draw(rng, count))

    def _allows(self, points: Floats) -> Bools:
        if self.prior.has_own_terms:
            return self.prior.log_density(points) > -np.inf
        return np.ones(len(points), dtype=bool)

    def log_mass(self, rng: np.random.Generator, count: int) -> float:
        """Estimates the log of the share of the pseudo-prior's mass that the prior allows.

        Each factor makes its own estimate, so that the errors cancel.
        """
        if not self._is_cut:
            return 0.0
        allows = self.prior.is_not_cut if self.mixture is None else self._allows
        return math.log((allows(self._draw_uncut(rng, count)).sum() + 0.5) / (count + 0.5))

    def log_prior(self, y: Floats) -> Floats:
        """Returns the log density of the prior itself, over y."""
        return self.prior.log_density(self.unbounded.back(y)) + self.unbounded.log_stretch(y)

    def log_density(self, y: Floats, blur: Floats | None = None) -> Floats:
        """Returns the pseudo-prior's log density, before the constraints cut it.

        With `blur`, a mixture is first convolved with a normal of that covariance.
        """
        if self.mixture is None:
            return self.log_prior(y)
        scales = self.mixture.scales if blur is None else self.mixture.scales + blur
        return self.mixture._replace(scales=scales).log_density(y)

    def excess(self, y: Floats) -> Floats:
        """Returns how far each point is beyond the range of the draws, in sd; negative inside."""
        if self.mixture is None:
            return np.full(len(y), -np.inf)
        radii = np.min([np.linalg.norm(z, axis=0) for z in self.mixture.whitened(y)], axis=0)
        return np.asarray(radii - math.sqrt(y.shape[1]) - REACH)
