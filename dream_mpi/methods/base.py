"""Defines the `Method` protocol, through which the rest of the package uses any sampling method.

A method must supply `make_sampler`, `points_at_a_time`, `describe_size` and `judge`. All other
hooks have defaults. They are grouped by the part of a run that calls them.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from dream_mpi.arrays import Arrays, Floats, Groups
from dream_mpi.config.schema import (
    EvidenceSettings,
    PredictionSettings,
    SamplerSettings,
    Settings,
    Tables,
)
from dream_mpi.engine.batch import Stage, StagePoints
from dream_mpi.engine.mpi.distributed import DistributedObjects
from dream_mpi.engine.mpi.pool import WorkerPool
from dream_mpi.engine.sampler import AskTellSampler, NumberedSampler, Requests
from dream_mpi.errors import SettingError
from dream_mpi.methods.monitor import Monitor
from dream_mpi.models.base import Model, Outcome
from dream_mpi.problem.definition import Problem, define_problem
from dream_mpi.problem.derived import DerivedQuantities
from dream_mpi.problem.prediction import Prediction, SpacedDraws, predict
from dream_mpi.problem.prior import Prior
from dream_mpi.randomness import Purpose, generator
from dream_mpi.stats.mixtures.packed import Proposal
from dream_mpi.storage.history import History
from dream_mpi.storage.identity import as_json
from dream_mpi.storage.records import Identity, Progress, Record, Summary
from dream_mpi.text import plural
from dream_mpi.user_code import UserCode


@dataclass(frozen=True)
class Plan:
    """Holds all that can be checked and built before a file is touched or the model is run."""

    settings: Settings  # with every default filled in
    method: Method
    problem: Problem
    prior: Prior
    model: Model
    identity: Identity
    ignored: list[str]  # a warning for each key that belongs to another method
    derived: DerivedQuantities

    @property
    def seed(self) -> int:
        assert self.settings.seed is not None
        return self.settings.seed

    @property
    def useful_ranks(self) -> int:
        """Counts rank 0, and a worker or team for each batch that can be out at one time."""
        if self.method.stand_in is not None:
            return 1
        return 1 + math.ceil(self.method.points_at_a_time() / (self.model.block or 1))

    @property
    def team_size(self) -> int:
        return self.settings.model.ranks or 1

    def ranks_for(self, workers: int) -> int:
        """Counts the ranks of a job that has so many workers, or teams of them."""
        return 1 + workers * self.team_size

    @property
    def evidence(self) -> EvidenceSettings | None:
        """Returns the settings of the evidence stage, if the run has one."""
        return self.settings.evidence if self.method.has_evidence_stage else None

    @property
    def prediction(self) -> PredictionSettings | None:
        """Returns the prediction's settings. One is made by default where it costs nothing."""
        asked, model, method = self.settings.prediction, self.settings.model, self.method
        is_free = (model.store or model.builtin) and method.can_predict and not method.stand_in
        if asked is None and self.problem.observations.count and is_free:
            asked = PredictionSettings()
        return asked if asked and asked.draws else None

    @property
    def prediction_inputs(self) -> Tables | None:
        """Returns what a prediction depends on besides the draws, as the summary records it."""
        if self.prediction is None:
            return None
        return self.prediction.model_dump() | {"data": as_json(self.problem.observations.record)}

    def describe(self) -> str:
        """Names the method and the size of the run."""
        parameters = plural(self.problem.layout.dimensions, "parameter")
        return f"{self.method.name}, {parameters}, {self.method.describe_size()}"


class RunContext(NamedTuple):
    """Holds what a method may use during a run."""

    plan: Plan
    history: History  # the streams, as far as they are saved
    evaluate: Callable[[Stage, Floats], StagePoints]  # runs the model at points, outside sampling
    pool: WorkerPool | None  # None without MPI
    distributed: DistributedObjects


class DataUse(NamedTuple):
    """Says how a run used the data, which decides what it can be compared with."""

    has_criteria: bool = True  # whether its log-likelihoods suit AIC and the like
    given_rows: int = 0  # the leading rows on which its likelihood is conditional
    approximation: str | None = None  # equal for runs that approximate the likelihood alike
    is_summarised: bool = False


