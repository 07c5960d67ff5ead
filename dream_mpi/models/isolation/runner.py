"""Holds the code of the process that loads an isolated model and simulates what the rank sends."""

from __future__ import annotations

import contextlib
import os
import pickle
import socket
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dream_mpi.errors import DreamError
from dream_mpi.models.adapt import adapt
from dream_mpi.models.base import Model, ModelUnavailable
from dream_mpi.models.isolation import wire
from dream_mpi.models.isolation.forker import Live
from dream_mpi.models.simulator import Simulator
from dream_mpi.models.teams.placement import ModelTeam
from dream_mpi.problem.definition import Problem
from dream_mpi.user_code import UserCode

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class Task(NamedTuple):
    """Tells a runner what to load, and where."""

    home: Path  # its scratch folder, which may not exist yet
    team: ModelTeam | None
    folder: str  # the rank's working directory
    path: list[str]  # the rank's `sys.path`
    content: bytes  # the problem, and the live functions if the runner has not inherited them

    def unpack(self, inherited: Live) -> tuple[Problem, Live]:
        """Returns the problem and the live functions, which may need the rank's modules."""
        os.chdir(self.folder)
        sys.path[:] = self.path
        problem, live = pickle.loads(self.content)
        return problem, live or inherited


def load(
    task: Task, problem: Problem, code: UserCode, comm: Intracomm | None = None
) -> Model | DreamError:
    """Returns the model, or the error that the user must see."""
    try:
        return adapt(problem, code, task.home, task.team, comm)
    except Exception as error:
        return error if isinstance(error, DreamError) else DreamError(traceback.format_exc())


def serve(
    data: socket.socket,
    model: Model | DreamError,
    problem: Problem,
    make_simulator: Callable[[Model, Problem, int], Simulator] = Simulator,
) -> None:
    """Tells the rank how loading went, and then simulates its points until it disconnects."""
    with contextlib.suppress(EOFError, ConnectionError):
        wire.send(data, pickle.dumps(model if isinstance(model, DreamError) else model.described()))
        if isinstance(model, DreamError):
            return
        simulator, width = None, 1 + problem.layout.of_x.dimensions
        while True:
            request = wire.receive(data)
            simulator = simulator or make_simulator(model, problem, int.from_bytes(request[:8]))
            rows = np.frombuffer(request, offset=8).reshape(-1, width)
            tickets, step = rows[:, 0].astype(np.int64), len(rows) if model.vectorized else 1
            for first in range(0, len(rows), step):  # a reply for each call shows which one hangs
                part = slice(first, first + step)
                try:
                    outputs, reports, derived = simulator(tickets[part], rows[part, 1:])
                except ModelUnavailable as error:
                    blank = np.zeros((step, *problem.likelihood.shape))
                    wire.send(data, blank.tobytes() + pickle.dumps(error))
                    return
                sys.stdout.flush()
                extras = reports, derived, model.remarks.drain()
                wire.send(data, outputs.tobytes() + (pickle.dumps(extras) if any(extras) else b""))
