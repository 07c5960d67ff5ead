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
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from dream_mpi.arrays import Floats, Ints
from dream_mpi.errors import DreamError, SettingError
from dream_mpi.models import base
from dream_mpi.models.base import Derived, FailureReport, FailureReports, Model, Simulated
from dream_mpi.models.derived import put_rows
from dream_mpi.models.isolation import forker, wire
from dream_mpi.models.isolation.child import guard
from dream_mpi.models.isolation.failure_files import pack
from dream_mpi.models.isolation.processes import describe_ending, quote
from dream_mpi.models.isolation.runner import Task
from dream_mpi.models.isolation.scratch import scratch_folder
from dream_mpi.models.teams.placement import ModelTeam
from dream_mpi.models.teams.together import find_report
from dream_mpi.problem.definition import Problem
from dream_mpi.text import duration
from dream_mpi.user_code import UserCode

CLEANUP_SECONDS = 8.0
# A scheduler's SIGTERM may reach the model a moment before it reaches this rank.
SIGNAL_GRACE = 1.0


class Child:
    """Starts a guard process with its runner, and holds the sockets to both."""

    def __init__(self, problem: Problem, code: UserCode, team: ModelTeam | None) -> None:
        self._is_team = team is not None and problem.model.command is None
        is_threaded = code.has_imported or forker.has_threaded_library()
        content, is_new = _task_content(problem, code.live, self._is_team, is_threaded)
        self.home = scratch_folder(problem, team) / f"{base.SCRATCH_PREFIX}{secrets.token_hex(8)}"
        (self._control, control), (self._data, data) = socket.socketpair(), socket.socketpair()
        forker.private.update((self._control, self._data))
        self._stderr = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        with control, data:
            numbers = [file.fileno() for file in (control, data, self._stderr)]
            self._process = forker.start_interpreter(guard.__module__, numbers) if is_new else None
            self._pid = None if is_new else forker.spawn(guard, numbers, code.live)
        self._events = select.poll()
        for source in (self._control, self._data):
            self._events.register(source, select.POLLIN)
        task = Task(self.home, team, str(Path.cwd()), sys.path, content)
        with contextlib.suppress(OSError):  # if the child has died, `reply` reports that
            wire.send(self._control, pickle.dumps(task))

    def send(self, message: bytes) -> None:
        """Sends a message to the runner."""
        if self._stderr.tell():  # what it wrote before is of no interest
            self.stderr()
        with contextlib.suppress(OSError):  # if the child has died, `reply` reports that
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
            self._events.poll(5000 if self._is_team else 1000)  # for the guard to see how it ended
            return self._end(None)
        return self._end(None if ready else seconds)

    def _end(self, timeout: float | None) -> FailureReport:
        """Asks the guard to end the runner. Reports a timeout if one is given, or else a crash."""
        try:
            self._control.send(b"!")
            ending = describe_ending(int(wire.receive(self._control)))
        except (EOFError, OSError):
            ending = "was killed"
        if timeout is not None:
            message = f"the model took over {duration(timeout)}, and was ended."
            return FailureReport("timeout", message)
        written, whose = self.stderr(), "team" if self._is_team else "process"
        crash = FailureReport("crash", f"the model's {whose} {ending}.{quote(written)}")
        return find_report(written) or crash

    def stderr(self) -> bytes:
        """Returns the last 64 KiB that the child has written to stderr since the last call."""
        size = self._stderr.tell()
        written = os.pread(self._stderr.fileno(), 2**16, max(size - 2**16, 0))
        self._stderr.seek(0)
        self._stderr.truncate()
        return written

    def close(self) -> None:
        """Ends the child, and returns once its processes and its folder are gone.

        If removing the folder takes long, this returns and the guard finishes the removal.
        """
        try:
            with self._control, self._data, self._stderr:
                self._control.shutdown(socket.SHUT_WR)
                self._control.settimeout(CLEANUP_SECONDS)
                while self._control.recv(64):
                    pass
        except TimeoutError:
            return
        except OSError:
            pass
        if self._process is not None:
            self._process.wait()
        if self._pid is not None:
            with contextlib.suppress(ChildProcessError):
                os.waitpid(self._pid, 0)


def _task_content(
    problem: Problem, live: forker.Live, is_for_team: bool, is_threaded: bool
) -> tuple[bytes, bool]:
    """Returns the content of a task, and whether its guard should be a new interpreter.

    A team is always made of new interpreters, which inherit no live function.
    """
    is_new = is_threaded and not forker.has_helper(live)
    if is_new or is_for_team:
        import cloudpickle

        try:
            return cloudpickle.dumps((problem, dict(live))), is_new
        except Exception as error:  # a user's object may raise anything
            if is_for_team:
                raise SettingError(
                    "model.python",
                    f"cannot be sent to a team ({error}). Put it in a file, and name it as "
                    '"model.py:function". It gets the team\'s communicator as comm.',
                ) from None
    return pickle.dumps((problem, {})), False


