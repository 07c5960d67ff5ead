"""Makes all processes of a team call a function or a library together, and agree on the outcome."""

from __future__ import annotations

import contextlib
import json
import math
import os
import sys
import time
import zlib
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from dream_mpi.arrays import Floats, Ints
from dream_mpi.models.base import FailureReport, Model, Simulated
from dream_mpi.models.simulator import Simulator, report_of
from dream_mpi.mpi_waiting import wait
from dream_mpi.problem.definition import Problem

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

AGREEMENT_SECONDS = 0.5  # how long a failed process waits for the others to fail in the same way
REPORT_MARK = "dream_mpi team failure: "  # begins the line on standard error that has the report
wait_for = partial(wait, longest=0.01)  # short sleeps, since a model run waits for all to wake


class TeamSimulator(Simulator):
    """Acts as a `Simulator` in the team's first process, and makes the others follow each call.

    If only some processes fail, the others may wait for ever, or messages may be left unread that
    would spoil the next call. So the team then ends, and its leader starts another.
    """

    def __init__(self, model: Model, problem: Problem, seed: int, comm: Intracomm) -> None:
        """`comm` is a copy of the team's communicator, which the model does not use."""
        super().__init__(replace(model, prepare=None), problem, seed)
        self._prepare = model.prepare  # must run before any process enters the model
        self._comm, self._is_plain = comm, False

    def follow(self) -> NoReturn:
        """Calls the model whenever the first process does."""
        while True:
            wait_for(self._comm.Ibarrier())
            x, ticket = self._comm.bcast(None)
            with contextlib.suppress(Exception, SystemExit):  # the first process reports it
                self._call_together(x, ticket)

    def _simulate(self, tickets: Ints, x: Floats) -> Simulated:
        # Only this process could tell whether the model uses the global generators, so seed all.
        if not self.model.vectorized:
            return self._one_by_one(tickets, x, seeded=True)
        return super()._simulate(tickets, x)

    def _call(self, x: Floats, ticket: int, seeded: bool) -> Any:
        if self._prepare is not None:
            self._prepare()
        wait_for(self._comm.Ibarrier())  # so that the others need not spin in the broadcast
        self._comm.bcast((x, ticket))
        return self._call_together(x, ticket, seeded)

    def _call_together(self, x: Floats, ticket: int, seeded: bool = True) -> Any:
        try:
            output = super()._call(x, ticket, seeded)
        except (Exception, SystemExit) as error:
            self._agree(report_of(error))
            raise
        self._agree(None)
        return output

    def _agree(self, report: FailureReport | None) -> None:
        """Returns if all processes have succeeded or failed alike, and otherwise ends the team."""
        text = None if report is None else json.dumps(report[:2])
        own = np.array([0 if text is None else 1 + zlib.crc32(text.encode())])
        each = np.empty(self._comm.size, dtype=own.dtype)
        has_all = wait_for(
            self._comm.Iallgather(own, each), AGREEMENT_SECONDS if text else math.inf
        )
        if has_all and (each == own).all():
            return
        if text is None:
            time.sleep(3600)  # a process that has failed is about to end the team
        print(f"\n{REPORT_MARK}{self._comm.rank} {text}", file=sys.stderr, flush=True)
        time.sleep(0.1)  # for the launcher to pass that on
        self._comm.Abort(1)
        os._exit(1)


def find_report(stderr: bytes) -> FailureReport | None:
    """Returns the failure with which a process has ended its team, if one did."""
    lines = stderr.decode(errors="replace").splitlines()
    for line in sorted(line for line in lines if line.startswith(REPORT_MARK)):
        rank, _, text = line.removeprefix(REPORT_MARK).partition(" ")
        with contextlib.suppress(ValueError):
            cause, message = json.loads(text)
            return FailureReport(cause, f"in process {rank} of the team:\n{message}")
    return None
