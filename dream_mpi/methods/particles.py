"""Holds what is shared by the methods that keep a fixed number of particles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from dream_mpi.arrays import Floats, Groups, along
from dream_mpi.config.schema import ParticleSettings, Settings, Tables
from dream_mpi.errors import SettingError
from dream_mpi.methods.base import Method, Plan
from dream_mpi.methods.cost import check_memory
from dream_mpi.problem.definition import Problem
from dream_mpi.problem.prior import Prior
from dream_mpi.text import plural


class ParticleMethod(Method):
    """Serves as the base class of the methods whose size is `sampler.samples`."""

    keys: ParticleSettings
    default_samples: ClassVar[int] = 1000
    fewest_samples: ClassVar[int] = 1

    @property
    def samples(self) -> int:
        return self.keys.samples or self.default_samples

    def resolve_keys(self, dimensions: int, earlier: Tables) -> None:
        self.keys = self.keys.replace(samples=self.samples)
        if self.samples < self.fewest_samples:
            raise SettingError(
                "sampler.samples", f"must be at least {self.fewest_samples}, not {self.samples}."
            )
        if self.keys.budget and self.keys.budget < self.samples:
            raise SettingError(
                "sampler.budget",
                f"is below sampler.samples, {self.samples:,}. Raise it, or use fewer samples.",
            )
        check_memory("sampler.samples", 12 * self.samples, dimensions)

    def check(self, settings: Settings, problem: Problem, prior: Prior) -> None:
        prior.require_draws(self.name)
        if problem.likelihood.floor is not None and self.has_likelihood:
            raise SettingError(
                "sampler.method",
                f"{self.name} does not work with limits of acceptability. Use a method with "
                'chains, such as "dream-mix".',
            )

    def describe_size(self) -> str:
        return plural(self.samples, "particle")

    def points_at_a_time(self) -> int:
        return self.samples

    def rank_advice(self, plan: Plan, ranks: int) -> str:
        keys = f"sampler.samples={(ranks - 1) * (plan.model.block or 1)}"
        return f"{super().rank_advice(plan, ranks)} A new run would use all ranks with {keys}."


def stage_group(rows: Floats, names: Sequence[str]) -> Groups:
    """Makes the group `sampler` from a stream with a row per stage, if that has any rows."""
    if not len(rows):
        return {}
    columns = {"stage": np.arange(1, len(rows) + 1), **dict(zip(names, rows.T, strict=True))}
    return {"sampler": along("stage", columns)}
