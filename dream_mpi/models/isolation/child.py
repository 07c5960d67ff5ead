"""Holds the code of the guard process, which starts the runner and ends every process below it."""

from __future__ import annotations

import contextlib
import faulthandler
import os
import pickle
import select
import shutil
import signal
import socket
import sys
from collections.abc import Sequence

from dream_mpi.models.isolation import runner, wire
from dream_mpi.models.isolation.forker import Live, detach, fork, private
from dream_mpi.models.isolation.processes import adopt_orphans, ask_to_end, end_descendants
from dream_mpi.models.isolation.runner import Task
from dream_mpi.models.isolation.team_runner import start_team
from dream_mpi.models.teams.relay import OutputRelay
from dream_mpi.user_code import UserCode


def guard(descriptors: Sequence[int], live: Live) -> None:
    """Starts the runner, and waits until it ends or the rank sends a byte or dies.

    It then ends all descendants and reports the runner's exit status. It removes the scratch folder
    once the rank closes the connection.
    """
    control, data = (socket.socket(fileno=number) for number in descriptors[:2])
    private.add(control)
    task: Task = pickle.loads(wire.receive(control))
    adopt_orphans()
    woken, waking = socket.socketpair()
    waking.setblocking(False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    signal.set_wakeup_fd(waking.fileno(), warn_on_full_buffer=False)
    relay = None if task.team is None else OutputRelay()
    pid, status = fork(lambda: _run(data, descriptors[2], task, live, relay)), None
    data.close()
    if relay is not None:
        relay.start()
    events = select.poll()
    for source in (control, woken):
        events.register(source, select.POLLIN)
    while status is None:
        ready = dict(events.poll())
        if control.fileno() in ready:
            if task.team is None:
                with contextlib.suppress(OSError):
                    os.killpg(pid, signal.SIGKILL)
            os.kill(pid, signal.SIGKILL)
            status = os.waitpid(pid, 0)[1]
            break
        if woken.fileno() in ready:
            woken.recv(4096)
        while status is None and (ended := os.waitpid(-1, os.WNOHANG))[0]:
            status = ended[1] if ended[0] == pid else None
    if relay is not None:
        relay.is_ending = True
        ask_to_end(pid)  # only the team's launcher can end the processes on other nodes
    end_descendants()
    with contextlib.suppress(OSError):
        wire.send(control, str(os.waitstatus_to_exitcode(status)).encode())
        while control.recv(16):
            pass
    if relay is not None:
        relay.finish()
    for number in (1, 2):  # a launcher waits for every process that could still print
        os.dup2(os.open(os.devnull, os.O_WRONLY), number)
    shutil.rmtree(task.home, ignore_errors=True)


def _run(
    data: socket.socket, stderr: int, task: Task, live: Live, relay: OutputRelay | None
) -> None:
    """Acts as the runner, which holds the model or starts the team that does."""
    # Only the scheduler's warning stays ignored, here and in the program.
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)
    if relay is not None:
        relay.capture()
    os.dup2(stderr, 2)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    sys.stderr = open(2, "w", buffering=1, errors="backslashreplace", closefd=False)  # noqa: SIM115
    faulthandler.enable(2, all_threads=False)
    adopt_orphans()
    problem, live = task.unpack(live)
    if task.team is not None and problem.model.command is None:
        start_team(data, task, problem)
    with UserCode(live) as code:
        runner.serve(data, runner.load(task, problem, code), problem)


if __name__ == "__main__":  # the forker starts a guard this way where it cannot fork
    detach()
    guard([int(word) for word in sys.argv[1:]], {})
