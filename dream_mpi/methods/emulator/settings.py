"""Defines the keys of [sampler] for the emulator."""

from __future__ import annotations

from pydantic import Field

from dream_mpi.config.schema import SamplerSettings, UntilSettings
from dream_mpi.config.values import Whole

LARGEST_BATCH = 10_000
MOST_OVERLAP = 3  # rounds; each fit lacks that many, and beyond this they are mostly wasted


class EmulatorSettings(SamplerSettings):
    """Holds the size of a round, and the keys that say when the run ends."""

    batch: Whole = Field(default=255, ge=1, le=LARGEST_BATCH)
    budget: Whole | None = Field(default=None, ge=1, le=2**35)
    until: UntilSettings | None = None
    search: Whole | None = Field(default=None, ge=0, le=10**6)
    overlap: Whole = Field(default=0, ge=0, le=MOST_OVERLAP)

    @property
    def ess(self) -> float:
        """Returns the effective sample size at which the run may end."""
        return (self.until or UntilSettings()).ess

    def first_runs(self, dimensions: int) -> int:
        """Returns the number of draws from the prior that come before the first fit."""
        return self.whole_rounds(3 * dimensions + 32)

    def runs_per_fit(self, dimensions: int) -> int:
        """Returns the usual number of runs between two fits, which is one round or a few."""
        return self.whole_rounds(max(2 * dimensions + 8, 32))

    def whole_rounds(self, runs: int) -> int:
        """Rounds a number of model runs up to a multiple of `batch`."""
        return -(-runs // self.batch) * self.batch
