"""Finds when a run must stop by itself: at `checkpoint.walltime`, or before SLURM ends the job."""

from __future__ import annotations

import contextlib
import math
import os
import re
import secrets
import subprocess
import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from dream_mpi.engine.stop import Deadline

SQUEUE_SECONDS = 20.0
LEAST_CHANGE = 10.0  # seconds; a time limit is in minutes, so less than this is only a late answer


@dataclass
class Allocation:
    """Follows the end of a SLURM job, whose time limit may be changed while it runs.

    One process asks SLURM, and writes a changed end to a file. The others read that file, since a
    worker that is in the model takes no message.
    """

    ends: float  # in seconds since 1970, by the clock of the process that asks
    file: Path  # holds the end, once that has changed
    asks: bool = True  # whether this is the process that asks SLURM

    @classmethod
    def find(cls, folder: Path) -> Allocation | None:
        """Returns this job's allocation if it has a time limit. All ranks must see `folder`."""
        if (left := slurm_seconds_left()) is None:
            return None
        return cls(time.time() + left, folder / f".allocation-{secrets.token_hex(4)}")

    def for_others(self) -> Allocation:
        """Returns a copy for the processes that read the file."""
        return replace(self, asks=False)

    def deadline(self, started: float) -> Deadline:
        """Returns when to stop, for a run that began at `started` by `time.monotonic`."""
        left = self.ends - time.time()
        seconds = left - time_to_save(time.monotonic() + left - started)
        moved = partial(self._seconds_after, self.ends)
        return Deadline(seconds, "the end of the SLURM allocation", moved)

    def _seconds_after(self, earlier: float, patience: float) -> float:
        """Returns how much later than `earlier` the job ends, waiting at most `patience`."""
        with contextlib.suppress(OSError, ValueError):
            if not self.asks:
                self.ends = float(self.file.read_text())
            elif (left := _ask_squeue(min(patience, SQUEUE_SECONDS))) is not None:
                if abs(time.time() + left - self.ends) > LEAST_CHANGE:
                    self.ends = time.time() + left
                if self.ends != earlier or self.file.exists():
                    self.file.write_text(f"{self.ends!r}\n")
        return self.ends - earlier

    def close(self) -> None:
        if self.asks:
            with contextlib.suppress(OSError):
                self.file.unlink()


def find_deadlines(
    walltime: float | None, allocation: Allocation | None, started: float
) -> list[Deadline]:
    """Returns a deadline for each of the two limits that is set, early enough to save the run.

    `started` is the run's beginning by `time.monotonic`.
    """
    found = [] if allocation is None else [allocation.deadline(started)]
    if walltime is not None:
        seconds = started + walltime - time_to_save(walltime) - time.monotonic()
        found.append(Deadline(seconds, "checkpoint.walltime"))
    return found


def time_to_save(total: float) -> float:
    """Returns the seconds to leave for saving, in a job of `total` seconds.

    That is a tenth of the time, from five seconds up to a minute, but never over a third.
    """
    return min(max(total / 10, 5), 60, total / 3)


def slurm_seconds_left() -> float | None:
    """Returns the seconds until the SLURM job ends, or None if no such limit can be found."""
    if not os.environ.get("SLURM_JOB_ID", "").isdigit():
        return None
    if (left := _ask_squeue(SQUEUE_SECONDS)) is not None:
        return left if left < math.inf else None
    # From SLURM 23.02. It is only the second choice, since it ignores a change of the limit.
    end = os.environ.get("SLURM_JOB_END_TIME", "")
    return int(end) - time.time() if end.isdigit() else None


def _ask_squeue(patience: float) -> float | None:
    job = os.environ.get("SLURM_JOB_ID", "")
    try:
        command = ["squeue", "--noheader", f"--jobs={job}", "--format=%A %L"]
        listing = subprocess.run(command, capture_output=True, text=True, timeout=patience).stdout
    except (OSError, subprocess.TimeoutExpired):
        return None
    # The id of an array's own job lists all its tasks.
    if f"{job} UNLIMITED" in listing.splitlines():
        return math.inf
    found = re.search(rf"^{job} (?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)$", listing, re.MULTILINE)
    if found is None:
        return None
    units = (86400, 3600, 60, 1)
    return sum(int(count or 0) * unit for count, unit in zip(found.groups(), units, strict=True))
