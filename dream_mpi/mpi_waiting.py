"""Waits for MPI requests asleep, since MPI's own waits spin on a core."""

from __future__ import annotations

import math
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py.MPI import Request

SHORTEST_SLEEP, LONGEST_SLEEP = 2e-5, 0.05
# Where MPI cannot copy straight between processes, a message moves by one fragment for each test.
FRAGMENT_BYTES, MOST_FRAGMENTS, TRANSFER_SLEEP = 2**13, 64, 1e-3


def back_off(waited: float, expected: float = 0.0, longest: float = LONGEST_SLEEP) -> None:
    """Sleeps for a small part of the wait so far, or of the wait that is expected.

    Each waking costs a core some ten microseconds, which adds up where ranks share cores.
    """
    time.sleep(min(max(waited / 16, expected / 4, SHORTEST_SLEEP), longest))


def advance(request: Request, size: int) -> bool:
    """Moves a message of `size` bytes on as far as it can go now, and says if it is complete."""
    return any(request.Test() for _ in range(min(1 + size // FRAGMENT_BYTES, MOST_FRAGMENTS)))


def wait(
    request: Request, seconds: float = math.inf, size: int = 0, longest: float = LONGEST_SLEEP
) -> bool:
    """Waits for a request that moves `size` bytes, and says whether it was complete in time."""
    if not request.Test():
        started, longest = time.perf_counter(), TRANSFER_SLEEP if size > FRAGMENT_BYTES else longest
        while not advance(request, size):
            if (waited := time.perf_counter() - started) > seconds:
                return False
            back_off(waited, longest=longest)
    return True
