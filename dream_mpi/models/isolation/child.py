"""Holds the code of the child processes: the guard, and the runner under it."""

from __future__ import annotations

import contextlib
import dataclasses
import faulthandler
import os
import pickle
import select
import shutil
import signal
import socket
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dream_mpi.errors import DreamError
from dream_mpi.models.adapt import adapt
from dream_mpi.models.base import Remarks
from dream_mpi.models.isolation import wire
from dream_mpi.models.isolation.forker import Live, fork, private
from dream_mpi.models.isolation.processes import adopt_orphans, end_descendants
from dream_mpi.models.simulator import Simulator
from dream_mpi.user_code import UserCode


def guard(descriptors: Sequence[int], live: Live) -> None:
    """Starts the runner, and waits until it ends or the rank sends a byte or dies.

    It then ends all descendants and reports the runner's exit status. It removes the scratch folder
    once the rank closes the connection.
    """
    control, data = (socket.socket(fileno=number) for number in descriptors[:2])
    private.add(control)
    home = Path(os.fsdecode(bytes(wire.receive(control))))
    adopt_orphans()
    woken, waking = socket.socketpair()
    waking.setblocking(False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    signal.set_wakeup_fd(waking.fileno(), warn_on_full_buffer=False)
    runner, status = fork(lambda: _run(data, descriptors[2], home, live)), None
    data.close()
    events = select.poll()
    for source in (control, woken):
        events.register(source, select.POLLIN)
    while status is None:
        if control.fileno() in dict(events.poll()):
            with contextlib.suppress(OSError):
                os.killpg(runner, signal.SIGKILL)
            os.kill(runner, signal.SIGKILL)
            status = os.waitpid(runner, 0)[1]
            break
        woken.recv(4096)
        while status is None and (ended := os.waitpid(-1, os.WNOHANG))[0]:
            status = ended[1] if ended[0] == runner else None
    end_descendants()
    with contextlib.suppress(OSError):
        wire.send(control, str(os.waitstatus_to_exitcode(status)).encode())
        while control.recv(16):
            pass
    shutil.rmtree(home, ignore_errors=True)


def _run(data: socket.socket, stderr: int, home: Path, live: Live) -> None:
    """Acts as the runner: loads the model, and then simulates the points that the rank sends."""
    # Only the scheduler's warning stays ignored, here and in the program.
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)
    os.dup2(stderr, 2)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    sys.stderr = open(2, "w", buffering=1, errors="backslashreplace", closefd=False)  # noqa: SIM115
    faulthandler.enable(2, all_threads=False)
    adopt_orphans()
    with UserCode(live) as code, contextlib.suppress(EOFError, ConnectionError):
        problem = pickle.loads(wire.receive(data))
        try:
            model = adapt(problem, code, home)
        except Exception as error:
            known = error if isinstance(error, DreamError) else DreamError(traceback.format_exc())
            wire.send(data, pickle.dumps(known))
            return
        wire.send(data, pickle.dumps(dataclasses.replace(model, function=None, remarks=Remarks())))
        simulator, width = None, 1 + problem.layout.model_dimensions
        while True:
            request = wire.receive(data)
            simulator = simulator or Simulator(model, problem, int.from_bytes(request[:8]))
            rows = np.frombuffer(request, offset=8).reshape(-1, width)
            tickets, step = rows[:, 0].astype(np.int64), len(rows) if model.vectorized else 1
            for first in range(0, len(rows), step):  # a reply for each call shows which one hangs
                part = slice(first, first + step)
                outputs, reports = simulator(tickets[part], rows[part, 1:])
                sys.stdout.flush()
                news = reports, model.remarks.drain()
                wire.send(data, outputs.tobytes() + (pickle.dumps(news) if any(news) else b""))
