"""Weighs the modes that a search found by a run's draws, and judges whether the two agree."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

from dream_mpi.arrays import Floats
from dream_mpi.methods.modes.found import STREAM, FoundModes
from dream_mpi.methods.verdicts import Finding
from dream_mpi.states import EXTRAS, LOG_LIKELIHOOD, LOG_PRIOR
from dream_mpi.stats.estimates import effective_size_of_mean
from dream_mpi.storage.history import History
from dream_mpi.storage.records import ModeFigures, SearchSummary

# The draws that are assigned to modes: so many, or so many for each effective one that is wanted.
USUAL_DRAWS, DRAWS_PER_EFFECTIVE = 20_000, 20
OVERLAP = 0.03  # two fits that share more than this of the lesser one's draws are one mode
LEAST_LISTED = 0.001  # the least weight of a mode in the summary
POINTS_IN_BASIN = 20  # of the broad sample, with which a basin is nearly always found
LARGEST_VARIANCE = 0.1  # of a mode's weight, times the effective sample size that is asked for
LEAST_VISITED, LEAST_MISSING = 0.6, 0.03  # shares of a mode's expected draws, and of all draws


class WeighedModes:
    """Assigns the draws of a run that began with a search to the modes that it found.

    `ess` is the effective sample size that the run should reach.
    """

    def __init__(self, history: History, ess: float) -> None:
        self._ess = ess
        self._found = found = FoundModes.unpack(history.read(STREAM))
        self._shares = self._points = self._mass_shares = self._visited = np.empty((0, 0))
        self._errors = np.empty(0)  # of the weights
        if (proposal := found.proposal) is None:
            return
        length, wanted = history.length("draws"), max(USUAL_DRAWS, DRAWS_PER_EFFECTIVE * ess)
        step = min(math.ceil(length * history.count_chains() / wanted), max(length // 100, 1))
        rows = history.every("draws", step).swapaxes(0, 1)
        flat = rows.reshape(-1, rows.shape[2])
        self._points = flat[:, :-EXTRAS]
        terms = np.fmax(proposal.log_terms(flat[:, found.columns], is_fenced=False), -1e300)
        shares = np.exp(terms - logsumexp(terms, axis=0))
        # An avoided mode has draws only where it overlaps another, so use its expected number.
        totals = np.maximum(shares.sum(axis=1), proposal.weights * len(flat))
        are_joined = shares @ shares.T > OVERLAP * np.minimum.outer(totals, totals) + 0.5
        count, labels = connected_components(are_joined, directed=False)
        members = (labels == np.arange(count)[:, None]).astype(float)
        self._shares = (members @ shares).reshape(count, *rows.shape[:2])
        self._errors = np.array([_error(own) for own in self._shares])

        # What each fit covers of the posterior: by the search, and in proportion by the draws.
        log_posterior = flat[:, LOG_PRIOR] + flat[:, LOG_LIKELIHOOD]
        ratios = np.minimum(terms + logsumexp(found.log_masses) - log_posterior, 0)
        self._visited = members @ np.exp(ratios).mean(axis=1)
        self._mass_shares = members @ (proposal.weights * found.covered)

    @property
    def count(self) -> int:
        """Counts the modes that have enough weight to be listed."""
        return sum(shares.mean() >= LEAST_LISTED for shares in self._shares)

    def summary(self, labels: Sequence[str]) -> SearchSummary:
        """Returns the table `modes` of summary.json."""
        listed: list[ModeFigures] = []
        modes = zip(self._shares, self._errors.tolist(), strict=True)
        for shares, error in sorted(modes, key=lambda mode: -mode[0].mean()):
            if (weight := float(shares.mean())) >= LEAST_LISTED:
                means = (shares.ravel() @ self._points / shares.sum()).tolist()
                mean = dict(zip(labels, means, strict=True))
                listed.append({"weight": weight, "standard_error": error, "mean": mean})
        points, runs = self._found.points, self._found.runs
        smallest = min(POINTS_IN_BASIN / points, 1.0)
        return {"points": points, "evaluations": runs, "smallest_basin": smallest, "found": listed}

    @property
    def shortfall(self) -> float:
        """Returns the factor by which the draws must grow to fix the weights of the modes."""
        return float(self._errors.max(initial=0)) ** 2 * self._ess / LARGEST_VARIANCE

    def findings(self, longer: str) -> list[Finding]:
        """Returns what speaks against the draws. `longer` is the advice that gives more of them."""
        found, wider = [], f"--fresh --set sampler.search={4 * self._found.points}"
        if not self._found.is_complete:
            text = "The search for modes was still finding new ones when it had to end."
            advice = (
                f"Rule out copies of a mode with prior.constraints, or widen the search: {wider}"
            )
            found.append(Finding(text, advice, is_lasting=True))
        if missing := self._missing_mass():
            text = (
                f"The draws avoid a mode: by the search, it should have {missing:.0%} more of all "
                "the draws."
            )
            found.append(
                Finding(text, f"Widen the search, to fit the modes again: {wider}", is_lasting=True)
            )
        if self.shortfall > 1:
            error = self._errors.max()
            text = (
                "The draws move between modes so seldom that a mode's weight has a standard error "
                f"of {error:.3f}."
            )
            found.append(Finding(text, longer))
        return found

    def _missing_mass(self) -> float:
        """Returns the largest share of all draws that a mode lacks, or 0 if none lacks much."""
        if len(self._shares) < 2 or not self._visited.any():
            return 0.0
        expected = self._mass_shares * self._visited.sum() / self._mass_shares.sum()
        lacking, errors = expected - self._visited, self._errors
        is_avoided = (self._visited < LEAST_VISITED * expected) & (
            lacking > LEAST_MISSING + 3 * errors
        )
        return float(lacking[is_avoided].max(initial=0))


def weigh_modes(history: History, ess: float) -> WeighedModes | None:
    """Returns the weighed modes, or None if the run has made no search or has no draws."""
    has_both = history.length(STREAM) and history.length("draws")
    return WeighedModes(history, ess) if has_both else None


def _error(shares: Floats) -> float:
    """Returns the standard error of a weight, from its share in each draw as (chain, draw)."""
    if np.ptp(shares) < 1e-9:
        return 0.0
    return float(shares.std() / math.sqrt(effective_size_of_mean(shares)))
