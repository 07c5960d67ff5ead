"""Passes on what a team prints, without the launcher's complaint when the team is ended.

A team is always ended by a signal. The `mpirun` of MPICH and of Intel MPI then prints a banner
about a "bad termination", which would make every good run look like a failed one.
"""

from __future__ import annotations

import contextlib
import os
import re
import select
import threading

_BANNER = re.compile(rb"\n=+\n= +BAD TERMINATION")
FLUSH_SECONDS = 2.0


class OutputRelay:
    """Holds a pipe from a team's standard output to that of the guard process.

    A thread empties it, so that the guard can end the team even while nobody reads its output.
    """

    def __init__(self) -> None:
        self._reading, self._writing = os.pipe()
        self._thread = threading.Thread(target=self._forward, daemon=True)
        self.is_ending = False  # once this is set, the output is held back and searched

    def capture(self) -> None:
        """Sends the standard output of this process, and of those it starts, into the pipe."""
        os.dup2(self._writing, 1)

    def start(self) -> None:
        """Begins to pass on the output. The guard calls this after it has forked the runner."""
        os.close(self._writing)
        self._thread.start()

    def finish(self) -> None:
        """Waits a little for the last output of a team that has ended."""
        self._thread.join(FLUSH_SECONDS)

    def _forward(self) -> None:
        held = bytearray()
        while text := os.read(self._reading, 2**16):
            if self.is_ending:
                held += text
            else:
                _write(text)
        _write(_BANNER.split(bytes(held))[0])


def _write(text: bytes) -> None:
    """Writes all of a text to standard output, even if that does not block, unless it is closed."""
    with contextlib.suppress(OSError):
        while text:
            select.select([], [1], [])
            with contextlib.suppress(BlockingIOError):
                text = text[os.write(1, text) :]
