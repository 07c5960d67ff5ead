"""Learns a likelihood from simulations, and samples the posterior that it gives."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Bools, Floats
from dream_mpi.methods.abc.networks.inputs import Inputs
from dream_mpi.methods.learned.density.ensemble import Effort, Networks
from dream_mpi.methods.learned.reduction import Reduction
from dream_mpi.methods.learned.simulations import SimulatedPoints
from dream_mpi.methods.smc.sampler import CORRELATION, TEMPERATURE, SmcSampler
from dream_mpi.methods.smc.settings import SmcSettings
from dream_mpi.problem.prior import Prior
from dream_mpi.states import EXTRAS, TICKET
from dream_mpi.stats.mixtures.packed import Proposal

# An effort's steps are for this many simulations, and grow as the square root of their number.
USUAL_SIMULATIONS = 10_000
BETWEEN_ROUNDS, AT_THE_END = Effort(2, 450, 3), Effort(5, 1600, 12)
FEWEST_STEPS = 0.4  # as a share of an effort's steps
ROUGH_PARTICLES, FEWEST_PARTICLES = 1000, 2000


class Observed(NamedTuple):
    """Holds the features of the observations."""

    features: Floats
    is_added: Bools  # marks the features that describe a long output as a whole


class LearnedDraws(NamedTuple):
    """Holds states from a learned posterior."""

    states: Floats
    correlation: float  # of the particles with their positions before the last moves


class _WithoutMixture(SmcSampler):
    """Runs SMC with no fitted mixture, since more evaluations of a network cost less than a fit."""

    def _proposals(self, ess: float) -> list[Proposal | None]:
        return [None, None]


class _WithLastMixture(SmcSampler):
    """Runs SMC with a mixture only in the last stage, where it corrects the modes' weights."""

    def _proposals(self, ess: float) -> list[Proposal | None]:
        return super()._proposals(ess) if self._stage[TEMPERATURE] == 1 else [None, None]


class LearnedLikelihood:
    """Is the mean of the likelihoods of several independent fits.

    So a mode that only one fit has stays in the posterior, and the next round simulates there.
    """

    def __init__(
        self,
        prior: Prior,
        simulations: SimulatedPoints,
        observed: Observed,
        effort: Effort,
        rng: np.random.Generator,
    ) -> None:
        points, self._prior = simulations.points, prior
        inputs = Inputs(prior, points, points[simulations.in_focus])
        self.reduce = Reduction(simulations, inputs(points).T.astype(float), observed.is_added, rng)
        (self.observed,) = self.reduce(observed.features[None])
        steps = round(effort.steps * max(math.sqrt(len(points) / USUAL_SIMULATIONS), FEWEST_STEPS))
        reduced, effort = self.reduce.simulations, effort._replace(steps=steps)
        self.ensemble = Networks(reduced, inputs, self.observed, effort, rng)

    def __call__(self, points: Floats) -> Floats:
        logs = np.logaddexp.reduce(self.ensemble.log_likelihoods(points))
        return np.where(np.isfinite(logs), logs, -np.inf)

    def sample(self, count: int, rng: np.random.Generator) -> LearnedDraws:
        """Samples the posterior by `smc`, which takes any prior and several modes."""
        keys = SmcSettings(samples=max(count, FEWEST_PARTICLES), max_moves=40)
        states, correlation = self._run(_WithLastMixture, keys, rng)
        states = rng.permutation(states)[:count]
        states[:, TICKET] = np.arange(count)
        return LearnedDraws(states, correlation)

    def rough_draws(self, rng: np.random.Generator) -> Floats:
        """Returns points that are near enough to the posterior to plan a round with."""
        moves = 15 + 2 * len(self._prior.marginals)
        keys = SmcSettings(samples=ROUGH_PARTICLES, correlation=0.3, max_moves=moves)
        return self._run(_WithoutMixture, keys, rng).states[:, :-EXTRAS]

    def _run(
        self, kind: type[SmcSampler], keys: SmcSettings, rng: np.random.Generator
    ) -> LearnedDraws:
        sampler = kind(keys, self._prior, int(rng.integers(2**63)), True, False)
        while (requests := sampler.ask()).size:
            sampler.tell(requests.tickets, self(requests.points))
        streams = sampler.drain()
        return LearnedDraws(streams["draws"][:, 0], float(streams["stages"][-1, CORRELATION]))
