"""Starts the processes of a team for a function or a library, and is the program that they run.

The first process takes over the runner's connection, so the rank talks to it directly.
"""

from __future__ import annotations

import faulthandler
import os
import pickle
import select
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn, cast

from dream_mpi.errors import DreamError, SettingError
from dream_mpi.models.base import Model
from dream_mpi.models.isolation import runner, wire
from dream_mpi.models.isolation.processes import quote_file
from dream_mpi.models.isolation.runner import Task
from dream_mpi.models.teams.launching import ATTEMPTS, KEY, TeamLauncher
from dream_mpi.models.teams.together import TeamSimulator, wait_for
from dream_mpi.mpi_library import import_mpi
from dream_mpi.problem.definition import Problem
from dream_mpi.user_code import UserCode

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def start_team(data: socket.socket, task: Task, problem: Problem) -> NoReturn:
    """Starts the team and hands it the connection, and then ends as its launcher does."""
    try:
        process = _launch(data, task, problem)
    except DreamError as error:
        wire.send(data, pickle.dumps(error))
        os._exit(0)
    data.close()
    status = process.wait()
    os._exit(status if status >= 0 else 128 - status)


def _launch(data: socket.socket, task: Task, problem: Problem) -> subprocess.Popen[bytes]:
    assert task.team is not None
    launcher = TeamLauncher(task.team, problem.model)
    # Not in TMPDIR, whose path may be too long for a socket.
    with (
        tempfile.TemporaryDirectory(prefix="dream_mpi-", dir="/tmp") as folder,
        socket.socket(socket.AF_UNIX) as listener,
    ):
        listener.bind(address := f"{folder}/team")
        listener.listen()
        words = [sys.executable, "-P", "-m", "dream_mpi.models.isolation.team_runner", address]
        for attempt in range(ATTEMPTS):
            time.sleep(attempt**2)
            command = launcher.command(words, Path(os.devnull))
            process = subprocess.Popen(command, env=launcher.environment)
            while process.poll() is None:
                if select.select([listener], [], [], 0.1)[0]:
                    with listener.accept()[0] as first:
                        socket.send_fds(first, [b"!"], [data.fileno()])
                        wire.send(first, pickle.dumps(task))
                    return process
    raise SettingError(KEY, launcher.explain(quote_file(Path("/dev/stderr"))))


def main(address: str) -> None:
    """Runs one process of a team. Process 0 fetches the rank's connection from `address`."""
    mpi = import_mpi()
    mpi.Init_thread(mpi.THREAD_FUNNELED)
    faulthandler.enable(2, all_threads=False)
    world = mpi.COMM_WORLD
    own, task = cast("Intracomm", world.Dup()), None
    if own.rank == 0:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(address)
            data = socket.socket(fileno=socket.recv_fds(connection, 1, 1)[1][0])
            data.set_inheritable(False)
            task = pickle.loads(wire.receive(connection))
    task = cast(Task, own.bcast(task))
    problem, live = task.unpack({})
    with UserCode(live) as code:
        model = _load_together(task, problem, code, world, own)
        if own.rank == 0:
            runner.serve(data, model, problem, lambda *given: _lead(own, *given))
        elif isinstance(model, Model):
            wait_for(own.Ibarrier())
            TeamSimulator(model, problem, own.bcast(None), own).follow()
    time.sleep(3600)  # until the guard ends the team


def _load_together(
    task: Task, problem: Problem, code: UserCode, world: Intracomm, own: Intracomm
) -> Model | DreamError:
    """Loads the model in every process. A process that fails alone says why and ends the team."""
    assert task.team is not None
    if own.size != len(task.team.places):
        return SettingError(
            KEY,
            f"started {own.size} of the team's {len(task.team.places)} processes as one MPI job. "
            'Give a launcher of mpi4py\'s own MPI, with "{ranks}" for their number.',
        )
    model = runner.load(task, problem, code, world)
    if isinstance(model, DreamError):
        if own.rank != 0:
            time.sleep(2)  # the first process reports an error that all have met
            print(f"In process {own.rank} of the team: {model}", file=sys.stderr, flush=True)
            time.sleep(0.1)
            own.Abort(1)
    else:
        wait_for(own.Ibarrier())
    return model


def _lead(comm: Intracomm, model: Model, problem: Problem, seed: int) -> TeamSimulator:
    """Makes the first process's simulator, and gives the others the seed for theirs."""
    wait_for(comm.Ibarrier())
    return TeamSimulator(model, problem, comm.bcast(seed), comm)


if __name__ == "__main__":
    main(sys.argv[1])
