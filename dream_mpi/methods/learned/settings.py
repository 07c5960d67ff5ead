"""Defines the keys of [sampler] for the learned likelihood."""

from __future__ import annotations

from pydantic import Field

from dream_mpi.config.schema import ParticleSettings
from dream_mpi.config.values import Whole
from dream_mpi.methods.emulator.settings import LARGEST_BATCH

USUAL_BATCH, FEWEST_ROUNDS = 1000, 4
FEWEST_SIMULATIONS = 400  # below which there are too few to learn from and to check with


class LearnedSettings(ParticleSettings):
    """Adds the size of the first rounds."""

    batch: Whole = Field(default=USUAL_BATCH, ge=1, le=LARGEST_BATCH)

    def round_size(self, made: int) -> int:
        """Returns the size of the round after `made` simulations, whatever the budget.

        Rounds grow by about half, so that all the fits together cost a few times the last one.
        """
        return self.batch * max(made // (2 * self.batch), 1)
