"""Shows progress as a bar on a terminal, and otherwise as a plain line now and then."""

from __future__ import annotations

import shutil
import sys
import time
from typing import cast

from tqdm import tqdm

from dream_mpi.driver.log import Log
from dream_mpi.engine.mpi.launcher import on_terminal
from dream_mpi.methods.base import Method
from dream_mpi.storage.records import Progress, Record
from dream_mpi.text import plural

_BAR = "{desc} {percentage:3.0f}% |{bar}|"


def describe(method: Method, progress: Progress) -> tuple[str, str]:
    """Returns the phase that a run is in, and how it is doing."""
    phase, parts = method.describe_progress(progress)
    if failed := sum(progress["failures"].values()):
        parts.append(plural(failed, "failure"))
    return phase, ", ".join(parts)


def progress_line(method: Method, progress: Progress) -> str:
    """Returns the line that a log or the command `status` shows."""
    phase, details = describe(method, progress)
    return f"{method.headline(progress, phase)}: {details}"


def add_words(method: Method, record: Record) -> None:
    """Adds to a checkpoint's record the text that `status` shows, without a time remaining."""
    record["line"] = progress_line(method, cast(Progress, {**record, "seconds_left": None}))
    record["position"] = method.position(record)


class ProgressDisplay:
    """Updates the progress bar, and writes a progress line every `interval` seconds."""

    def __init__(self, method: Method, log: Log, interval: float | None) -> None:
        self._method, self._log, self._interval = method, log, interval
        self._started = self._last_line = time.perf_counter()
        if not log.quiet and on_terminal():
            tqdm.monitor_interval = 0  # no thread of its own
            width, form = min(shutil.get_terminal_size().columns, 120) - 1, _BAR + "{postfix}"
            log.bar = tqdm(
                total=1, file=sys.stdout, leave=False, ncols=width, nrows=24, bar_format=form
            )

    def show(self, progress: Progress) -> None:
        bar, now = self._log.bar, time.perf_counter()
        if bar is not None:
            phase, details = describe(self._method, progress)
            bar.n = progress.get("share", progress["generation"] / progress["generations"])
            bar.desc = phase
            bar.bar_format = f"{_BAR} {details}"
            bar.refresh()
        interval = self._interval
        if interval is None:  # often at first, and then seldom enough for a log of days
            interval = min(max((now - self._started) / 5, 2), 300)
        if now - self._last_line >= interval:
            self._last_line = now
            write = self._log.say if bar is None else self._log.note
            write(progress["line"])

    def close(self) -> None:
        if self._log.bar is not None:
            self._log.bar.close()
            self._log.bar = None
