"""Describes what a command or a Python call asks for."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from dream_mpi.config.run_file import Override
from dream_mpi.config.schema import Tables
from dream_mpi.driver.deadline import Allocation
from dream_mpi.errors import SettingError
from dream_mpi.user_code import Function


@dataclass(frozen=True)
class RunRequest:
    """Holds the settings of a run as they were given, and the options of the command or call."""

    source: str | os.PathLike[str] | Tables
    overrides: Sequence[Override] = ()
    live: Mapping[str, Function] = field(default_factory=dict)  # functions handed over in Python
    fresh: bool = False
    accept_model_change: bool = False
    quiet: bool = False
    temporary: bool = False  # keep no output folder
    own_process: bool = False  # a command: the process does nothing else, and may be ended
    adds_evidence: bool = False  # add the evidence to a run that exists
    allocation: Callable[[Path], Allocation | None] = Allocation.find  # given the output folder
    started: float = field(default_factory=time.monotonic)

    @contextmanager
    def naming_source(self) -> Iterator[None]:
        """Adds the run file's name to errors about its keys."""
        try:
            yield
        except SettingError as error:
            if not isinstance(self.source, Mapping):
                error.source = os.fspath(self.source)
                for key in (".".join(parts) for parts, _ in self.overrides):
                    if f"{error.key}.".startswith(f"{key}."):
                        error.source = f"{os.fspath(self.source)} (with --set {key})"
            raise
