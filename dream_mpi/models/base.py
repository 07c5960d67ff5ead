"""Defines the `Model` that every kind of model is adapted to, and the results of running one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from dream_mpi.arrays import Floats, Ints
from dream_mpi.errors import DreamError
from dream_mpi.text import plural

SCRATCH_PREFIX = ".dream_mpi-scratch-"  # how the name of each scratch folder begins
KEPT_FAILURES = 10  # the number of failures whose files are kept
MOST_REMARKS = 10  # the number of different remarks on a model that are logged

# By name, the mode and content of a file, or the target of a symbolic link.
FailureFiles = dict[str, tuple[int, bytes] | Path]


class FailureReport(NamedTuple):
    """Says why an evaluation failed, with one of the `CAUSES` and any files that it left."""

    cause: str
    message: str
    files: FailureFiles | None = None


FailureReports = dict[int, FailureReport]  # by row
# The quantities that a model gave beside its outputs, by name and size, with a row for each point.
Derived = dict[tuple[str, int], Floats]


class Simulated(NamedTuple):
    """Holds what a model gave for a batch of points."""

    outputs: Floats  # NaN in the rows that failed
    reports: FailureReports
    derived: Derived


class ModelFailure(Exception):
    """Signals a failure other than a Python error, as `ModelFailure(cause, message)`."""


class ModelUnavailable(DreamError):
    """Reports that the model cannot be run at all, so that no point must be rejected for it."""


class FilesWritten(NamedTuple):
    """Names the files that one worker's model overwrites in its calls."""

    paths: tuple[str, ...]
    rank: int = 0  # the worker fills this in


class Pairing(NamedTuple):
    """Says how a model's output was paired with the observations."""

    by: str | None  # the titles of the keys, or None if rows were paired by position
    rows: int  # the number of rows in the output, if it was matched by keys
    ends: tuple[str, ...]  # where a table of output has the first and the last observations
    differs: bool  # whether pairing by position would have given other pairs

    def describe(self) -> str:
        if self.by is None:
            return "The model's output is paired with the data by position."
        return f"The model's output has {plural(self.rows, 'row')}, and is matched by {self.by}."


Remark = str | Pairing | FilesWritten  # a string is a warning


class Remarks:
    """Collects what a model's adapter finds out while it runs, for the log, without repeats."""

    def __init__(self) -> None:
        self.new: list[Remark] = []
        self._seen: set[Remark] = set()

    def add(self, *remarks: Remark) -> None:
        for remark in remarks:
            if remark not in self._seen and len(self._seen) < MOST_REMARKS:
                self._seen.add(remark)
                self.new.append(remark)

    def drain(self) -> tuple[Remark, ...]:
        """Returns the new remarks, and forgets that they are new."""
        found, self.new = tuple(self.new), []
        return found


class Remote(Protocol):
    """Runs a model in other processes."""

    def __call__(self, seed: int, tickets: Ints, x: Floats) -> Simulated:
        """Runs the model at each row of `x`."""

    def close(self) -> None:
        """Ends its processes. They start again if it is called."""


class Watcher(Protocol):
    """Compares files or generators before and after each of a model's first calls."""

    def before(self) -> None: ...

    def after(self) -> None: ...


def draw_seed(rng: np.random.Generator) -> int:
    """Draws a seed for compiled code: above 0, and small enough for a 32-bit integer."""
    return 1 + int(rng.random() * (2**31 - 2))


@dataclass(frozen=True)
class Model:
    """Holds a model's function, and says how to call it."""

    function: Any  # takes x, and perhaps `rng`; None if the model is in another process
    key: str  # the setting that errors about the model name
    vectorized: bool = False
    takes_rng: bool = False
    stochastic: bool = False
    block: int | None = None  # the fixed batch size of a vectorised, stochastic model
    wants_many: bool = False  # a call may cost much the same for one row as for many
    remote: Remote | None = None  # runs the model in another process
    takes_ticket: bool = False  # the function takes the ticket and `rng`, both by position
    remarks: Remarks = field(default_factory=Remarks)
    watchers: tuple[Watcher, ...] = ()
    prepare: Callable[[], None] | None = None  # is called before each call of the function
    arguments: str | None = None  # a digest of the arguments that functools.partial has bound

    def described(self) -> Model:
        """Returns a copy to send to another process, without the functions and watchers."""
        bare = replace(self, function=None, remote=None, prepare=None)
        return replace(bare, remarks=Remarks(), watchers=())


# Checkpoints store a cause as its position here: add to the end only.
CAUSES = ("exception", "nan", "shape", "timeout", "crash", "status", "output")


CAUSE_COLUMN, TICKET_COLUMN = -2, -1  # they follow the point in a row of the stream "failures"
# A look-ahead evaluation travels under its ticket plus a multiple of this.
GUESS_STRIDE = 2**44


class Failure(NamedTuple):
    """Describes a failed evaluation, with its ticket and its point."""

    ticket: int
    point: Floats
    cause: str
    message: str  # for an exception, the traceback
    files: FailureFiles | None = None


class Outcome(NamedTuple):
    """Holds the results of some evaluations.

    A ticket numbers an evaluation, and selects its random numbers.
    """

    tickets: Ints
    values: Floats  # log-likelihoods; minus infinity where the model failed
    failures: list[Failure]
    seconds: float
    outputs: Floats | None = None
    retries: int = 0
    is_held: bool = False  # the worker keeps the outputs, and `outputs` has only their first values
    remarks: tuple[Remark, ...] = ()
    derived: Derived | None = None

    def span(self, first: int, stop: int) -> Outcome:
        """Returns the rows from `first` to before `stop`. The tickets must be in rising order."""
        if stop - first == len(self.tickets):
            return self
        tickets, outputs = self.tickets[first:stop], self.outputs
        failures = [f for f in self.failures if tickets[0] <= f.ticket <= tickets[-1]]
        seconds = self.seconds * len(tickets) / len(self.tickets)
        outputs = None if outputs is None else outputs[first:stop]
        retries = 0 if first else self.retries
        values = self.values[first:stop]
        return Outcome(tickets, values, failures, seconds, outputs, retries, False, self.remarks)

    def pick(self, rows: list[int]) -> Outcome:
        """Returns these rows, with their failures and their share of the time."""
        tickets = self.tickets[rows]
        failures = [failure for failure in self.failures if failure.ticket in tickets]
        outputs = None if self.outputs is None else self.outputs[rows]
        seconds = self.seconds * len(rows) / len(self.tickets)
        retries = self.retries if 0 in rows else 0  # so that parts add up to the whole
        derived = self.derived and {key: own[rows] for key, own in self.derived.items()}
        rest = self.is_held, self.remarks, derived
        return Outcome(tickets, self.values[rows], failures, seconds, outputs, retries, *rest)

    def with_tickets_restored(self) -> Outcome:
        """Returns a copy in which each look-ahead ticket is the plain ticket again."""
        failures = [f._replace(ticket=f.ticket % GUESS_STRIDE) for f in self.failures]
        return self._replace(tickets=self.tickets % GUESS_STRIDE, failures=failures)
