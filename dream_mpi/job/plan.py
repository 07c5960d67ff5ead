"""Everything that can be checked and built before any file is touched or any model run."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from dream_mpi.config.resolve import resolve
from dream_mpi.config.schema import Settings
from dream_mpi.job.identity import identify
from dream_mpi.job.request import Request
from dream_mpi.models.base import Model
from dream_mpi.models.fingerprint import source_digests
from dream_mpi.models.load import loaded_model
from dream_mpi.problem.definition import Problem, define_problem
from dream_mpi.problem.prior import Prior
from dream_mpi.samplers.dream_zs import DreamZS
from dream_mpi.samplers.initial import Initial


@dataclass(frozen=True)
class Plan:
    settings: Settings  # resolved
    problem: Problem
    prior: Prior
    initial: Initial
    model: Model
    identity: dict[str, Any]

    @property
    def seed(self) -> int:
        assert self.settings.seed is not None
        return self.settings.seed

    @property
    def useful_ranks(self) -> int:
        """Rank 0, and a worker for each batch that can be outstanding at one time."""
        sampler = self.settings.sampler
        return 1 - (-sampler.chains * (sampler.tries or 1) // (self.model.block or 1))

    def sampler(self) -> DreamZS:
        in_step = self.model.block is not None
        return DreamZS(self.settings.sampler, self.prior, self.initial, self.seed, in_step)


@contextmanager
def planned(
    request: Request, settings: Settings, earlier: dict[str, Any] | None = None
) -> Iterator[Plan]:
    """The model stays loaded until the block ends. `earlier` is a checkpoint's settings."""
    problem = define_problem(settings)
    settings = resolve(settings, problem.layout.dimensions, earlier)
    prior = problem.prior()
    initial = Initial(settings.sampler.initial, prior, problem.layout, settings.sampler.chains)
    with loaded_model(problem, request.live) as model:
        sources = source_digests(settings.model.python, request.live)
        identity = identify(settings, problem, model, sources)
        yield Plan(settings, problem, prior, initial, model, identity)
