"""Names the files of an output folder, and keeps earlier output safe."""

from __future__ import annotations

import contextlib
import itertools
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import cast

from dream_mpi.errors import SettingError
from dream_mpi.models.base import SCRATCH_PREFIX
from dream_mpi.storage.files import TEMPORARY, check_format, publish, read_json, temporary_for
from dream_mpi.storage.lock import Lock
from dream_mpi.storage.records import Summary


class OutputFolder:
    """Holds the paths in a run's output folder, and guards what is already there."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.result = self.path / "result.nc"
        self.summary = self.path / "summary.json"
        self.log = self.path / "run.log"
        self.status = self.path / "status.json"
        self.previous = self.path / "previous"
        self.failures = self.path / "failures"
        self.checkpoint = self.path / "checkpoint"
        self.lock = self.path / ".lock"

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Makes the folder if need be, and keeps other runs out of it."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = Lock(self.lock)
        except OSError as error:
            raise _unusable(f"cannot write to {self.path} ({error.strerror})") from None
        try:
            self._remove_leftovers(lock)
            yield
        finally:
            lock.release()

    def _remove_leftovers(self, lock: Lock) -> None:
        """Removes what a killed run has left, and what a frozen one could still publish."""
        ours = (self.result, self.summary, self.status, self.lock)
        temporaries = [left for own in ours for left in self.path.glob(f"{own.name}*{TEMPORARY}")]
        for folder in (self.checkpoint, self.previous):
            temporaries += folder.rglob(f"*{TEMPORARY}")
        copies = list(self.path.glob(f"{SCRATCH_PREFIX}*"))
        try:
            lock.check()  # or these might be the files of a newer run
            for temporary in temporaries:
                temporary.unlink(missing_ok=True)
        except OSError as error:
            raise _unusable(f"cannot write to {self.path} ({error.strerror})") from None
        for copy in copies:
            shutil.rmtree(copy, ignore_errors=True)

    def current_summary(self, evaluations: int | None) -> Summary | None:
        """Returns summary.json, unless a checkpoint with so many evaluations has moved on."""
        summary = read_json(self.summary)
        if summary is None or "format_version" not in summary:
            return None
        check_format(summary["format_version"], self.summary)
        is_current = evaluations is None or evaluations == summary["evaluations"]
        return cast(Summary, summary) if is_current else None

    def check_unused(self) -> None:
        """Raises `SettingError` if the folder holds a result. It is for runs with no checkpoint."""
        for path in (self.result, self.summary):
            if path.exists():
                raise SettingError(
                    "output",
                    f"{self.path} holds {path.name}, but no checkpoint to continue from. "
                    "Choose another folder, or use --fresh to move the old output aside.",
                )

    def move_aside(self) -> Path | None:
        """Moves our files to a numbered folder beside this one. The user's own files stay."""
        # The checkpoint goes last: cut short, the move leaves a run that can still be finished.
        results = (self.summary, self.result, self.log, self.path / "report.html")
        folders = (self.previous, self.failures, self.checkpoint)
        present = [path for path in results + folders if path.exists()]
        if not present:
            return None
        names = (self.path.with_name(f"{self.path.name}.{n}") for n in itertools.count(1))
        aside = next(name for name in names if not os.path.lexists(name))
        try:
            aside.mkdir()
            for path in present:
                shutil.move(path, aside / path.name)
        except OSError as error:
            raise _unusable(f"cannot move the old output to {aside} ({error})") from None
        return aside

    def keep_finished_result(self, count: str) -> Path | None:
        """Keeps a finished result in a folder under previous/, and returns that folder.

        The folder is named by the summary's key `count`, with a suffix if another result has that.
        """
        summary = read_json(self.summary)
        if not summary or summary.get("status") != "finished":
            return None
        for number in itertools.count():
            kept = self.previous / f"{int(summary[count])}{f'.{number}' if number else ''}"
            theirs = kept / self.summary.name  # a summary is copied last
            if not theirs.exists() or read_json(theirs) == summary:
                break
        for path in (self.result, self.summary):
            if path.exists() and not (kept / path.name).exists():
                with temporary_for(kept / path.name) as temporary:
                    kept.mkdir(parents=True, exist_ok=True)
                    temporary.unlink(missing_ok=True)
                    try:
                        temporary.hardlink_to(path)
                    except OSError:
                        shutil.copyfile(path, temporary)
                    publish(temporary, kept / path.name)
        return kept


def _unusable(reason: str) -> SettingError:
    return SettingError("output", f"{reason}. Choose another folder.")
