"""Connects the learned likelihood to the rest of the package."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import ClassVar, TypeVar, cast

import numpy as np
from threadpoolctl import threadpool_limits

from dream_mpi.arrays import Arrays, Floats, Groups, along, text_coordinate
from dream_mpi.config.schema import Settings, Tables
from dream_mpi.engine.stop import Stopped
from dream_mpi.errors import SettingError
from dream_mpi.methods.abc.base import NumberedAbc
from dream_mpi.methods.abc.by_summaries import FIGURES, SummaryAbc
from dream_mpi.methods.abc.reuse import open_table, table_length
from dream_mpi.methods.base import DataUse, Plan, RunContext
from dream_mpi.methods.cost import MAX_MEMORY
from dream_mpi.methods.learned.features import Features
from dream_mpi.methods.learned.likelihood import BETWEEN_ROUNDS, LearnedLikelihood, Observed
from dream_mpi.methods.learned.posterior import Posterior, learn_posterior
from dream_mpi.methods.learned.records import LearnedProgress, LearnedSummary
from dream_mpi.methods.learned.sampler import Rounds
from dream_mpi.methods.learned.settings import (
    FEWEST_ROUNDS,
    FEWEST_SIMULATIONS,
    USUAL_BATCH,
    LearnedSettings,
)
from dream_mpi.methods.learned.verdict import Names, figures_of, verdict
from dream_mpi.models.base import Model
from dream_mpi.problem.definition import Problem
from dream_mpi.problem.prior import Prior
from dream_mpi.randomness import Purpose, generator
from dream_mpi.storage.history import History, WithDraws
from dream_mpi.storage.records import Progress, Record, Summary
from dream_mpi.text import duration, plural
from dream_mpi.user_code import UserCode

T = TypeVar("T")
_DISTANCE_KEYS = {f"abc.{key}" for key in ("epsilon", "distance", "kernel", "scale", "covariance")}
COPIES = 6  # how many copies of all simulations a fit holds at once
TABLE_VALUES = 2**22  # how many values of a reference table are read at a time


class LearnedMethod(SummaryAbc, NumberedAbc):
    """Runs rounds of simulations, and learns the density of the summaries from all of them."""

    keys: LearnedSettings
    figures: ClassVar[tuple[str, ...]] = ("dream_mpi.methods.learned.figures", FIGURES)
    free_keys: ClassVar[set[str]] = {"samples", "budget"}
    default_samples, fewest_samples = 2000, 100
    grows_by = "evaluations"
    how_to_extend = "Raise sampler.budget to continue it. "
    _posterior: Posterior | None = None

    def keys_taken(self, settings: Settings) -> set[str]:
        return (super().keys_taken(settings) | {"abc.table"}) - _DISTANCE_KEYS

    def resolve(self, settings: Settings, earlier: Tables) -> Settings:
        if settings.abc is None:
            raise SettingError(
                "abc", f"is missing. Add an [abc] table for {self.name}; it may be empty."
            )
        for key, given in {
            "model.store": settings.model.store,
            "evidence": settings.evidence,
        }.items():
            if given:
                raise SettingError(key, f"is not for {self.name}. Remove it.")
        if settings.abc.table is not None:
            length = table_length(settings.abc.table, settings.output)
            self.keys = self.keys.with_defaults({"budget": length})
        if self.keys.budget is None:
            raise SettingError(
                "sampler.budget", "is missing. Give the number of simulations, such as 10000."
            )
        return self.with_large_blocks(super().resolve(settings, earlier))

    def resolve_keys(self, dimensions: int, earlier: Tables) -> None:
        """Gives a small budget smaller rounds. A run that is continued keeps its round size."""
        if (budget := self.keys.most_simulations) < FEWEST_SIMULATIONS:
            raise SettingError(
                "sampler.budget", f"must be at least {FEWEST_SIMULATIONS}, not {budget}."
            )
        self.keys = self.keys.replace(samples=self.samples)
        if "batch" not in self.keys.model_fields_set:
            usual = min(USUAL_BATCH, budget // FEWEST_ROUNDS)
            self.keys = self.keys.replace(batch=earlier.get("batch", usual))

    def define_problem(self, settings: Settings, code: UserCode) -> Problem:
        problem = super().define_problem(settings, code)
        own = self.comparison
        shape = own.data_shape if own.summariser.is_identity else ()
        self._features = features = Features(own.labels, shape, problem.layout.dimensions)
        self._observed = Observed(features(own.observed[None])[0], features.is_added)
        return replace(problem, returned=own.count, stored_shape=None)

    def check(self, settings: Settings, problem: Problem, prior: Prior) -> None:
        super().check(settings, problem, prior)
        each = 8 * COPIES * (problem.layout.dimensions + len(self._features.labels))
        if self.keys.most_simulations > (most := MAX_MEMORY // each):
            raise SettingError(
                "sampler.budget",
                f"can be at most {most:,} with these summaries, since rank 0 holds them all in "
                "memory. Lower the budget, or choose fewer summaries with abc.summary.",
            )

    def check_model(self, model: Model) -> None:
        if not model.stochastic:
            raise SettingError(
                "sampler.method",
                f"{self.name} learns the noise of a model, and this one has none. If the data "
                "have measurement errors, add these to the model's output, or replace [abc] by a "
                '[likelihood]. To match the summaries within a tolerance, use "abc-pmc".',
            )

    def open_files(self, plan: Plan, stack: ExitStack) -> None:
        self.reuse = open_table(self.comparison, plan, stack)

    def warnings(self, plan: Plan) -> list[str]:
        return [] if self.reuse is None else self.reuse.warnings

    def describe_size(self) -> str:
        return plural(self.keys.most_simulations, "simulation")

    def points_at_a_time(self) -> int:
        return self.keys.batch

    def rank_advice(self, plan: Plan, ranks: int) -> str:
        setting = f"sampler.batch={(ranks - 1) * (plan.model.block or 1)}"
        return (
            f"the first rounds can use only {plan.useful_ranks:,} of the {ranks:,} ranks. A new "
            f"run would use them all with {setting}."
        )

    def forecast(self, plan: Plan, seconds: float, ranks: int | None) -> Iterator[str]:
        new = max(self.keys.most_simulations - (self.reuse.table.length if self.reuse else 0), 0)
        made = rounds = 0
        while made < new:
            made, rounds = made + self.keys.round_size(made), rounds + 1
        yield (
            f"Cost: {plural(new, 'simulation')} in {plural(rounds, 'round')}, or "
            f"{duration(new * seconds)} on one core. After each round, rank 0 also makes a fit."
        )
        yield f"Ranks: the first rounds can use up to {plan.useful_ranks:,}."

    def check_resume(self, plan: Plan, record: Record) -> None:
        made = cast(LearnedProgress, record)["simulations"]
        if record["evaluations"] and self.keys.most_simulations < made:
            raise SettingError(
                "sampler.budget",
                f"must be at least the {made:,} simulations that the run in {plan.settings.output} "
                "has. Raise it, or start again with --fresh.",
            )

    def make_sampler(self, plan: Plan) -> Rounds:
        table = np.concatenate(list(self._table_rows(plan.problem.layout.dimensions)))
        self._rounds = Rounds(self.keys, plan.prior, self._features, table, plan.seed)
        return self._rounds

    def _table_rows(self, dimensions: int) -> Iterator[Floats]:
        yield np.empty((0, 1 + dimensions + len(self._features.labels)))
        if self.reuse is not None:
            table, step = self.reuse.table, max(TABLE_VALUES // self.comparison.count, 1)
            for first in range(0, length := min(table.length, self.keys.most_simulations), step):
                count = min(step, length - first)
                features = self._features(table.summaries(first, count))
                yield np.column_stack((np.zeros(count), table.points(first, count), features))

    def phases(self, context: RunContext) -> Iterator[None]:
        yield
        while self._rounds.has_room:
            self._rounds.begin_round(_fit(context, self._particles_so_far))
            yield

    def _particles_so_far(self, plan: Plan) -> Floats:
        if not (simulations := self._rounds.simulations()).suffice:
            return simulations.points[:0]
        rng = generator(plan.seed, Purpose.LEARNING, generation=self._rounds.round + 1)
        learned = LearnedLikelihood(plan.prior, simulations, self._observed, BETWEEN_ROUNDS, rng)
        return learned.rough_draws(rng)

    def describe_phase(self, progress: Progress) -> str:
        return "simulating"

    def describe_progress(self, progress: Progress) -> tuple[str, list[str]]:
        made = cast(LearnedProgress, progress)["simulations"]
        return self.describe_phase(progress), [plural(made, "simulation")]

    def headline(self, progress: Progress, phase: str) -> str:
        return f"Round {progress['generation']:,} ({phase})"

    def final_posterior(self, context: RunContext, record: Record) -> History:
        def learn(plan: Plan) -> WithDraws:
            given = self._rounds.simulations(), self._observed, self.samples, plan.seed
            self._posterior = learn_posterior(plan.prior, *given)
            history = WithDraws(context.history)
            if self._posterior is not None:
                history.draws = self._posterior.particles.states[:, None]
            return history

        self._labels = context.plan.problem.layout.labels
        return _fit(context, learn)

    def can_reuse_outputs(self, plan: Plan) -> bool:
        return False  # no draw was ever simulated

    def judge(self, summary: Summary, history: History, record: Record, groups: Groups) -> None:
        self.begin_figures(summary, record)
        summary["rounds"], made = record["generation"], cast(LearnedProgress, record)["simulations"]
        if summary["status"] != "finished":
            summary["verdict"] = "NOT CONVERGED so far. The draws come after the last round."
        elif self._posterior is None:
            summary["verdict"] = (
                f"NOT CONVERGED: too few of the {made:,} simulations succeeded, so nothing can be "
                "learned. Fix the model's failures, narrow the prior, or continue with --set "
                f"sampler.budget={10 * made}"
            )
        else:
            figures = figures_of(self._posterior, self._labels, made)
            names = Names(self._labels, self._features.labels, self._observed.features)
            cast(LearnedSummary, summary)["learned"] = figures
            summary["converged"], summary["verdict"] = verdict(self._posterior, names, figures)

    def complete(self, plan: Plan, summary: Summary, history: History, record: Record) -> Groups:
        groups = self.finish_figures(summary, np.empty(0), is_unnormalised=False)
        rows = self._rounds.rows()
        if len(rows := rows[rows[:, 0] > 0]):  # those of a table are in its own file
            rounds, points, features = np.hsplit(rows, [1, 1 + len(self._labels)])
            own = along("simulation", {"round": rounds[:, 0].astype(np.int64)})
            own |= text_coordinate("parameter", self._labels)
            own |= text_coordinate("summary", self._features.labels)
            own["point"] = ("simulation", "parameter"), points
            groups["training"] = own | {"simulated": (("simulation", "summary"), features)}
        return groups | (self._posterior.groups(self._labels) if self._posterior else {})

    def papers(self, settings: Tables, summary: Summary) -> list[str]:
        return ["papamakarios2019", "bishop1994", "talts2018"]

    def describe_length(self, summary: Summary) -> str:
        return plural(summary["rounds"], "round") if summary["rounds"] else "a reference table"

    def data_use(
        self, settings: Tables, summary: Summary, read: Callable[[str], Arrays]
    ) -> DataUse:
        return DataUse(has_criteria=False)


def _fit(context: RunContext, learn: Callable[[Plan], T]) -> T:
    """Calls `learn` on one thread, so that its rounding never varies. A stop interrupts it."""
    with threadpool_limits(1), np.errstate(all="ignore"):
        found = context.distributed.stop.unless_stopped(learn, context.plan)
    if found is None:
        raise Stopped
    return found
