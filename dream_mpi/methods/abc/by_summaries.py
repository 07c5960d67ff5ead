"""Defines the base of the ABC methods that compare summary statistics of the whole data set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, cast

import numpy as np

from dream_mpi.arrays import Arrays, Floats, Groups, along, group, text_coordinate, ungroup
from dream_mpi.config.schema import ParticleSettings, Settings, Tables
from dream_mpi.errors import SettingError
from dream_mpi.methods.abc.base import AbcMethod, NumberedAbc, abc_of, with_observed
from dream_mpi.methods.abc.fit import describe_unmet, predict_abc, unmet_summaries
from dream_mpi.methods.abc.likelihood.comparison import Comparison, Scaling, set_scaling
from dream_mpi.methods.abc.likelihood.summariser import Summariser
from dream_mpi.methods.abc.pilot import run_pilot
from dream_mpi.methods.abc.records import Asked, abc_figures
from dream_mpi.methods.abc.reuse import Reuse
from dream_mpi.methods.abc.settings import resolve_abc
from dream_mpi.methods.base import Plan, RunContext
from dream_mpi.methods.particles import ParticleMethod
from dream_mpi.models.base import Outcome
from dream_mpi.problem.definition import Problem, define_problem
from dream_mpi.problem.likelihoods.base import Logarithm
from dream_mpi.problem.likelihoods.series import Series
from dream_mpi.problem.prediction import Prediction, SpacedDraws
from dream_mpi.problem.prior import Prior
from dream_mpi.storage.records import Summary
from dream_mpi.user_code import UserCode

FIGURES = "dream_mpi.methods.abc.figures"
_KEYS = ("summary", "levels", "lags", "covariance", "scale", "kernel")
MOST_RETURNED = 64  # summaries per simulation; more would overload rank 0


class SummaryAbc(AbcMethod):
    """Replaces the likelihood by a `Comparison`, which a pilot run may have to scale."""

    figures: ClassVar[tuple[str, ...]] = (FIGURES, "dream_mpi.methods.smc.figures")
    comparison: Comparison
    reuse: Reuse | None = None
    _scaling: Scaling | None = None

    def keys_taken(self, settings: Settings) -> set[str]:
        return super().keys_taken(settings) | {f"abc.{key}" for key in _KEYS}

    def resolve(self, settings: Settings, earlier: Tables) -> Settings:
        return resolve_abc(settings, self.name)

    def define_problem(self, settings: Settings, code: UserCode) -> Problem:
        problem, abc = define_problem(with_observed(settings), needs_data=True), abc_of(settings)
        observations, is_numbered = problem.observations, isinstance(self, NumberedAbc)
        assert observations.values is not None
        on_data = None if isinstance(problem.likelihood, Logarithm) else problem.likelihood
        is_diagnostic = isinstance(on_data, Series) and not isinstance(self, ParticleMethod)
        if on_data is not None and not is_diagnostic:
            raise SettingError(
                "likelihood",
                "together with [abc] is for diagnostic Bayes, which needs a method with chains and "
                'a kind such as "gaussian". Remove [likelihood], or set sampler.method = '
                '"dream-abc".',
            )
        summariser = Summariser(abc, observations, code)
        comparison = Comparison(abc, summariser, observations.values.shape, is_numbered, on_data)
        comparison.bind(code)
        self.comparison, count = comparison, comparison.count
        returned = count if is_numbered and (count <= MOST_RETURNED or abc.adjust) else 0
        kept: tuple[int, ...] | None = (count,) if abc.keep_table or not is_numbered else None
        kept = comparison.shape if settings.model.store else kept
        return replace(problem, likelihood=comparison, returned=returned, stored_shape=kept)

    def check(self, settings: Settings, problem: Problem, prior: Prior) -> None:
        super().check(settings, problem, prior)
        if self.comparison.needs_pilot:
            prior.require_draws("the pilot run that scales the summaries")
        size = self.keys if isinstance(self.keys, ParticleSettings) else ParticleSettings()
        own = {"epsilon": self.comparison.epsilon, "adjust": self.comparison.settings.adjust}
        self.asked = cast(Asked, own | {"samples": size.samples, "budget": size.most_simulations})

    def measure_trials(self, trials: Sequence[Outcome]) -> tuple[str, list[float]]:
        outputs = np.vstack([trial.outputs for trial in trials if trial.outputs is not None])
        name = "distance before scaling" if self.comparison.needs_pilot else "distance"
        return name, self.comparison.distances(outputs).tolist()

    def prepare(self, context: RunContext) -> int:
        """Makes the pilot run, unless a checkpoint has its scaling, and tells the workers."""
        if not self.comparison.needs_pilot:
            return 0
        evaluations = 0
        if self._scaling is None:
            self._scaling, evaluations = run_pilot(context, self.comparison, self.reuse)
        self.comparison.scaling = self._scaling
        if context.pool is not None:
            context.pool.call_all(set_scaling, self._scaling)
        return evaluations

    def state(self) -> Arrays:
        arrays = self._scaling._asdict() if self._scaling else {}
        return group("scaling", {name: a for name, a in arrays.items() if a is not None})

    def restore(self, state: Arrays) -> None:
        if arrays := ungroup("scaling", state):
            self._scaling = Scaling(**arrays)

    def can_reuse_outputs(self, plan: Plan) -> bool:
        return super().can_reuse_outputs(plan) and not self.comparison.settings.adjust

    def predict(self, plan: Plan, draws: SpacedDraws, outputs: Floats, level: float) -> Prediction:
        return predict_abc(plan.problem, self.comparison, draws, outputs, level, plan.seed)

    def finish_figures(self, summary: Summary, nearest: Floats, is_unnormalised: bool) -> Groups:
        """Completes the table `abc` of a summary, and returns the group `abc` of result.nc.

        It normalises the evidence if `is_unnormalised` says that the kernel had a peak of 1. If the
        tolerance was not met, it names those of the `nearest` simulation's summaries that miss.
        """
        comparison, own = self.comparison, abc_figures(summary)
        if comparison.caveat:
            summary.pop("evidence", None)
        elif "evidence" in summary and is_unnormalised:
            summary["evidence"]["log_z"] -= comparison.log_mass(own["epsilon"])
        if not own["met"] and len(nearest) and not np.isnan(nearest).any():
            own["unmet"] = unmet_summaries(comparison, nearest)
            summary["verdict"] += describe_unmet(own["unmet"])
        columns = {"observed": comparison.observed, "scale": comparison.scaling.scales}
        return {"abc": text_coordinate("summary", comparison.labels) | along("summary", columns)}
