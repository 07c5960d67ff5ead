"""Defines the keys of [sampler] for Markov chains, and for the moves that `smc` shares."""

from __future__ import annotations

from typing import Any, Literal, Self

from pydantic import Field

from dream_mpi.config.schema import SamplerSettings, Settings, Tables, UntilSettings
from dream_mpi.config.values import Numbers, Whole
from dream_mpi.errors import SettingError

DEFAULT_CAP = 1_000_000  # generations, under `until`


class MoveSettings(SamplerSettings):
    """Holds the keys that shape a single move, and the size of the search that finds its modes."""

    pairs: Whole = Field(default=3, ge=1, le=16)
    crossovers: Whole = Field(default=3, ge=1, le=100)
    snooker: float = Field(default=0.1, ge=0, le=1)
    unit_jump: float = Field(default=0.2, ge=0, le=1)
    jump_scale: float = Field(default=1.0, gt=0)
    jitter: float = Field(default=0.1, ge=0, le=1)
    noise: float = Field(default=1e-12, ge=0)
    bounds: Literal["reject", "fold", "reflect", "bound"] = "reject"
    random_swap: float = Field(default=0.1, gt=0, le=1)
    search: Whole | None = Field(default=None, ge=0, le=10**6)
    start_budget: Whole = Field(default=10**6, ge=0, le=10**10)

    def warnings(self) -> list[str]:
        """Returns a warning if the moves do not keep the posterior exactly."""
        if self.bounds in ("reject", "fold"):
            return []
        return [
            f'sampler.bounds = "{self.bounds}" distorts a posterior that comes near its '
            'bounds. "reject" and "fold" are exact.'
        ]

    def check_evidence(self, settings: Settings) -> None:
        """Refuses [evidence] after moves that do not keep the posterior exactly."""
        if settings.evidence is not None and self.warnings():
            raise SettingError(
                "sampler.bounds", 'distorts the draws that the evidence needs. Use "reject".'
            )


class McmcSettings(MoveSettings):
    """Holds the keys of all methods with chains."""

    chains: Whole = Field(default=8, ge=1, le=100_000)
    generations: Whole = Field(default=5000, ge=1, le=10**9)
    warmup: Whole | None = Field(default=None, ge=0)
    thin: Whole = Field(default=1, ge=1)
    until: UntilSettings | None = None
    initial: Any = "latin"
    tries: Whole | None = Field(default=None, ge=1, le=1000)
    lookahead: bool = True
    lag: Whole = Field(default=10, ge=1, le=10_000)
    adapt_crossover: bool = True
    outlier: Literal["none", "iqr", "grubbs", "peirce", "chauvenet"] = "none"
    proposal_sd: Numbers | None = None
    archive: Literal["frozen", "growing"] = "frozen"
    archive_start: Whole | None = Field(default=None, ge=3, le=10**7)
    archive_jumps: float = Field(default=0.5, ge=0, le=1)
    archive_every: Whole = Field(default=10, ge=1, le=10_000)

    def filled(self, dimensions: int, earlier: Tables) -> Self:
        """Fills in the defaults. A resumed run keeps its warm-up unless that is given anew."""
        defaults = {
            "tries": 1,
            "warmup": earlier.get("warmup", self.generations // 2),
            "archive_start": max(10 * dimensions, 10 * self.pairs, self.chains),
        }
        return self.with_defaults(defaults | ({"generations": DEFAULT_CAP} if self.until else {}))