class Method(ABC):
    """Holds all that differs between sampling methods. An instance serves one run.

    It is also made for a saved run, without a `Plan`. So a hook that is given no plan or context
    may rely only on `keys` and on its arguments.
    """

    figures: ClassVar[tuple[str, ...]] = ()  # modules whose PLOTS join the report
    has_likelihood: ClassVar[bool] = True  # False where simulations are compared with the data
    has_evidence_stage: ClassVar[bool] = True  # False where [evidence] needs no further work
    can_predict: ClassVar[bool] = True
    free_keys: ClassVar[set[str]] = set()  # of [sampler]; they may change on a resume
    grows_by: ClassVar[str] = "generations"  # the count in the summary that names a kept result
    monitor: ClassVar[type[Monitor]] = Monitor
    how_to_extend: ClassVar[str] = ""  # a sentence for a run that is already finished
    working_ahead: ClassVar[str] = "Working ahead"  # what made the model runs that were not used
    stand_in: Model | None = None  # replaces the model during sampling, and runs on rank 0

    def __init__(self, keys: SamplerSettings) -> None:
        self.keys, self.name = keys, keys.method

    # Planning

    def keys_taken(self, settings: Settings) -> set[str]:
        """Returns the dotted keys that this method reads, of those that not all methods read."""
        return {f"sampler.{key}" for key in type(self.keys).model_fields}

    def resolve(self, settings: Settings, earlier: Tables) -> Settings:
        """Checks and completes the tables other than [sampler]. `earlier` is a checkpoint's."""
        if settings.abc is not None:
            raise SettingError(
                "abc", f"is not for {self.name}. Remove it, or set sampler.method to an ABC method."
            )
        return settings

    def define_problem(self, settings: Settings, code: UserCode) -> Problem:
        """Builds the problem, which is sent to every worker."""
        problem = define_problem(settings)
        return replace(
            problem, stored_shape=problem.likelihood.shape if settings.model.store else None
        )

    def resolve_keys(self, dimensions: int, earlier: Tables) -> None:
        """Checks and completes `keys`. `earlier` is the [sampler] table of a checkpoint."""
        self.keys = self.keys.filled(dimensions, earlier)

    def resolve_search(
        self, settings: Settings, problem: Problem, prior: Prior, earlier: Tables
    ) -> None:
        """Completes those of `keys` whose defaults depend on the problem and its prior."""

    def check(self, settings: Settings, problem: Problem, prior: Prior) -> None:
        """Raises `SettingError` if the method cannot take this problem."""

    def check_model(self, model: Model) -> None:
        """Raises `SettingError` if the method cannot take the model, now that it is loaded."""

    def user_functions(self, settings: Settings) -> Iterator[tuple[str, str]]:
        """Yields the key and the reference of each user function that the method calls."""
        yield from ()

    def identity(self, settings: Settings, problem: Problem) -> Tables:
        """Returns, by table, those of its settings that may not change on a resume."""
        return {"sampler": self.keys.model_dump(exclude=self.free_keys)}

    def open_files(self, plan: Plan, stack: ExitStack) -> None:
        """Opens the files that the method reads during the run. The stack closes them."""

    def warnings(self, plan: Plan) -> list[str]:
        """Returns the warnings that bear on the result, and so go into the summary."""
        return []

    @abstractmethod
    def describe_size(self) -> str:
        """Says how large the run will be, as in "2,000 particles"."""

    # Ranks, and the command `check`

    @abstractmethod
    def points_at_a_time(self) -> int:
        """Returns the most points that can be with the workers at once, without look-ahead."""

    def looks_ahead(self, plan: Plan) -> bool:
        """Says whether spare ranks may run guesses. If so, the sampler must be `Speculative`."""
        return False

    def rank_advice(self, plan: Plan, ranks: int) -> str:
        """Returns a warning for a job with more ranks than the run can fully use."""
        rest = "can only look ahead, which helps less" if self.looks_ahead(plan) else "will be idle"
        return (
            f"these settings can fully use {plan.useful_ranks} ranks, so "
            f"{ranks - plan.useful_ranks} of the {ranks} {rest}."
        )

    @property
    def expects_nans(self) -> bool:
        """Says whether most simulations may be NaN although the model is sound."""
        return False

    def trial_points(self, plan: Plan, count: int) -> Requests:
        """Returns up to `count` points for `check` to try, ideally those that a run begins with."""
        points = plan.prior.draw(generator(plan.seed, Purpose.START), count)
        return Requests(np.arange(count), points)

    def measure_trials(self, trials: Sequence[Outcome]) -> tuple[str, list[float]]:
        """Returns the name and the values of what `check` reports of the trials that worked."""
        return "log-likelihood", [trial.values[0] for trial in trials]

    def forecast(self, plan: Plan, seconds: float, ranks: int | None) -> Iterator[str]:
        """Yields what `check` says of the cost, for a model that takes so many seconds."""
        yield from ()

    # Resuming

    def check_resume(self, plan: Plan, record: Record) -> None:
        """Raises `SettingError` if a free key has changed in a way that cannot be followed."""

    def needs_no_more(self, record: Record, summary: Summary) -> bool:
        """Says whether the present settings would have given this finished result too."""
        return True

    # Sampling

    @abstractmethod
    def make_sampler(self, plan: Plan) -> AskTellSampler | NumberedSampler:
        """Builds the sampler in its first state."""

    def prepare(self, context: RunContext) -> int:
        """Does what must precede sampling, and returns the number of model runs that it took."""
        return 0

    def phases(self, context: RunContext) -> Iterator[None]:
        """Yields each time that the sampler should run until it is done, and then be saved."""
        yield

    def state(self) -> Arrays:
        """Returns what a checkpoint must hold of the method itself, apart from its sampler."""
        return {}

    def restore(self, state: Arrays) -> None:
        """Takes the method's own arrays back from the whole state of a checkpoint."""

    def record_fields(self) -> Mapping[str, object]:
        """Returns the keys that the method adds to each checkpoint's record."""
        return {"abc": None}  # which `status --json` shows for every run

    def is_near_draws(self, progress: Progress) -> bool:
        """Says whether the live states are likely to become draws, and so worth storing."""
        return progress.get("share") == 1

    def describe_progress(self, progress: Progress) -> tuple[str, list[str]]:
        """Returns the name of the present phase, and the details for the progress line."""
        return "sampling", [plural(progress["evaluations"], "evaluation")]

    def headline(self, progress: Progress, phase: str) -> str:
        """Returns the beginning of the progress line."""
        return f"Stage {progress['generation']} ({phase})"

    def position(self, progress: Progress) -> str:
        """Says in two words where a run is, as in "stage 3"."""
        return f"stage {progress['generation']:,}"

    # Results

    def posterior(self, history: History, record: Record) -> History:
        """Returns a saved history in which the stream "draws" has the posterior, and no more."""
        return history

    def final_posterior(self, context: RunContext, record: Record) -> History:
        """Works like `posterior` when sampling is complete, and may use the ranks."""
        return self.posterior(context.history, record)

    def weighted_ess(self, posterior: History) -> float | None:
        """Returns the effective sample size, if the draws were resampled by known weights."""
        return None

    def is_slow_to_summarise(self, history: History) -> bool:
        """Says whether streams other than the draws are too long to summarise while stopping."""
        return False

    def predict(self, plan: Plan, draws: SpacedDraws, outputs: Floats, level: float) -> Prediction:
        """Makes the prediction from the model's output at some of the draws."""
        return predict(plan.problem, draws, outputs, level, plan.seed)

    def known_modes(self, history: History) -> Proposal | None:
        """Returns the modes that the run has fitted, if it has, for the evidence to draw from."""
        return None

    def log_kernel_mass(self) -> float:
        """Returns the log of the constant that the evidence must be divided by, if there is one."""
        return 0.0

    def can_reuse_outputs(self, plan: Plan) -> bool:
        """Says whether the stored output of a draw may serve for the prediction."""
        return not plan.model.stochastic  # stored noise was chosen for fitting the data

    def diagnostics(self, history: History, record: Record) -> Groups:
        """Returns the groups of result.nc that say how the sampler fared, finished or not."""
        return {}

    @abstractmethod
    def judge(self, summary: Summary, history: History, record: Record, groups: Groups) -> None:
        """Adds the verdict and the method's figures to a summary. `groups` are its diagnostics."""

    def complete(self, plan: Plan, summary: Summary, history: History, record: Record) -> Groups:
        """Completes the summary of a finished run, and returns further groups for result.nc."""
        return {}

    def final_keys(self, record: Record) -> Tables:
        """Returns the [sampler] table with which a new run would repeat this finished one."""
        return dict(record["settings"]["sampler"])

    def papers(self, settings: Tables, summary: Summary) -> list[str]:
        """Returns the keys in references/papers.toml of the papers to cite for a run's method."""
        return []

    def describe_length(self, summary: Summary) -> str:
        """Says how long a summarised run was, as in "12 stages"."""
        return plural(summary["generations"], "stage")

    def data_use(
        self, settings: Tables, summary: Summary, read: Callable[[str], Arrays]
    ) -> DataUse:
        """Describes a finished run for a comparison. `read` gives a group of its result.nc."""
        return DataUse()
