"""Estimates and evaluates one rank's share of the factors, when rank 0 asks.

Factors are dealt out in groups that do not depend on the number of ranks, and summed within them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import softmax

from dream_mpi.arrays import Floats, Ints
from dream_mpi.methods.piecewise.factors.estimate import Estimator, Locations
from dream_mpi.methods.piecewise.factors.pseudo_prior import PseudoPrior, one_normal
from dream_mpi.problem.prior import Prior
from dream_mpi.randomness import Purpose, generator
from dream_mpi.stats.mixtures.student import StudentMixture

Samples = dict[int, Floats]  # by factor


class FactorSettings(NamedTuple):
    """Holds what every rank needs to estimate the factors of one stage."""

    mixture: StudentMixture | None  # of the pseudo-prior
    seams: Floats  # at which it cuts the circles
    density: str
    q: float | None
    seed: int
    stage: int

    def rng(self, factor: int) -> np.random.Generator:
        return generator(self.seed, Purpose.FACTOR, factor + 1, self.stage)


class FactorShare:
    """Holds the estimates of one rank's factors. Its methods return a value per factor or group."""

    def __init__(self, prior: Prior, settings: FactorSettings, groups: dict[int, Samples]) -> None:
        self._rng, self._groups = settings.rng, groups
        self._samples = {factor: x for samples in groups.values() for factor, x in samples.items()}
        self._pseudo = PseudoPrior(prior, settings.mixture, settings.seams)
        self._estimator = Estimator(self._pseudo, settings.density, settings.q, self._rng(-1))
        self._estimates = {
            factor: self._estimator(x, len(x), self._rng(factor))
            for factor, x in self._samples.items()
        }

    def sums(self, y: Floats) -> dict[int, Floats]:
        """Returns, per group, the sum of its factors' log ratios at the points."""
        at, totals = Locations(self._pseudo, y), {group: np.zeros(len(y)) for group in self._groups}
        for group, samples in self._groups.items():
            for factor in samples:
                totals[group] += self._estimates[factor].log_ratio(at)
        return totals

    def gaps(self, y: Floats) -> dict[int, float]:
        """Returns by how much each factor's log-likelihood at the points is below its best."""
        at, gaps = Locations(self._pseudo, y), {}
        for factor, x in self._samples.items():
            log_ratio = self._estimates[factor].log_ratio
            at_samples = Locations(self._pseudo, self._pseudo.unbounded(x[:1000]))
            gaps[factor] = float(np.quantile(log_ratio(at_samples), 0.8) - np.median(log_ratio(at)))
        return gaps

    def misfits(self, factors: set[int]) -> dict[int, float]:
        """Returns the misfit of each of these factors that the rank has."""
        return {factor: self._misfit(factor) for factor in factors & self._samples.keys()}

    def _misfit(self, factor: int) -> float:
        """Returns an estimate's mean squared relative error, less what chance could explain.

        The mean is over cells around some of the factor's samples. It is needed because resampling
        cannot show what an estimate is unable to fit.
        """
        y = self._pseudo.unbounded(self._samples[factor][:4000])
        controls = self._pseudo.draw_evenly(self._rng(factor + 2**33), 16_384)
        logs = self._estimates[factor].log_ratio(Locations(self._pseudo, controls))
        weights, count = softmax(logs), min(max(len(y) // 25, 2), 80)
        whiten = np.linalg.inv(one_normal(y).roots()[0]).T
        tree = KDTree(y[:count] @ whiten)
        sample_cells, control_cells = (tree.query(p @ whiten)[1] for p in (y[count:], controls))
        seen = np.bincount(sample_cells, minlength=count) / len(sample_cells)
        expected, noise = (np.bincount(control_cells, weights**n, count) for n in (1, 2))
        both = (seen + expected) / 2 + 1e-12
        chance = count / len(sample_cells) + (noise / both).sum()
        return float((np.square(seen - expected) / both).sum() - 2 * chance)

    def errors(self, y: Floats, weights: Floats, repeats: Ints) -> dict[int, tuple[Floats, Floats]]:
        """Returns the variance and the bias of `weights` times each factor's log ratio at `y`.

        It estimates each factor again from two halves of its samples. Half the difference between
        those varies as the estimate from all samples does, and a half has twice the bias.
        """
        at, errors = Locations(self._pseudo, y), {}
        for factor, x in self._samples.items():
            rng, whole = self._rng(factor + 2**32), self._estimates[factor].log_ratio(at)
            pairs = []
            for _ in range(repeats[factor]):
                halves = np.array_split(rng.permutation(x), 2)
                logs = [self._estimator(half, len(x), rng).log_ratio(at) for half in halves]
                pairs.append([weights @ np.clip(half - whole, -9, 9) for half in logs])
            variance = np.square(np.diff(pairs, axis=1) / 2).mean(axis=(0, 1))
            errors[factor] = variance, np.mean(pairs, axis=(0, 1))
        return errors
