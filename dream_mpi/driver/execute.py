"""Starts a run on every rank. All ranks leave it with the same result or error."""

from __future__ import annotations

import math
import sys
import traceback
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from dream_mpi.config.run_file import read_tables
from dream_mpi.driver.request import RunRequest
from dream_mpi.engine.mpi.channel import Channel, find_communicator, is_initialised
from dream_mpi.engine.mpi.control import WorkerControl
from dream_mpi.engine.mpi.launcher import find_launch, threads_chosen_by_user
from dream_mpi.engine.mpi.worker import Worker
from dream_mpi.engine.stop import Stop
from dream_mpi.errors import FAILED, FINISHED, STOPPED, DreamError
from dream_mpi.models.isolation import child, forker
from dream_mpi.models.load import is_isolated
from dream_mpi.models.noise import globals_restored
from dream_mpi.native import core

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from dream_mpi.results.result import Result

Conclude = Callable[[int | BaseException], None]


def join_job(request: RunRequest) -> Intracomm | None:
    """Initialises MPI, after starting the helper that an isolated model will need."""
    if find_launch() is not None and not is_initialised():
        with suppress(DreamError):  # rank 0 will meet the same error, and report it
            model = read_tables(request.source, request.overrides).get("model")
            if isinstance(model, dict) and is_isolated(model):
                forker.start_helper(child.guard, request.live)
    return find_communicator()


def execute(
    request: RunRequest, stop: Stop, comm: Intracomm | None = None, conclude: Conclude | None = None
) -> tuple[int, Result | None]:
    """Does this rank's part of a run, and returns the exit status and the result.

    The workers of a command do not get the result. A run that shares the job with others must never
    abort it. Its rank 0 passes the status or the error to `conclude`, and then waits for its
    workers however long they take.
    """
    if comm is None:
        comm = join_job(request)
    with ExitStack() as stack:
        stack.enter_context(stop.listening())  # after MPI is up, which may set its own handlers
        stack.enter_context(globals_restored())
        core.guard_exit(True)
        stack.callback(core.guard_exit, False)
        if not threads_chosen_by_user():
            stack.enter_context(threadpool_limits(1))
        if comm is None or comm.size == 1:
            return _coordinate(request, None, stop)
        channel = Channel(comm)
        if channel.rank == 0:
            return _coordinate_workers(request, WorkerControl(channel), stop, conclude)
        ending: tuple[int, Result | None] | DreamError = Worker(channel, stop, request.live).serve()
        if isinstance(ending, DreamError):
            raise ending
        return ending


def _coordinate(
    request: RunRequest, control: WorkerControl | None, stop: Stop
) -> tuple[int, Result]:
    # Imported here, so that workers load neither SciPy nor HDF5.
    from dream_mpi.driver.coordinator import Coordinator

    result = Coordinator(request, control, stop).run()
    return FINISHED if result.status == "finished" else STOPPED, result


def _coordinate_workers(
    request: RunRequest, control: WorkerControl, stop: Stop, conclude: Conclude | None
) -> tuple[int, Result]:
    """Coordinates a run and dismisses its workers. If some are stuck, it aborts the job."""
    if conclude is not None:
        control.grace = math.inf
    try:
        status, result = _coordinate(request, control, stop)
    except BaseException as error:
        if conclude is not None:
            conclude(error)
        known = error if isinstance(error, DreamError) else None
        if control.dismiss(known or DreamError(f"Rank 0 failed with {error!r}.")):
            raise
        print(f"Error: {known}" if known else traceback.format_exc(), file=sys.stderr)
        control.abort(known.status if known else FAILED)
    if conclude is not None:
        conclude(status)
    if not control.dismiss((status, None if request.own_process else result)):
        control.abort(status)
    return status, result
