"""Passes on what a team prints, without the launcher's complaint when the team is ended.

A team is always ended by a signal. The `mpirun` of MPICH and of Intel MPI then prints a banner
about a "bad termination", which would make every good run look like a failed one.
"""

from __future__ import annotations

import contextlib
import os
import re

_BANNER = re.compile(rb"\n=+\n= +BAD TERMINATION")
_PIPE_BYTES = 2**20  # at least what a pipe holds, so that one read empties it


class OutputRelay:
    """Holds a pipe from a team's standard output to that of the guard process."""

    def __init__(self) -> None:
        self._reading, self._writing = os.pipe()
        os.set_blocking(self._reading, False)

    def fileno(self) -> int:
        return self._reading

    def capture(self) -> None:
        """Sends the standard output of this process, and of those it starts, into the pipe."""
        os.dup2(self._writing, 1)

    def forward(self, has_ended: bool = False) -> None:
        """Prints what is in the pipe. Once the team has been ended, it leaves out the banner."""
        with contextlib.suppress(OSError):  # the pipe is empty, or nobody reads our output
            text = os.read(self._reading, _PIPE_BYTES)
            if has_ended:
                text = _BANNER.split(text)[0]
            while text:
                text = text[os.write(1, text) :]
