"""Carries signals over from one run of a script to the next."""

from __future__ import annotations

import signal
from collections.abc import Sequence

from dream_mpi.engine.stop import Stop


class EarlierSignals:
    """Remembers the signals that stopped the earlier runs of this process.

    A run that a script starts returns when it is stopped. Without this memory, a loop over runs
    would go on with the next one, and neither SIGTERM nor Ctrl-C could end it.
    """

    def __init__(self) -> None:
        self._terminated = False
        self._interrupts = 0

    def make_stop(self) -> Stop:
        """Returns the `Stop` of a new run, which after SIGTERM asks for a stop from the start."""
        stop = Stop()
        if self._terminated:
            stop.request("an earlier SIGTERM")
        return stop

    def record(self, *by_rank: Sequence[int]) -> None:
        """Takes the signals that each rank received in a run, and raises at the second Ctrl-C."""
        self._terminated |= any(signal.SIGTERM in received for received in by_rank)
        self._interrupts += max(received.count(signal.SIGINT) for received in by_rank)
        if self._interrupts >= 2:
            self._interrupts = 0
            raise KeyboardInterrupt
