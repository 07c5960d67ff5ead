"""Types what the learned likelihood adds to a run's progress and to its summary."""

from __future__ import annotations

from typing import NotRequired, TypedDict

from dream_mpi.storage.records import SamplerProgress, Summary


class LearnedProgress(SamplerProgress):
    """Adds the number of simulations, with those of a reference table."""

    simulations: int


class LearnedFigures(TypedDict):
    """Holds the key `learned` of summary.json."""

    simulations: int
    summaries: int  # the number of summaries whose density was learned
    held_out: int  # the simulations that coverage was tested on
    coverage: dict[str, float]  # of 90% intervals, by parameter
    neighbours: float  # the effective number of other simulations in a held-out one's posterior
    disagreement: dict[str, float]  # the largest gap between one fit's distribution and the mean
    p_value: float  # of the observed summaries among the simulated ones


class LearnedSummary(Summary):
    """Is the summary of a run of the learned likelihood."""

    learned: NotRequired[LearnedFigures]
