"""Learns a likelihood from simulations, and samples the posterior that it gives."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.methods.learned.density.ensemble import Effort, Ensemble
from dream_mpi.methods.learned.density.scaling import Inputs
from dream_mpi.methods.learned.reduction import Reduction
from dream_mpi.methods.learned.simulations import Simulations
from dream_mpi.methods.smc.sampler import CORRELATION, SmcSampler
from dream_mpi.methods.smc.settings import SmcSettings
from dream_mpi.problem.prior import Prior

BETWEEN_ROUNDS, AT_THE_END = Effort(2, 600, 4), Effort(5, 2500, 16)
USUAL_SIMULATIONS = 10_000  # beyond which the steps grow as the root of their number


class Observed(NamedTuple):
    """Holds the features of the observations."""

    features: Floats
    is_long: bool  # whether they must be reduced


class Particles(NamedTuple):
    """Holds states from a learned posterior."""

    states: Floats
    correlation: float  # that the last moves left of the resampled positions


class LearnedLikelihood:
    """Is the mean of the likelihoods of several independent fits.

    So a mode that only one of them believes in stays in sight, and the next round tries it.
    """

    def __init__(
        self,
        prior: Prior,
        simulations: Simulations,
        observed: Observed,
        effort: Effort,
        rng: np.random.Generator,
    ) -> None:
        points, self._prior = simulations.points, prior
        inputs = Inputs(prior, points, points[simulations.in_focus])
        self.reduce = Reduction(simulations, inputs(points).T.astype(float), observed.is_long)
        (self.observed,) = self.reduce(observed.features[None])
        steps = round(effort.steps * math.sqrt(max(len(points) / USUAL_SIMULATIONS, 1)))
        reduced, effort = self.reduce.simulations, effort._replace(steps=steps)
        self.ensemble = Ensemble(reduced, inputs, self.observed, effort, rng)

    def __call__(self, points: Floats) -> Floats:
        logs = np.logaddexp.reduce(self.ensemble.log_likelihoods(points))
        return np.where(np.isfinite(logs), logs, -np.inf)

    def sample(self, keys: SmcSettings, rng: np.random.Generator) -> Particles:
        """Samples the posterior by `smc`, which takes any prior and several modes."""
        sampler = SmcSampler(keys, self._prior, int(rng.integers(2**63)), True, False)
        while (requests := sampler.ask()).size:
            sampler.tell(requests.tickets, self(requests.points))
        streams = sampler.drain()
        return Particles(streams["draws"][:, 0], float(streams["stages"][-1, CORRELATION]))