class Isolated:
    """Runs a model in a `Child`, and replaces a child that is lost. It implements `Remote`."""

    def __init__(self, problem: Problem, code: UserCode, team: ModelTeam | None) -> None:
        self._problem, self._code, self._team = problem, code, team
        self._shape = problem.likelihood.shape
        self._child: Child | None = None
        self._model: Model
        self._failures_packed, self._remarks = 0, base.Remarks()

    def load(self) -> Model:
        """Loads the model in a new runner, and returns a `Model` whose `remote` is this object."""
        self._child = child = Child(self._problem, self._code, self._team)
        if isinstance(reply := child.reply(None), FailureReport):
            raise SettingError("model", f"while it was loaded, {reply.message}")
        if isinstance(found := pickle.loads(reply), DreamError):
            raise found
        return self.take(found)

    def take(self, described: Model) -> Model:
        """Returns the described model with this object as its `remote`, which loads it on use."""
        self._model = dataclasses.replace(described, remote=self, remarks=self._remarks)
        return self._model

    def close(self) -> None:
        child, self._child = self._child, None
        if child is not None:
            child.close()

    def __call__(self, seed: int, tickets: Ints, x: Floats) -> Simulated:
        rows, prefix = np.empty((len(x), 1 + x.shape[1])), seed.to_bytes(8)
        rows[:, 0], rows[:, 1:] = tickets, x
        if self._model.vectorized and len(rows) > 1:
            self._send(prefix + rows.tobytes())
            together = self._receive(rows)
            if self._child or self._model.block is not None:  # otherwise, find the row at fault
                return together
        # A program's folder must be looked at before the next evaluation clears it.
        ahead = 1 if self._model.vectorized or self._problem.model.command else len(rows)
        outputs, reports, sent = np.empty((len(x), *self._shape)), {}, 0
        derived: Derived = {}
        for row in range(len(rows)):
            if row == sent or self._child is None:
                sent = row + ahead
                self._send(prefix + rows[row:sent].tobytes())
            outputs[row : row + 1], own, quantities = self._receive(rows[row : row + 1])
            put_rows(derived, len(x), [row], quantities)
            if own:
                reports[row] = own[0]
        return Simulated(outputs, reports, derived)

    def _send(self, message: bytes) -> None:
        if self._child is None:
            self.load()
        assert self._child is not None
        self._child.send(message)

    def _receive(self, rows: Floats) -> Simulated:
        """Returns the runner's outputs for these rows, and a report for each row that failed."""
        child, timeout, shape = self._child, self._problem.model.timeout, (len(rows), *self._shape)
        assert child is not None
        reply = child.reply(timeout and timeout * len(rows))
        derived: Derived = {}
        if isinstance(reply, FailureReport):
            outputs, reports = np.full(shape, np.nan), dict.fromkeys(range(len(rows)), reply)
        else:
            outputs = np.frombuffer(reply, count=math.prod(shape)).reshape(shape)
            extras = pickle.loads(reply[outputs.nbytes :]) if len(reply) > outputs.nbytes else None
            if isinstance(extras, DreamError):
                raise extras
            reports, derived, remarks = extras or ({}, {}, ())
            self._remarks.add(*remarks)
        if self._problem.model.command and not reports and np.isnan(outputs).any():
            if np.isnan(outputs[0][~np.isnan(self._fitted)]).any():
                message = "the program's output holds NaN or a missing value."
                reports = {0: FailureReport("nan", message)}
        if reports:
            reports = self._with_files(child, rows, reports)
            if isinstance(reply, FailureReport):
                self.close()
            if any(map(self._may_be_signalled, reports.values())):
                time.sleep(SIGNAL_GRACE)
        return Simulated(outputs, reports, derived)

    def _may_be_signalled(self, report: FailureReport) -> bool:
        """Says whether the scheduler may have caused a failure. A launcher hides the signal."""
        if self._team is not None and "SLURM_JOB_ID" in os.environ:
            return report.cause == "crash" or report.message.startswith("the program")
        return " was ended by SIGTERM" in report.message

    @property
    def _fitted(self) -> Floats:
        """Returns an array in the shape of an output, with NaN where a value is not compared."""
        values = self._problem.observations.values
        if (count := self._problem.likelihood.compared) is not None:
            return np.where(np.arange(self._shape[0]) < count, 0.0, np.nan)
        return np.zeros(self._shape) if values is None or values.shape != self._shape else values

    def _with_files(self, child: Child, rows: Floats, reports: FailureReports) -> FailureReports:
        """Adds the child's files to the reports, for this rank's first few failures.

        Rank 0 keeps only the first few of all ranks, so no rank has to send more than that.
        """
        if self._failures_packed >= base.KEPT_FAILURES * (1 + self._problem.model.retries):
            return reports
        self._failures_packed += int(rows[0, 0] < base.GUESS_STRIDE)
        files = pack(child.home, child.stderr())
        return {row: report._replace(files=files) for row, report in reports.items()}
