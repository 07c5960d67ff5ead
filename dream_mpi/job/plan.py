"""Everything that can be checked and built before any file is touched or any model run."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from dream_mpi.config.resolve import resolve
from dream_mpi.config.schema import Settings
from dream_mpi.errors import SettingError
from dream_mpi.job.identity import identify
from dream_mpi.job.request import Request
from dream_mpi.models.base import Model
from dream_mpi.models.fingerprint import source_digests
from dream_mpi.models.load import loaded_model
from dream_mpi.problem.definition import Problem, define_problem
from dream_mpi.problem.prior import Prior
from dream_mpi.samplers.dream_zs import DreamZS
from dream_mpi.samplers.initial import Initial
from dream_mpi.samplers.smc import SMC
from dream_mpi.storage.collective import has_mpio
from dream_mpi.text import plural

QUICK_MODEL_SECONDS = 0.1  # workers with a slower model would keep a meeting waiting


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
        points = sampler.samples or sampler.chains * (sampler.tries or 1)
        return 1 + math.ceil(points / (self.model.block or 1))

    def advice_for(self, ranks: int) -> str:
        """For a job with more ranks than are fully used."""
        sampler, points = self.settings.sampler, (ranks - 1) * (self.model.block or 1)
        fate = "can only look ahead, which gains less" if self.looks_ahead else "will be idle"
        chains, tries = math.ceil(points / (sampler.tries or 1)), math.ceil(points / sampler.chains)
        cure = f"sampler.chains={chains}, or with sampler.method=mt-dream-zs sampler.tries={tries}"
        return (
            f"these settings can fully use {self.useful_ranks} ranks, so "
            f"{ranks - self.useful_ranks} of the {ranks} {fate}. A new run would use all with "
            f"{f'sampler.samples={points}' if sampler.samples else cure}."
        )

    @property
    def workers_write(self) -> bool:
        """Whether segments may be written through mpio, which takes a colon for a prefix."""
        wanted = self.settings.checkpoint.parallel is not False
        return wanted and has_mpio() and ":" not in self.settings.output

    @property
    def hold_below(self) -> float:
        """The cost of a point up to which a worker keeps its output, to write it itself."""
        if not self.workers_write or self.model.block is not None:
            return 0.0  # a block's output could not be recomputed if it were lost
        return math.inf if self.settings.checkpoint.parallel is True else QUICK_MODEL_SECONDS

    @property
    def looks_ahead(self) -> bool:
        sampler = self.settings.sampler
        return sampler.lookahead and sampler.samples is None and self.model.block is None

    def describe(self) -> str:
        sampler = self.settings.sampler
        if sampler.samples is not None:
            budget = plural(sampler.samples, "particle")
        else:
            generations = plural(sampler.generations, "generation")
            budget = (
                f"{plural(sampler.chains, 'chain')}, {generations} ({sampler.warmup:,} of warm-up)"
            )
        return f"{sampler.method}, {plural(self.problem.layout.dimensions, 'parameter')}, {budget}"

    def sampler(self) -> DreamZS | SMC:
        kind = SMC if self.settings.sampler.method == "smc" else DreamZS
        in_step = self.model.block is not None
        return kind(self.settings.sampler, self.prior, self.initial, self.seed, in_step)


@contextmanager
def planned(
    request: Request, settings: Settings, earlier: dict[str, Any] | None = None
) -> Iterator[Plan]:
    """The model stays loaded until the block ends. `earlier` is a checkpoint's settings."""
    if settings.checkpoint.parallel is True and not has_mpio():
        raise SettingError(
            "checkpoint.parallel",
            'is true, but this h5py has no mpio driver. Set it to "auto", or build h5py against '
            "parallel HDF5, as jobscripts/setup_site.sh does.",
        )
    problem = define_problem(settings)
    settings = resolve(settings, problem.layout.dimensions, earlier)
    prior = problem.prior()
    start = settings.sampler.initial
    if settings.sampler.method == "smc":
        start = "prior"
        for marginal in (marginal for marginal in prior.marginals if marginal.family is None):
            raise SettingError(
                marginal.key, "is improper, and smc starts from the prior. Give bounds or a prior."
            )
    initial = Initial(start, prior, problem.layout, settings.sampler.chains)
    with loaded_model(problem, request.live) as model:
        sources = source_digests(settings.model.python, request.live)
        identity = identify(settings, problem, model, sources)
        yield Plan(settings, problem, prior, initial, model, identity)
