"""Types what ABC adds to a run's progress, to its checkpoints and to its summary."""

from __future__ import annotations

from typing import NotRequired, TypedDict, cast

from dream_mpi.storage.records import Record, SamplerProgress, Summary


class Asked(TypedDict):
    """Holds the settings that can change an ABC result without a new start."""

    epsilon: float | None
    samples: int | None
    budget: int


class Unmet(TypedDict):
    """Describes a summary statistic that the nearest simulation misses."""

    summary: str
    observed: float
    simulated: float


class AbcFigures(TypedDict):
    """Holds the table `abc` of summary.json. In a checkpoint, the table has only `asked`."""

    asked: Asked
    epsilon: float | None  # the tolerance that the draws meet
    met: bool
    ess: NotRequired[float]
    nearest: NotRequired[list[float]]
    unmet: NotRequired[list[Unmet]]


class WithAbc(TypedDict):
    """Stands for a record or a summary of an ABC run."""

    abc: AbcFigures


class NumberedProgress(SamplerProgress):
    """Adds the counts of a sampler of independent simulations."""

    accepted: int
    simulations: int


class ParticleProgress(NumberedProgress):
    """Adds the present tolerance of rejection or PMC, and the nearest simulations so far."""

    epsilon: float
    nearest: list[float]
    nearest_summaries: list[float]
    observed_summaries: NotRequired[list[float]]  # which older checkpoints lack


def abc_figures(stored: Record | Summary) -> AbcFigures:
    """Returns the table `abc` of an ABC run's record or summary."""
    return cast(WithAbc, stored)["abc"]
