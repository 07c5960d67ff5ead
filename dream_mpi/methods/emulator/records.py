"""Types what the emulator adds to a run's streams, its progress and its summary."""

from __future__ import annotations

from typing import NamedTuple, NotRequired, TypedDict

from dream_mpi.storage.records import Progress, SamplerProgress, Summary


class FitRow(NamedTuple):
    """Is a row of the stream "fits". It describes what was known when some runs were planned."""

    first_ticket: float  # of those runs
    known: float  # the number of runs that the fit learned from
    best_log_likelihood: float
    temperature: float  # the leading basin's power
    emulator_error: float  # the leading basin's, in log-likelihood
    basins: float  # those that were alive
    ess: float
    pareto_k: float


class EmulatorProgress(SamplerProgress):
    """Adds the state of the weights and of the search, as of the last fit."""

    known: int  # the runs that the last fit learned from
    released: int  # the runs that have been asked for
    circles: NotRequired[list[list[float]]]  # the columns, seams and periods among the positions
    first_valid: int  # the first ticket whose weight may be used
    doubts: int  # the flags of `Doubt`
    searched: int  # draws from the prior
    search_left: int
    temperature: float
    ess: float
    basins: list[float]  # the share of the weight in each basin that has some
    climbing: int  # the number of basins that have not settled
    exact_from: int | None  # the first ticket of exact moves, once they have begun


class EmulatorFigures(TypedDict):
    """Holds the key `emulator` of summary.json."""

    batch: int
    ess: float | None
    pareto_k: float | None
    basins: list[float]
    search: int
    exact_moves_from_round: int | None


class EmulatorSummary(Summary):
    """Is the summary of a run of the emulator."""

    emulator: NotRequired[EmulatorFigures]


def own_progress(progress: Progress) -> EmulatorProgress:
    """Gives typed access to the emulator's keys of a run's progress or of a checkpoint's record."""
    return progress  # type: ignore[return-value]
