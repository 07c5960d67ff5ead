"""Makes each run that has only one rank in a process of its own.

So a crash ends that run only, no run sees what another left in memory, and rank 0 can make runs
while it hands them out. The processes are forked from a server, itself forked before MPI began,
which pays for the imports once.
"""

from __future__ import annotations

import contextlib
import faulthandler
import importlib
import os
import pickle
import re
import select
import signal
import socket
import sys
import tempfile
import time
from typing import IO, NoReturn, cast

from dream_mpi.campaign.messages import Assignment, Ending
from dream_mpi.driver.execute import execute
from dream_mpi.engine.stop import Stop
from dream_mpi.errors import FAILED, STOPPED
from dream_mpi.models.isolation import forker, processes, wire

KILL_AFTER_SECONDS = 30.0  # how long a run may ignore a stop
_HALT = pickle.dumps(None)
_IMPORTED_ONCE = ("dream_mpi.driver.coordinator", "arviz_stats.base")
# In Python's report of a crash, these would bury the model's own lines.
_OUR_FRAME = re.compile(rb'Extension modules:|  File "(<frozen|.*/dream_mpi/)')


class SingleRankRunner:
    """Starts, halts and polls runs through the server. It must be made before MPI begins."""

    def __init__(self, started: float) -> None:
        self._connection, theirs = socket.socketpair()
        forker.private.add(self._connection)
        with theirs:
            self._pid = forker.fork(lambda: _serve(theirs, started))
        self._events = select.poll()
        self._events.register(self._connection, select.POLLIN)
        self._busy, self.started = False, started

    def start(self, assignment: Assignment) -> None:
        self._busy = True
        self._send(pickle.dumps(assignment))

    def halt(self) -> None:
        if self._busy:
            self._send(_HALT)

    def poll(self) -> Ending | None:
        """Returns how the run ended, or None if it has not."""
        if not (self._busy and self._events.poll(0)):
            return None
        self._busy = False
        try:
            return cast(Ending, pickle.loads(wire.receive(self._connection)))
        except (EOFError, OSError):
            return Ending(STOPPED, f"the loss of a helper process on {socket.gethostname()}")

    def close(self) -> None:
        self._connection.close()
        with contextlib.suppress(ChildProcessError):
            os.waitpid(self._pid, 0)

    def _send(self, message: bytes) -> None:
        with contextlib.suppress(OSError):  # its death shows in `poll`
            wire.send(self._connection, message)


def _serve(rank: socket.socket, started: float) -> None:
    """Makes the runs that the rank sends, until it hangs up or dies. No run outlives that."""
    forker.private.add(rank)
    processes.adopt_orphans()
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            if (assignment := pickle.loads(wire.receive(rank))) is None:
                continue  # a halt that crossed with the run's ending
            for name in _IMPORTED_ONCE:
                importlib.import_module(name)
            try:
                ending = _supervise(assignment, rank, started)
            finally:
                processes.end_descendants()
            wire.send(rank, pickle.dumps(ending))


def _supervise(assignment: Assignment, rank: socket.socket, started: float) -> Ending:
    """Makes one run in a child process, and returns how it ended, even if it crashed."""
    path = assignment.console
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        console = path.open("a+b", buffering=0)
    except OSError as error:
        return Ending(FAILED, f"Cannot write {path} ({error.strerror}). Check the folder.")
    with console, tempfile.TemporaryFile(buffering=0) as report:
        earlier = console.tell()
        pid = forker.fork(lambda: _run(assignment, started, console, report))
        status, halted = _wait(pid, rank)
        report.seek(0)
        with contextlib.suppress(EOFError, pickle.UnpicklingError):
            return cast(Ending, pickle.loads(report.read()))
        if halted:
            return Ending(STOPPED)
        console.seek(max(earlier, console.seek(0, os.SEEK_END) - 2**16))
        lines = [line for line in console.read().splitlines() if not _OUR_FRAME.match(line)]
        last_output = processes.quote(b"\n".join(lines))
        return Ending(
            FAILED,
            f"The run's process {processes.describe_ending(status)}. If the model crashes, fix "
            f"it, or set model.isolate = true to lose only that evaluation.{last_output}",
        )


def _wait(pid: int, rank: socket.socket) -> tuple[int, bool]:
    """Waits for the child and passes halts on. Returns its status, and whether it was stopping."""
    events, halted_at, began = select.poll(), None, time.monotonic()
    events.register(rank, select.POLLIN)
    while not (ended := os.waitpid(pid, os.WNOHANG))[0]:
        if events.poll(min(5 + 50 * (time.monotonic() - began), 200)):
            wire.receive(rank)
            halted_at = halted_at or time.monotonic()
        if halted_at is not None:  # again and again, since a new child does not listen yet
            late = time.monotonic() - halted_at > KILL_AFTER_SECONDS
            os.kill(pid, signal.SIGKILL if late else signal.SIGUSR1)
    status = os.waitstatus_to_exitcode(ended[1])
    # A run that is rescued from a stuck model exits without a report.
    return status, halted_at is not None or status == STOPPED


def _run(assignment: Assignment, started: float, console: IO[bytes], report: IO[bytes]) -> NoReturn:
    """Makes the run in the child, with its output in `console` and its ending in `report`."""
    stop = Stop()
    stop.listen()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for number in (1, 2):
        os.dup2(console.fileno(), number)
    faulthandler.enable(2, all_threads=False)
    try:
        ending = Ending(execute(assignment.request(started), stop)[0], stop.reason or "")
    except BaseException as error:
        ending = Ending.of(error)
    report.write(pickle.dumps(ending))
    with contextlib.suppress(OSError, ValueError):
        sys.stdout.flush()
    os._exit(0)
