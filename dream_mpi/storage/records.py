"""Types the records that a run stores as JSON: its progress, its checkpoints and its summary.

A method may add keys of its own to each. It types those in its own folder.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NotRequired, TypedDict

from dream_mpi.config.schema import Tables
from dream_mpi.problem.layout import LayoutRecord

if TYPE_CHECKING:  # workers import this module, and must not load SciPy
    from dream_mpi.problem.prediction import PredictionSummary

Identity = dict[str, object]  # all that affects the draws of a run, by name
Estimates = dict[str, dict[str, float]]  # by parameter and then by statistic, such as "mean"


class TimeSpent(TypedDict):
    """Says where the time of sampling went, in seconds over all restarts."""

    model: float
    workers: float  # the number of workers times the wall time
    waiting: float  # this and the next three are rank 0's
    coordination: float
    rank0_cpu: float
    checkpoints: float
    checkpoint_count: int
    lookahead_unused: int  # model runs that were begun ahead and not needed


class SupportProgress(TypedDict):
    """Counts the draws of a search for a likelihood above zero, and the finds among them."""

    drawn: int
    found: int


class SamplerProgress(TypedDict):
    """Says how far a sampler is."""

    generation: int  # the generation, or the stage
    started: NotRequired[int | None]  # the chains that have a first point, while some lack one
    modes: NotRequired[int]  # those found so far, while the search for them goes on
    support: NotRequired[SupportProgress]  # while that search goes on
    share: NotRequired[float]  # how much of the run, or of its stage, is done
    acceptance: NotRequired[float | None]


class Progress(SamplerProgress):
    """Says how far a run is, and what it has cost."""

    generations: int
    warmup: int
    until: bool
    rhat: float | None
    seconds_left: float | None
    evaluations: int
    failures: dict[str, int]  # by cause
    retries: NotRequired[int]
    constant: NotRequired[float | None]  # the log-likelihood, if every evaluation gave the same
    seconds: float
    time: TimeSpent
    line: NotRequired[str]  # all this in words, so that `status` need not import the method


class Record(Progress):
    """Describes a checkpoint: its progress, and the run that it belongs to."""

    settings: Tables
    identity: Identity
    layout: LayoutRecord
    model_edits: list[int]  # the generations at which an edited model was accepted
    discrete: NotRequired[list[str]]  # the labels of the discrete parameters
    periodic: NotRequired[dict[str, list[float]]]  # the two ends of each circle, by label
    floor: NotRequired[float | None]  # of the likelihood
    observations: NotRequired[int]
    warnings: NotRequired[list[str]]
    position: NotRequired[str]  # in words
    updated: NotRequired[float]  # in seconds since 1970


class LongestEvaluation(TypedDict):
    """Describes the batch that has been with a rank for the longest time."""

    rank: int
    since: float
    batch: int
    points: list[dict[str, float]]


class LiveStatus(Progress):
    """Holds the content of status.json."""

    format_version: int
    updated: float
    longest: LongestEvaluation | None


class LockHolder(TypedDict):
    """Names the process that writes to an output folder, and the time of its last heartbeat."""

    host: str
    pid: int
    started: NotRequired[str]  # the clock tick at which that process began
    time: float


class BestDraw(TypedDict):
    """Describes the stored draw with the highest posterior density."""

    lp: float
    log_likelihood: float
    parameters: dict[str, float]


class GelmanRubin(TypedDict):
    """Gives Gelman and Rubin's statistic over the later half of a run."""

    largest: float
    multivariate: float
    settled_at: int | None


class ModeFigures(TypedDict):
    """Describes one mode by the draws that are in it."""

    weight: float
    standard_error: float
    mean: dict[str, float]


class SearchSummary(TypedDict):
    """Says how broad the search for modes was, and lists the modes by falling weight."""

    points: int
    evaluations: int
    smallest_basin: float  # as a share of the searched range; a smaller one is easily missed
    found: list[ModeFigures]


class EvidenceSummary(TypedDict):
    """Gives the log evidence with its error. The further keys come from GAME."""

    log_z: float
    standard_error: float
    estimator: NotRequired[str]
    estimates: NotRequired[dict[str, EvidenceSummary]]
    evaluations: NotRequired[int]
    components: NotRequired[int]
    pareto_k: NotRequired[float | None]
    warnings: NotRequired[list[str]]


class Summary(TypedDict):
    """Holds the content of summary.json, whose keys docs/output.md explains."""

    format_version: int
    status: str
    converged: bool
    verdict: str
    criteria: dict[str, float]
    method: str
    seed: int
    chains: int
    generations: int
    warmup: int
    draws: int
    acceptance: float | None
    evaluations: int
    failures: int
    failures_by_cause: dict[str, int]
    retries: int
    seconds: float
    time: TimeSpent
    parameters: Estimates
    gelman_rubin: GelmanRubin | None
    resets: int
    warnings: list[str]
    best: BestDraw | None
    quick: bool
    rounds: NotRequired[int]
    derived: NotRequired[list[str]]  # the labels in `parameters` that are not parameters
    derived_from: NotRequired[list[str]]
    periodic: NotRequired[dict[str, list[float]]]
    modes: NotRequired[SearchSummary]
    caveat: NotRequired[str | None]
    evidence: NotRequired[EvidenceSummary]
    evidence_settings: NotRequired[Tables]
    prediction: NotRequired[PredictionSummary]
