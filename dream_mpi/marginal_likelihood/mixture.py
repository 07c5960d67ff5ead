"""Fits the normalised density against which the evidence is measured."""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from dream_mpi.arrays import Floats
from dream_mpi.problem.discrete_proposals import discrete_proposals
from dream_mpi.problem.prior import Prior
from dream_mpi.stats.mixtures.from_values import fit_to_values
from dream_mpi.stats.mixtures.packed import Proposal
from dream_mpi.stats.mixtures.proposal import Draws, choose_coordinates
from dream_mpi.stats.mixtures.student import Fit, MixtureSearch, cross_validated_mixture

FEWEST_TRIED = 5  # components, under the variance criterion, as in the paper
# A few draws with heavier tails keep the weights bounded where the fit has little mass.
TAIL_WEIGHT, TAIL_FREEDOM = 0.05, 4.0
BY_VALUES = 0.5  # the weight of the part that is fitted to the density's values
# That part is dropped if its mean log density at the draws is this far below the mixture's.
LARGEST_GAP = 2.0


class ReferenceDensity:
    """Approximates the posterior by a density that is normalised and easy to draw from.

    The continuous parameters get a mixture of Student t components in fitted coordinates, as
    docs/methods.md describes. The discrete ones get independent distributions of their own.

    A mixture that is fitted to draws ends about where the draws do. A fit to the density's values
    follows thin tails further, so it gets a share of the weight. That fit is `modes`, from the
    run's search, or else a single component that is fitted here.
    """

    def __init__(
        self,
        draws: Draws,
        log_densities: Floats,
        prior: Prior,
        criterion: str,
        modes: Proposal | None = None,
    ) -> None:
        self._prior, self._free, x = prior, prior.space.free, draws.points
        self._discrete = discrete_proposals(x, np.ones(len(x)), prior)
        self.components, self._by_values = 0, modes
        if len(self._free):
            bounds, effective = prior.free_ends, max(draws.effective, 3.0)
            self._coordinates, search = choose_coordinates(x[:, self._free], bounds, effective)
            fit = search.best
            if criterion == "variance":
                rest = self._log_mass(x) + self._coordinates(x[:, self._free])[1]
                fit = _least_variance(search, log_densities - rest)
            self._main = cross_validated_mixture(fit, search.y, draws.folds)
            self._tail = self._main._replace(freedom=min(self._main.freedom, TAIL_FREEDOM))
            self.components = len(self._main.weights)
            if modes is None and not self._discrete:
                fitted = fit_to_values(x[:, self._free], log_densities, bounds, effective)
                # A fit that the draws contradict would only hide that from the warnings.
                if fitted is not None:
                    gaps = self.log_density(x) - fitted.log_density(x[:, self._free])
                    self._by_values = Proposal.single(fitted) if gaps.mean() < LARGEST_GAP else None

    def _log_mass(self, x: Floats) -> Floats:
        """Returns the log probability of the discrete parameters of each point."""
        return sum((part.log_mass(x[:, part.columns]) for part in self._discrete), np.zeros(len(x)))

    def log_density(self, x: Floats) -> Floats:
        found = self._log_mass(x)
        if self.components:
            y, log_jacobian = self._coordinates(x[:, self._free])
            parts = [part.log_density(y) for part in (self._main, self._tail)]
            found += logsumexp(parts, axis=0, b=[[1 - TAIL_WEIGHT], [TAIL_WEIGHT]]) + log_jacobian
        found = np.where(np.isnan(found), -np.inf, found)  # NaN: on a bound, mapped to infinity
        if self._by_values is None:
            return found
        other = self._by_values.log_density(x[:, self._free])
        return np.asarray(logsumexp([found, other], axis=0, b=[[1 - BY_VALUES], [BY_VALUES]]))

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws `count` points, of which some may lie where the prior is zero."""
        x = np.zeros((count, len(self._prior.marginals)))
        if self.components:
            y, in_tail = self._main.draw(rng, count), rng.random(count) < TAIL_WEIGHT
            y[in_tail] = self._tail.draw(rng, int(in_tail.sum()))
            x[:, self._free] = self._coordinates.back(y)
        if self._by_values is not None:
            rows = np.flatnonzero(rng.random(count) < BY_VALUES)
            x[np.ix_(rows, self._free)] = self._by_values.draw(rng, len(rows))
        for part in self._discrete:
            x[:, part.columns] = part.draw(rng, count)
        self._prior.close_simplexes(x)
        return x


def _least_variance(search: MixtureSearch, log_densities: Floats) -> Fit:
    """Returns the fit for which the ratio of target to mixture varies least over the draws.

    This is the criterion in equation 15 of Volpi et al. (2017).
    """
    for _ in range(FEWEST_TRIED):
        if len(search.tried[-1].mixture.weights) < FEWEST_TRIED:
            search.grow()
    ratios = np.array([log_densities - fit.mixture.log_density(search.y) for fit in search.tried])
    variances = np.exp(np.minimum(ratios - np.median(ratios), 300)).var(axis=1)
    return search.tried[int(variances.argmin())]
