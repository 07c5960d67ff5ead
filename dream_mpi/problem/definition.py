"""A problem, assembled from its settings by rank 0 and sent to each worker once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dream_mpi.config.schema import ModelSettings, Settings
from dream_mpi.problem.layout import Layout, make_layout
from dream_mpi.problem.likelihoods import (
    Likelihood,
    make_likelihood,
    needs_observations,
    read_sigmas,
)
from dream_mpi.problem.observations import Observations, read_observations

if TYPE_CHECKING:
    from dream_mpi.problem.prior import Prior


@dataclass(frozen=True)
class Problem:
    model: ModelSettings
    layout: Layout
    observations: Observations
    likelihood: Likelihood
    priors: dict[str, dict[str, Any]]  # the table of each variable, by its key in the run file
    noise_parameters: frozenset[str]  # labels that the likelihood reads from the point

    def prior(self) -> Prior:
        # Imported here because workers load this module, and SciPy takes a second to import.
        from dream_mpi.problem.marginals import parse_marginals
        from dream_mpi.problem.prior import Prior

        pairs = zip(self.priors.items(), self.layout.variables, strict=True)
        return Prior([m for (key, table), v in pairs for m in parse_marginals(key, table, v.size)])


def define_problem(settings: Settings) -> Problem:
    kind = settings.likelihood.kind
    observations = read_observations(settings.data, needs_observations(settings.likelihood), kind)
    sigmas, inferred = read_sigmas(settings.likelihood, observations.series)
    layout = make_layout(settings.parameters, list(inferred))
    likelihood = make_likelihood(kind, observations.values, sigmas, layout.labels)
    priors = {f"parameters.{name}": table for name, table in settings.parameters.items()}
    noise = frozenset(sigma["parameter"] for sigma in sigmas if isinstance(sigma, dict))
    return Problem(settings.model, layout, observations, likelihood, priors | inferred, noise)
