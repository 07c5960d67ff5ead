"""Defines the keys of [sampler] for sequential Monte Carlo."""

from __future__ import annotations

from pydantic import Field

from dream_mpi.config.schema import ParticleSettings
from dream_mpi.config.values import Whole
from dream_mpi.methods.mcmc.settings import MoveSettings


class SmcSettings(MoveSettings, ParticleSettings):
    """Holds the keys that set the length of each stage, besides those of the moves."""

    ess_share: float = Field(default=0.5, gt=0, lt=1)
    correlation: float = Field(default=0.1, gt=0, lt=1)
    max_moves: Whole = Field(default=200, ge=2)
    early_moves: Whole | None = Field(default=None, ge=0)
