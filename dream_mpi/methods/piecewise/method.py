"""Connects piecewise ABC to the rest of the package."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, cast

import numpy as np

from dream_mpi.arrays import Arrays, Groups
from dream_mpi.config.schema import AbcSettings, LikelihoodSettings, Settings, Tables
from dream_mpi.config.values import is_whole
from dream_mpi.errors import SettingError
from dream_mpi.methods.abc.base import NumberedAbc, abc_of, with_observed
from dream_mpi.methods.abc.records import Asked, abc_figures
from dream_mpi.methods.base import DataUse, Plan, RunContext
from dream_mpi.methods.piecewise.posterior import PiecewisePosterior, PiecewiseSummary
from dream_mpi.methods.piecewise.refinement import end_pilot_round
from dream_mpi.methods.piecewise.sampler import FactorProgress, Piecewise
from dream_mpi.methods.piecewise.settings import MARKOV_MODELS, PiecewiseSettings
from dream_mpi.methods.piecewise.stepping import adapt_transition
from dream_mpi.methods.piecewise.transitions import Transitions
from dream_mpi.models.base import Outcome
from dream_mpi.problem.definition import Problem
from dream_mpi.problem.layout import free_tables, make_layout
from dream_mpi.problem.observations import read_observations
from dream_mpi.problem.prior import Prior
from dream_mpi.problem.space import CONTINUOUS
from dream_mpi.storage.history import History
from dream_mpi.storage.records import Progress, Record, Summary
from dream_mpi.text import plural
from dream_mpi.user_code import UserCode


class PiecewiseAbc(NumberedAbc):
    """Runs piecewise ABC (White, Kypraios and Preston 2015)."""

    keys: PiecewiseSettings
    figures = ("dream_mpi.methods.piecewise.figures",)
    free_keys: ClassVar[set[str]] = {"samples", "budget", "density", "q"}
    default_samples, fewest_samples = 10_000, 100
    can_predict = False
    grows_by = "evaluations"

    def keys_taken(self, settings: Settings) -> set[str]:
        own = {"abc.row_epsilon", "abc.pilot_epsilon", "abc.noisy"}
        return super().keys_taken(settings) | own

    def resolve(self, settings: Settings, earlier: Tables) -> Settings:
        """Checks the settings. A resumed run keeps its pilot, and so the pilot's tolerance."""
        abc, model = settings.abc or AbcSettings(), settings.model
        unwanted = {
            "likelihood": settings.likelihood.model_dump() != LikelihoodSettings().model_dump(),
            "prediction": settings.prediction is not None,
            "model.store": model.store,
            "model.ranks": model.ranks,
            "model.stochastic": model.stochastic is False,
        }
        for key in (key for key, given in unwanted.items() if given):
            raise SettingError(key, "is not for pw-abc. Remove it.")
        if model.python is None and model.builtin not in MARKOV_MODELS:
            form = f"a Python function f(x, state, dt, rng), or one of {', '.join(MARKOV_MODELS)}"
            raise SettingError("model", f"pw-abc needs {form}.")
        if self.keys.iid and self.keys.order > 1:
            raise SettingError("sampler.order", "has no meaning for independent data. Remove it.")
        first = 1.0 if isinstance(abc.epsilon, list) else abc.epsilon or 0.0
        first = earlier.get("abc", {}).get("pilot_epsilon", first)
        abc = abc.with_defaults({"distance": "euclidean", "pilot_epsilon": first})
        settings = settings.replace(abc=abc, model=model.replace(stochastic=True))
        return self.with_large_blocks(settings)

    def define_problem(self, settings: Settings, code: UserCode) -> Problem:
        data = with_observed(settings).data
        assert data is not None
        is_column = isinstance(data.time, str) or is_whole(data.time)
        columns = {data.time: "data.time"} if is_column else {}
        observations = read_observations(data.replace(time=None), True, self.name, columns)
        self._transitions = Transitions(self.keys, abc_of(settings), observations, data)
        priors = free_tables(settings.parameters)
        parts = make_layout(settings.parameters), observations, self._transitions
        return Problem(settings.model, *parts, priors, settings.prior, adapter=adapt_transition)

    def check(self, settings: Settings, problem: Problem, prior: Prior) -> None:
        super().check(settings, problem, prior)
        for column in np.setdiff1d(range(len(prior.marginals)), prior.space.columns(CONTINUOUS)):
            raise SettingError(
                prior.marginals[column].key,
                "is discrete or on a simplex, and pw-abc needs continuous parameters. Use abc-pmc.",
            )
        if (abc := abc_of(settings)).noisy:
            self._transitions.add_noise(settings.seed or 0)
        own = {"epsilon": self._transitions.epsilon, "row_epsilon": abc.row_epsilon}
        own |= self.keys.model_dump(include={"density", "q", "samples"})
        self.asked = cast(Asked, own | {"budget": self.keys.most_simulations})

    def identity(self, settings: Settings, problem: Problem) -> Tables:
        tables, abc = super().identity(settings, problem), abc_of(settings)
        if not abc.noisy:  # the tolerance may change, unless it has set the size of the noise
            scales = abc.epsilon if isinstance(abc.epsilon, list) else None
            tables["abc"] |= {"row_epsilon": None, "epsilon": scales}
        time = settings.data and settings.data.time
        tables["abc"]["time"] = np.array(time) if isinstance(time, list) else None
        return tables

    def describe_size(self) -> str:
        return f"{plural(len(self._transitions.factors), 'factor')} of {self.samples:,} samples"

    def most_simulations(self) -> int:
        return self.keys.most_simulations * len(self._transitions.factors)

    def measure_trials(self, trials: Sequence[Outcome]) -> tuple[str, list[float]]:
        return "distance in the first factor", [-trial.values[0] for trial in trials]

    def check_resume(self, plan: Plan, record: Record) -> None:
        for key, value, least in (
            ("samples", self.samples, abc_figures(record)["asked"]["samples"] or 0),
            ("budget", self.keys.most_simulations, cast(FactorProgress, record)["furthest_factor"]),
        ):
            if value < least:
                raise SettingError(
                    f"sampler.{key}",
                    f"must be at least {least} for this run. Raise it, or use --fresh.",
                )

    def make_sampler(self, plan: Plan) -> Piecewise:
        epsilon = abc_of(plan.settings).pilot_epsilon or 0.0
        self._sampler = Piecewise(self.keys, self._transitions, plan.prior, epsilon, plan.seed)
        return self._sampler

    def phases(self, context: RunContext) -> Iterator[None]:
        """Yields once per round of the pilot, and then for the factors themselves."""
        while self._sampler.is_pilot:
            yield
            end_pilot_round(self._sampler, context.distributed, context.plan.seed)
        yield

    def describe_phase(self, progress: Progress) -> str:
        return cast(FactorProgress, progress)["phase"]

    def final_posterior(self, context: RunContext, record: Record) -> History:
        return PiecewisePosterior(context, self.keys, self._transitions, self._sampler)

    def papers(self, settings: Tables, summary: Summary) -> list[str]:
        return ["white2015", *["gillespie1977"] * (settings["model"].get("builtin") == "gillespie")]

    def judge(self, summary: Summary, history: History, record: Record, groups: Groups) -> None:
        self.begin_figures(summary, record)
        if isinstance(history, PiecewisePosterior):
            history.judge(cast(PiecewiseSummary, summary))

    def complete(self, plan: Plan, summary: Summary, history: History, record: Record) -> Groups:
        return cast(PiecewisePosterior, history).groups

    def data_use(
        self, settings: Tables, summary: Summary, read: Callable[[str], Arrays]
    ) -> DataUse:
        given = 0 if settings["sampler"]["iid"] else settings["sampler"]["order"]
        use = super().data_use(settings, summary, read)
        return use._replace(has_criteria=True, given_rows=given)
