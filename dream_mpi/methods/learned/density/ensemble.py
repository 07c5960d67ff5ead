"""Holds several networks that were trained independently, and gives their likelihoods."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Floats, Ints
from dream_mpi.methods.abc.networks.inputs import Inputs
from dream_mpi.methods.abc.networks.layers import Singles, forward
from dream_mpi.methods.learned.density.mixture import Mixture
from dream_mpi.methods.learned.density.targets import LinearFit, Targets
from dream_mpi.methods.learned.density.training import TrainingSet, train
from dream_mpi.methods.learned.simulations import SimulatedPoints

COMPONENTS = 4, 16  # the fewest and the most in the mixture
COMPONENT_VALUES = 48  # within those limits, the number of components times that of summaries
TESTED_PLACES = 3  # `Effort.places` for the held-out simulations, of which there are hundreds
POINTS_AT_ONCE = 1024  # whose arrays stay in the cache


class Effort(NamedTuple):
    """Says how much work goes into a fit."""

    members: int  # the number of networks
    steps: int  # the most training steps per network
    places: int  # at which the density is taken within the range of a discrete summary


class Networks:
    """Learns the density of the summaries given the parameters, and the chance of a failure."""

    def __init__(
        self,
        simulations: SimulatedPoints,
        scaled: Inputs,
        observed: Floats,
        effort: Effort,
        rng: np.random.Generator,
    ) -> None:
        (points, summaries, in_focus), has_worked = simulations, simulations.has_worked
        self._inputs, inputs = scaled, scaled(points)
        self._targets = targets = Targets(summaries[has_worked], in_focus[has_worked], observed)
        ranges = targets.ranges(np.where(has_worked[:, None], summaries, summaries[has_worked][0]))

        def jittered(rows: Ints, rng: np.random.Generator) -> Singles:
            return targets.within(ranges[:, rows], rng.random((len(rows), targets.size)))

        def residuals(rows: Ints, rng: np.random.Generator) -> Singles:
            return self._linear.white(jittered(rows, rng)) - self._linear.trend(inputs[:, rows])

        focus = np.flatnonzero(in_focus & has_worked)
        self._linear = LinearFit(inputs[:, focus], jittered(focus, rng))
        components = int(np.clip(COMPONENT_VALUES // targets.size, *COMPONENTS))
        self._mixture = Mixture(targets.size, components)
        # A long table from the prior must not drown the few simulations near the posterior.
        repeats = np.where(in_focus, max((~in_focus).sum() // in_focus.sum(), 1), 1)
        examples = TrainingSet(inputs, has_worked, repeats, residuals)
        self._members = [
            train(examples, self._mixture, effort.steps, rng) for _ in range(effort.members)
        ]
        self._observed = self._places(observed[None], effort.places, rng)

    def _places(self, summaries: Floats, count: int, rng: np.random.Generator) -> Singles:
        """Returns values that are spread evenly over each row's ranges, as (place, summary, row).

        With an exact fit, any place gives the same likelihood. The mean of the log densities at
        several takes out the noise of that choice.
        """
        count, ranges = count if self._targets.has_steps else 1, self._targets.ranges(summaries)
        shares = np.multiply.outer((np.arange(count) + 0.5) / count, np.ones(summaries.shape))
        return np.array([self._targets.within(ranges, own) for own in rng.permuted(shares, axis=0)])

    def log_likelihoods(self, points: Floats) -> Floats:
        """Returns each member's log-likelihood of the observed summaries, less a constant."""
        return self._log_densities(points, self._observed)[:, 0]

    def log_densities(self, points: Floats, summaries: Floats, rng: np.random.Generator) -> Floats:
        """Returns the log of the members' summed densities, as (row of summaries, point)."""
        places = self._places(summaries, TESTED_PLACES, rng)
        return np.asarray(np.logaddexp.reduce(self._log_densities(points, places)))

    def _log_densities(self, points: Floats, places: Singles) -> Floats:
        """Returns the mean log density at the places of each row, as (member, row, point)."""
        found = np.empty((len(self._members), places.shape[2], len(points)))
        white = self._linear.white(places).transpose(2, 0, 1)[..., None]
        for first in range(0, len(points), POINTS_AT_ONCE):
            inputs = self._inputs(points[part := slice(first, first + POINTS_AT_ONCE)])
            trend = self._linear.trend(inputs)
            for (layers, shears), logs in zip(self._members, found, strict=True):
                shape = self._mixture.shape(outputs := forward(layers, inputs), shears)
                for own, row in zip(logs, white, strict=True):
                    each = [self._mixture.terms(shape, one - trend).log_density for one in row]
                    own[part] = sum(each) / len(each)
                logs[:, part] -= np.logaddexp(0, -outputs[-1])
        return found
