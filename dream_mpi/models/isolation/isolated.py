"""Sends a rank's points to a runner process, and starts another when one hangs or dies."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import os
import pickle
import secrets
import select
import socket
import tempfile
import time
from pathlib import Path

import numpy as np

from dream_mpi.arrays import Floats, Ints
from dream_mpi.errors import DreamError, SettingError
from dream_mpi.models import base
from dream_mpi.models.base import FailureReport, FailureReports, Model
from dream_mpi.models.isolation import forker, wire
from dream_mpi.models.isolation.child import guard
from dream_mpi.models.isolation.failure_files import pack
from dream_mpi.models.isolation.processes import describe_ending, quote
from dream_mpi.problem.definition import Problem
from dream_mpi.text import duration

# A scheduler's SIGTERM may reach the model a moment before it reaches this rank.
SIGNAL_GRACE = 1.0


class Child:
    """Starts a guard process with its runner, and holds the sockets to both."""

    def __init__(self, problem: Problem, live: forker.Live) -> None:
        self.home = _scratch_folder(problem) / f"{base.SCRATCH_PREFIX}{secrets.token_hex(8)}"
        (self._control, control), (self._data, data) = socket.socketpair(), socket.socketpair()
        forker.private.update((self._control, self._data))
        self._stderr = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        with control, data:
            numbers = [file.fileno() for file in (control, data, self._stderr)]
            self._pid = forker.spawn(guard, numbers, live)
        self._events = select.poll()
        for source in (self._control, self._data):
            self._events.register(source, select.POLLIN)
        wire.send(self._control, os.fsencode(self.home))

    def send(self, message: bytes) -> None:
        """Sends a message to the runner."""
        if self._stderr.tell():  # what it wrote before is of no interest
            self.stderr()
        with contextlib.suppress(OSError):  # its death shows in the reply
            wire.send(self._data, message)

    def reply(self, seconds: float | None) -> bytearray | FailureReport:
        """Waits up to `seconds` for the runner's reply, or else reports a timeout or a crash.

        After such a report, this child is of no more use.
        """
        try:
            ready = self._events.poll(None if seconds is None else min(seconds * 1000, 2e9))
            if len(ready) == 2 or (ready and ready[0][0] == self._data.fileno()):
                return wire.receive(self._data)
        except (EOFError, OSError):
            self._events.unregister(self._data)
            self._events.poll(1000)  # for the guard to see how it ended
            return self._end(None)
        return self._end(None if ready else seconds)

    def _end(self, timeout: float | None) -> FailureReport:
        """Has the guard end the runner, and reports a timeout if one is given, or else a crash."""
        try:
            self._control.send(b"!")
            ending = describe_ending(int(wire.receive(self._control)))
        except (EOFError, OSError):
            ending = "was killed"
        if timeout is not None:
            message = f"the model took over {duration(timeout)}, and was ended."
            return FailureReport("timeout", message)
        return FailureReport("crash", f"the model's process {ending}.{quote(self.stderr())}")

    def stderr(self) -> bytes:
        """Returns the last 64 KiB that the child has written to stderr since the last call."""
        size = self._stderr.tell()
        written = os.pread(self._stderr.fileno(), 2**16, max(size - 2**16, 0))
        self._stderr.seek(0)
        self._stderr.truncate()
        return written

    def close(self) -> None:
        """Ends the child, and returns once its processes and its folder are gone."""
        with contextlib.suppress(OSError), self._control, self._data, self._stderr:
            self._control.shutdown(socket.SHUT_WR)
            while self._control.recv(64):
                pass
        if self._pid is not None:
            with contextlib.suppress(ChildProcessError):
                os.waitpid(self._pid, 0)


class Isolated:
    """Is the `Remote` that runs a model in a `Child`, and replaces a child that is lost."""

    def __init__(self, problem: Problem, live: forker.Live) -> None:
        self._problem, self._live, self._shape = problem, live, problem.likelihood.shape
        self._child: Child | None = None
        self._model: Model
        self._failures_packed, self._remarks = 0, base.Remarks()

    def load(self) -> Model:
        """Has a new runner load the model, and returns a `Model` that calls it through this."""
        self._child = child = Child(self._problem, self._live)
        child.send(pickle.dumps(self._problem))
        if isinstance(reply := child.reply(None), FailureReport):
            raise SettingError("model", f"while it was loaded, {reply.message}")
        if isinstance(found := pickle.loads(reply), DreamError):
            raise found
        assert isinstance(found, Model)
        self._model = dataclasses.replace(found, remote=self, remarks=self._remarks)
        return self._model

    def close(self) -> None:
        child, self._child = self._child, None
        if child is not None:
            child.close()

    def __call__(self, seed: int, tickets: Ints, x: Floats) -> tuple[Floats, FailureReports]:
        rows, prefix = np.empty((len(x), 1 + x.shape[1])), seed.to_bytes(8)
        rows[:, 0], rows[:, 1:] = tickets, x
        if self._model.vectorized and len(rows) > 1:
            self._send(prefix + rows.tobytes())
            together = self._receive(rows)
            lost = any(report.cause in ("crash", "timeout") for report in together[1].values())
            if not lost or self._model.block is not None:  # otherwise, find the row at fault
                return together
        # A program's folder must be looked at before the next evaluation clears it.
        ahead = 1 if self._model.vectorized or self._problem.model.command else len(rows)
        outputs, reports, sent = np.empty((len(x), *self._shape)), {}, 0
        for row in range(len(rows)):
            if row == sent or self._child is None:
                sent = row + ahead
                self._send(prefix + rows[row:sent].tobytes())
            outputs[row : row + 1], own = self._receive(rows[row : row + 1])
            if own:
                reports[row] = own[0]
        return outputs, reports

    def _send(self, message: bytes) -> None:
        if self._child is None:
            self.load()
        assert self._child is not None
        self._child.send(message)

    def _receive(self, rows: Floats) -> tuple[Floats, FailureReports]:
        """Returns the runner's outputs for these rows, and a report for each row that failed."""
        child, timeout, shape = self._child, self._problem.model.timeout, (len(rows), *self._shape)
        assert child is not None
        reply = child.reply(timeout and timeout * len(rows))
        if isinstance(reply, FailureReport):
            outputs, reports = np.full(shape, np.nan), dict.fromkeys(range(len(rows)), reply)
        else:
            outputs = np.frombuffer(reply, count=math.prod(shape)).reshape(shape)
            news = reply[outputs.nbytes :]
            reports, remarks = pickle.loads(news) if news else ({}, ())
            self._remarks.add(*remarks)
        if self._problem.model.command and not reports and np.isnan(outputs).any():
            if np.isnan(outputs[0][~np.isnan(self._fitted)]).any():
                message = "the program's output holds NaN or a missing value."
                reports = {0: FailureReport("nan", message)}
        if reports:
            reports = self._with_files(child, rows, reports)
            if isinstance(reply, FailureReport):
                self.close()
            if any(" was ended by SIGTERM" in report.message for report in reports.values()):
                time.sleep(SIGNAL_GRACE)
        return outputs, reports

    @property
    def _fitted(self) -> Floats:
        """Returns an array in the shape of an output, with NaN where a value is not compared."""
        values = self._problem.observations.values
        if (count := self._problem.likelihood.compared) is not None:
            return np.where(np.arange(self._shape[0]) < count, 0.0, np.nan)
        return np.zeros(self._shape) if values is None or values.shape != self._shape else values

    def _with_files(self, child: Child, rows: Floats, reports: FailureReports) -> FailureReports:
        """Adds the child's files to the reports, for this rank's first few failures.

        Rank 0 keeps only the first few of all ranks, so no rank need send more than that.
        """
        if self._failures_packed >= base.KEPT_FAILURES * (1 + self._problem.model.retries):
            return reports
        self._failures_packed += int(rows[0, 0] < base.GUESS_STRIDE)
        files = pack(child.home, child.stderr())
        return {row: report._replace(files=files) for row, report in reports.items()}


def _scratch_folder(problem: Problem) -> Path:
    """Returns the folder in which a child makes its own, as `model.scratch` asks."""
    given = problem.model.scratch
    if given is False:
        return Path(problem.output)
    folder = Path(tempfile.gettempdir() if given is True else os.path.expandvars(given))
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise SettingError(
            "model.scratch",
            f"{folder} is no folder that can be written to on {socket.gethostname()}. Name one "
            "that every node has, or set it to true for the node's temporary folder.",
        )
    return folder
