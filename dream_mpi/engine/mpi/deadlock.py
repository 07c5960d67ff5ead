"""Ends a job in which the model waits on MPI_COMM_WORLD, where rank 0 will never join it.

A rank that waits in MPI spins there, also in compiled code that Python cannot interrupt. So the C
core looks at the rank's stack now and then, while the model loads and in its first calls.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

from dream_mpi.config.schema import ModelSettings
from dream_mpi.errors import BAD_INPUT
from dream_mpi.models.load import is_isolated
from dream_mpi.mpi_library import import_mpi
from dream_mpi.native import core
from dream_mpi.user_code import LIVE, Function

SECONDS_APART, LOOKS = 1.0, 3  # the job is ended once so many looks in a row find the rank in MPI
WATCHED_CALLS = 2
MESSAGE = (
    "Error: the model on rank {rank} waits in MPI, and would wait for ever: the other ranks of "
    "MPI_COMM_WORLD work on other points, and rank 0 runs no model. Set model.ranks to the number "
    "of ranks that one model run needs. Each model run then gets its own communicator.\n"
)

T = TypeVar("T")


class MpiLibrary(NamedTuple):
    """Holds the addresses between which the MPI library's code lies, and what aborts a job."""

    first: int = 0
    stop: int = 0
    abort: int = 0  # the address of MPI_Abort
    world: int = 0  # the handle of MPI_COMM_WORLD


class DeadlockWatch:
    """Watches one rank while it runs the user's code."""

    def __init__(self, model: ModelSettings, live: Mapping[str, Function], rank: int) -> None:
        is_exempt = model.builtin or model.url or _spawns(model, live)
        self._rank = rank
        self._is_on = not is_exempt and (rank == 0 or not is_isolated(vars(model)))
        self.calls_left = WATCHED_CALLS * self._is_on

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Watches until the block ends. This package may not wait in MPI within it."""
        if not self._is_on:
            yield
            return
        looks = LOOKS + 2 * (self._rank > 1)  # so that one rank usually speaks for all
        message = MESSAGE.format(rank=self._rank)
        core.watch_for_deadlock(_find_library(), SECONDS_APART, looks, BAD_INPUT, message)
        try:
            yield
        finally:
            core.end_deadlock_watch()

    def around(self, function: Callable[..., T]) -> Callable[..., T]:
        """Returns a function that makes one of the calls that are left, and watches it."""
        self.calls_left -= 1
        return self.watching()(function)


def _spawns(model: ModelSettings, live: Mapping[str, Function]) -> bool:
    """Says whether the model may start MPI processes of its own, and so has a reason to wait."""
    reference = model.python or model.library or ""
    try:
        file = reference.rpartition(":")[0]
        if reference.startswith(LIVE):
            function = live[reference.removeprefix(LIVE)]
            file = inspect.getfile(getattr(function, "func", function))
        return bool(re.search(rb"\.Spawn|(?i:comm_spawn|MPIPool)", Path(file).read_bytes()))
    except (OSError, TypeError, KeyError):
        return False


@functools.cache
def _find_library() -> MpiLibrary:
    """Finds the library that mpi4py uses. Where the system does not say, all addresses are 0."""
    mpi = import_mpi()
    with contextlib.suppress(OSError, AttributeError):
        abort = ctypes.cast(ctypes.CDLL(mpi.__file__).MPI_Abort, ctypes.c_void_p).value or 0
        for line in Path("/proc/self/maps").read_text().splitlines():
            first, stop = (int(end, 16) for end in line.split()[0].split("-"))
            if first <= abort < stop:
                return MpiLibrary(first, stop, abort, mpi.COMM_WORLD.handle)
    return MpiLibrary()
