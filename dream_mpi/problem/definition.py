"""Defines the `Problem`, which rank 0 builds from the settings and sends to each worker once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from dream_mpi.config.schema import ModelSettings, PriorSettings, Settings, Tables
from dream_mpi.errors import SettingError
from dream_mpi.problem.layout import Layout, free_tables, make_layout
from dream_mpi.problem.likelihoods import nuisance
from dream_mpi.problem.likelihoods.base import Density, Likelihood, Logarithm
from dream_mpi.problem.likelihoods.ensemble import Ensemble
from dream_mpi.problem.likelihoods.kinds import KINDS
from dream_mpi.problem.likelihoods.series import Series
from dream_mpi.problem.observations import Observations, read_observations
from dream_mpi.user_code import UserCode

if TYPE_CHECKING:
    from dream_mpi.problem.prior import Prior


@dataclass(frozen=True)
class Problem:
    """Holds what is needed to evaluate a point, and the tables from which the prior is built."""

    model: ModelSettings
    layout: Layout
    observations: Observations
    likelihood: Likelihood
    priors: dict[str, Tables]  # the table of each variable, by its key in the run file
    own_prior: PriorSettings
    noise_parameters: frozenset[str] = frozenset()  # labels that the likelihood reads
    output: str = ""  # the output folder
    whole: frozenset[str] = frozenset()  # labels of the parameters that are whole numbers
    returned: int = 0  # how many leading values of each output the sampler is told
    stored_shape: tuple[int, ...] | None = None  # the shape of the part of an output that is stored
    watches_files: bool = False  # this worker looks for files that other workers write too
    # Makes the `Model` from (problem, code), for a method that calls it in a way of its own.
    adapter: Callable[[Problem, UserCode], object] | None = None

    @property
    def plain_shape(self) -> tuple[int, ...]:
        """Gives the shape of an output without labels, which follows the rows of the data file."""
        labels = self.observations.labels
        return self.likelihood.model_shape if labels.table_rows is None else (labels.table_length,)

    def prior(self, code: UserCode | None = None) -> Prior:
        """Builds the prior. `code` finds the user's own functions."""
        # Imported here because workers load this module, and SciPy takes a second to import.
        from dream_mpi.problem.own_prior import OwnPrior
        from dream_mpi.problem.prior import make_prior

        own = OwnPrior(self.own_prior, self.layout, code or UserCode(), self.model.named)
        return make_prior(self.priors, self.layout, own)


def define_problem(settings: Settings, needs_data: bool = False) -> Problem:
    """Reads the data, and builds the layout and the likelihood that the settings name.

    With `needs_data`, there must be observations even if the likelihood does not use them.
    """
    priors = free_tables(settings.parameters)
    layout = make_layout(settings.parameters)
    likelihood: Likelihood
    if settings.model.builtin == "bma":
        if settings.likelihood != type(settings.likelihood)():
            raise SettingError("likelihood", "bma has its own likelihood. Remove this table.")
        observations = read_observations(settings.data, True, "bma")
        if settings.data and "members" in observations.inputs:  # forecasts of the same quantity
            observations.inputs["members"] *= settings.data.scale
        likelihood = Ensemble(observations, settings.model.options, layout, settings.parameters)
        return Problem(settings.model, layout, observations, likelihood, priors, settings.prior)

    table = settings.likelihood
    kind, columns = nuisance.first_kind(table), nuisance.columns_named(table)
    uses_data = KINDS[kind].term is not None
    is_matched = bool(settings.model.command or settings.model.python)
    needed = needs_data or uses_data
    observations = read_observations(settings.data, needed, kind, columns, is_matched)
    used = observations if uses_data else Observations()
    reader = nuisance.LikelihoodReader(table, used, layout.fixed)
    if observations.labels.gap and any(choice.nuisance.get("phi") for choice in reader.choices):
        observations.warnings.append(observations.labels.gap)  # phi takes a row as one step
        observations.labels = replace(observations.labels, gap=None)
    layout = layout.followed_by(dict.fromkeys(reader.inferred))
    if uses_data:
        likelihood = Series(observations, reader.choices, layout.labels, table.series is None)
    else:
        likelihood = Logarithm() if kind == "log" else Density()
    values = [value for choice in reader.choices for value in choice.nuisance.values()]
    noise = frozenset(v.label for v in values if isinstance(v, nuisance.ParameterReference))
    noise |= reader.fixed_in_use
    priors |= reader.inferred
    return Problem(settings.model, layout, observations, likelihood, priors, settings.prior, noise)
