"""Counts evaluations, records the failed ones, and decides when failures end the run."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dream_mpi.arrays import Arrays, Streams
from dream_mpi.errors import DreamError, SettingError
from dream_mpi.models.base import (
    CAUSES,
    KEPT_FAILURES,
    MOST_REMARKS,
    Failure,
    FilesWritten,
    Outcome,
    Pairing,
    Remark,
)
from dream_mpi.problem.definition import Problem
from dream_mpi.storage.failures import keep_failure

# The run is hopeless if this many of the first tickets all fail, or all have the wrong shape.
# Going by ticket keeps quick failures from outvoting slow successes that are still running.
FIRST_FAILURES, FIRST_SHAPES, FIRST_NANS = 20, 3, 1000
LOGGED_IN_FULL, LOGGED = 10, 1000  # numbers of failures
_PAIRED_WRONGLY = (
    "an earlier release began this run, and paired the model's output with the data by position. "
    "Matching by their labels gives a different order, so the earlier draws are wrong. Start again "
    "with --fresh."
)
_SHARED_FILE = (
    "and so overwrite each other's work. If the model reads such a file back, the posterior is "
    "wrong. Set model.folder, which gives each rank its own copy of a folder to work in. Make the "
    "model open the file by a relative path, and start again with --fresh."
)


class ModelAbort(DreamError):
    """Reports a failure of the model under on_error = "abort"."""


class Tally:
    """Counts the evaluations and failures of a run, and holds the error that must end it."""

    def __init__(
        self,
        problem: Problem,
        key: str,
        first_ticket: int,
        expects_nans: bool,
        note: Callable[[str], None] = lambda text: None,
        folder: Path | None = None,
    ) -> None:
        """Starts the counts at zero.

        `key` is the setting that errors name, `note` writes to the log, and `folder` takes the
        files that the first failures left behind. With `expects_nans`, nearly all simulations may
        be NaN, as where a population dies out.
        """
        self._folder, self._first_ticket = folder, first_ticket
        self._layout, self._key, self._note = problem.layout, key, note
        self.aborts = problem.model.on_error == "abort"
        self.evaluations = self.retries = 0
        self.model_seconds = 0.0
        self._range = [math.inf, -math.inf]  # of the values, until two of them differ
        self.failures = dict.fromkeys(CAUSES, 0)
        # For each of the first tickets, the index of its cause of failure, or -1.
        self._causes = np.full(FIRST_NANS if expects_nans else FIRST_FAILURES, -1)
        self._example = (len(self._causes), "")  # the lowest of them that failed, and its report
        self.streams = Streams()  # a row of "failures" has the point, the cause and the ticket
        self._fatal: DreamError | None = None
        self.pairing: Pairing | None = None  # of the first output since this start
        self.warnings: set[str] = set()  # about the model, over the whole run
        self.to_log: list[str | Pairing] = []
        self._writers: dict[str, int] = {}  # the first rank that was seen to write each file
        self._was_by_position = False  # whether a release that matched no rows began the run

    @property
    def failed(self) -> int:
        return sum(self.failures.values())

    @property
    def constant(self) -> float | None:
        """Gives the log-likelihood if it has been the same finite value in several evaluations."""
        low, high = self._range
        return low if low == high and math.isfinite(low) and self.evaluations > 1 else None

    def admit(self, outcome: Outcome) -> bool:
        """Counts a batch and returns True, unless it aborts the run.

        A resumed run evaluates such a batch again.
        """
        self.model_seconds += outcome.seconds
        self.retries += outcome.retries
        for remark in outcome.remarks:
            self._take(remark)
        if outcome.failures and self.aborts:
            self._fatal = self._fatal or self._aborted(outcome.failures[0])
            return False
        self.evaluations += len(outcome.tickets)
        low, high = self._range
        if low >= high and len(values := outcome.values):
            self._range = [min(low, float(values.min())), max(high, float(values.max()))]
        for failure in outcome.failures:
            self._record(failure)
        return True

    def end_round(self) -> None:
        """Gives up if every evaluation has failed, as in a search for a likelihood above zero.

        Call it only when no result is outstanding, so that the order of arrival cannot matter.
        """
        if self._range[1] == -math.inf and self.failed == self.evaluations >= FIRST_NANS:
            self._fatal = self._fatal or self.all_failed(self.evaluations)

    def raise_if_fatal(self) -> None:
        if self._fatal is not None:
            raise self._fatal

    def _take(self, remark: Remark) -> None:
        """Keeps a warning, or the first report of how the output was paired."""
        if isinstance(remark, str):
            if remark not in self.warnings and len(self.warnings) < MOST_REMARKS:
                self.warnings.add(remark)
                self.to_log.append(remark)
        elif isinstance(remark, FilesWritten):
            self._compare_files(remark)
        elif self.pairing is None:
            self.pairing = remark
            self.to_log.append(remark)
            if remark.differs and self._was_by_position:
                self._take(_PAIRED_WRONGLY)

    def _compare_files(self, written: FilesWritten) -> None:
        """Warns once if another worker has written one of these files too."""
        shared = [
            p for p in written.paths if self._writers.setdefault(p, written.rank) != written.rank
        ]
        if shared and not any(_SHARED_FILE in warning for warning in self.warnings):
            self._take(f"several ranks write {', '.join(shared[:3])}, {_SHARED_FILE}")

    def _record(self, failure: Failure) -> None:
        """Counts and logs one failure, and ends the run if the first tickets have all failed."""
        ticket, point = failure.ticket, failure.point
        cause = CAUSES.index(failure.cause)
        self.failures[failure.cause] += 1
        self.streams.add("failures", np.concatenate((point, (cause, ticket)))[None])
        if (number := self.failed) <= LOGGED:
            text = failure.message if number <= LOGGED_IN_FULL else _one_line(failure)
            kept = self._keep(failure, str(number)) if number <= KEPT_FAILURES else ""
            self._note(f"Failure {number} at {self._layout.describe(point)}: {text}{kept}")
        if number == LOGGED:
            self._note("Further failures are not logged; result.nc lists them all.")
        if not 0 <= (ticket := ticket - self._first_ticket) < len(self._causes):
            return
        self._causes[ticket] = cause
        report = f"At {self._layout.describe(point)}:\n{failure.message}"
        if self._folder is not None and failure.files is not None:
            report += f"\nThe first failures' files are in {self._folder}."
        self._example = min(self._example, (ticket, report))
        if failure.cause == "shape" and (self._causes[:FIRST_SHAPES] == cause).all():
            self._fatal = SettingError(self._key, failure.message)
            return
        first = self._causes[:FIRST_FAILURES]
        first = self._causes if CAUSES.index("nan") in first else first
        if self._fatal is None and (first >= 0).all():
            self._fatal = self.all_failed(len(first))

    def all_failed(self, count: int) -> SettingError:
        """Returns the error for a model that has failed at each of the first `count` points."""
        ranges = "`start`" if len(self._causes) == FIRST_FAILURES else "the priors"
        warnings = "".join(f"\nWarning: {warning}" for warning in sorted(self.warnings))
        return SettingError(
            self._key,
            f"the first {count:,} evaluations all failed. Fix the model, or narrow "
            f"{ranges} in [parameters] to where it works. {self._example[1]}{warnings}",
        )

    def _keep(self, failure: Failure, name: str) -> str:
        """Saves the files of a failure, and returns a sentence that says where, or ""."""
        if self._folder is None or not keep_failure(self._folder / name, failure, self._layout):
            return ""
        return f"\nIts files are in {self._folder / name}."

    def _aborted(self, failure: Failure) -> DreamError:
        """Returns the error with which a failure ends the run under on_error = "abort"."""
        kept = self._keep(failure, "abort")
        if failure.cause == "shape" and not self.evaluations:
            return SettingError(self._key, failure.message)
        return ModelAbort(
            f"The model failed at {self._layout.describe(failure.point)}:\n"
            f'{failure.message}{kept}\nThe run is saved. Set model.on_error = "reject" to continue '
            "past such points, or fix the model and start again with --fresh."
        )

    def state(self) -> Arrays:
        return {
            "evaluations": np.array(self.evaluations),
            "model_seconds": np.array(self.model_seconds),
            "failures": np.array(list(self.failures.values())),
            "first": self._causes,
            "retries": np.array(self.retries),
            "range": np.array(self._range),
            "was_by_position": np.array(self._was_by_position),
            "warnings": np.frombuffer(json.dumps(sorted(self.warnings)).encode(), np.uint8),
        }

    def restore(self, state: Arrays) -> None:
        self.evaluations = int(state["evaluations"])
        self.model_seconds = float(state["model_seconds"])
        self.failures.update(zip(CAUSES, state["failures"].tolist(), strict=False))
        self._causes = state["first"].copy()
        self.retries = int(state.get("retries", 0))
        self._range = state["range"].tolist() if "range" in state else [-math.inf, math.inf]
        self._was_by_position = bool(state.get("was_by_position", "warnings" not in state))
        if "warnings" in state:
            self.warnings = set(json.loads(state["warnings"].tobytes()))


def _one_line(failure: Failure) -> str:
    """Returns the last line of a failure's traceback, or else the first line of its message."""
    return failure.message.split("\n")[-1 if failure.cause == "exception" else 0]
