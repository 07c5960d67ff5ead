"""Finds the files that a model writes in every call, so that rank 0 can tell if ranks share one.

Python reports the files that it opens. Those of compiled code are seen only by their changes.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import re
import sys
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

from dream_mpi.models.base import FilesWritten, Remarks

MOST_ENTRIES = 2000  # the number of entries that are looked at in each folder
MOST_REPORTED = 20  # the number of files that a remark names
_NOT_FILES = ("/dev/null", "/dev/std", "/dev/tty", "/dev/fd/", "/proc/")
_NUMBERS = re.compile(r"\d+")
_opened: list[set[str]] = []  # has an entry while a call is watched

Stamps = dict[str, tuple[int, int]]  # the time of change and the size of each file


class WrittenFiles:
    """Reports the files that a model has overwritten in more than one call.

    A file that only grows is a log, and does no harm.
    """

    def __init__(self, folders: Collection[Path], remarks: Remarks) -> None:
        """Looks at the current folder, and at these `folders`."""
        self._folders, self._remarks = folders, remarks
        self._opens, self._changes = Counter[str](), Counter[str]()
        self._rewritten: set[str] = set()
        self._stamps: Stamps = {}
        self._bytes = 0

    def before(self) -> None:
        _listen()
        self._stamps, self._bytes = self._look(), _bytes_written()
        _opened.append(set())

    def after(self) -> None:
        self._opens.update(_opened.pop())
        stamps = self._look()
        if not 0 <= self._bytes == _bytes_written():  # otherwise another process wrote them
            changed = [path for path in stamps if stamps[path] != self._stamps.get(path)]
            self._changes.update(changed)
            known = (path for path in changed if path in self._stamps)
            self._rewritten |= {path for path in known if stamps[path][1] <= self._stamps[path][1]}
        # Other ranks' own files change meanwhile too, and those have numbers in their names.
        families = Counter(_NUMBERS.sub("", path) for path in self._changes)
        alone = {path for path in self._rewritten if families[_NUMBERS.sub("", path)] == 1}
        paths = {path for path in alone if self._changes[path] > 1}
        paths |= {path for path, count in self._opens.items() if count > 1}
        if paths:
            self._remarks.add(FilesWritten(tuple(sorted(paths)[:MOST_REPORTED])))

    def _look(self) -> Stamps:
        stamps = {}
        for folder in {Path.cwd(), *self._folders}:
            with contextlib.suppress(OSError), os.scandir(folder) as entries:
                for entry in itertools.islice(entries, MOST_ENTRIES):
                    with contextlib.suppress(OSError):
                        if entry.is_file():
                            stamps[entry.path] = entry.stat().st_mtime_ns, entry.stat().st_size
        return stamps


def _bytes_written() -> int:
    """Returns what this process and its ended children have written, or -1 if that is unknown."""
    try:
        return int(Path("/proc/self/io").read_text().partition("wchar:")[2].split()[0])
    except (OSError, IndexError):
        return -1


@functools.cache
def _listen() -> None:
    """Makes Python report each file that it opens. Such a hook cannot be removed."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if _opened and event == "open" and not isinstance(arguments[0], int):
            if arguments[2] & (os.O_WRONLY | os.O_RDWR) and not arguments[2] & os.O_APPEND:
                path = os.path.abspath(os.fsdecode(arguments[0]))  # noqa: PTH100
                if not path.startswith(_NOT_FILES) and not path.endswith("lock"):
                    if not arguments[2] & os.O_EXCL and not os.path.isdir(path):  # noqa: PTH112
                        _opened[-1].add(path)

    sys.addaudithook(hook)
