"""Joins the MPI job early, so that the ranks need not each read the same modules."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from dream_mpi.engine.mpi.channel import find_communicator, is_initialised
from dream_mpi.engine.mpi.launcher import find_launch
from dream_mpi.engine.mpi.shared_imports import import_together, use_modules
from dream_mpi.engine.stop import Stop
from dream_mpi.models.isolation import forker

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# NumPy imports the last of these only when it is used.
NEEDED_BY_WORKERS = ("dream_mpi.driver.execute", "numpy.random")


def join_early(stop: Stop) -> Intracomm | None:
    """Initialises MPI for a command, and returns None if a launcher has started no other rank.

    It is not yet known whether the model is isolated, so the helper is forked in any case.
    """
    if (launch := find_launch()) is None or launch.size == 1 or is_initialised():
        return None
    forker.start_helper(_guard, {}, _prepare_helper)
    comm = find_communicator()
    stop.listen()  # again, since MPI may have set its own handlers
    if comm is not None and comm.size > 1:
        forker.prepare_helper_with(import_together(comm, NEEDED_BY_WORKERS))
    return comm


def _prepare_helper(modules: bytes) -> None:
    use_modules(modules)
    import dream_mpi.models.isolation.child  # noqa: F401


def _guard(descriptors: Sequence[int], live: forker.Live) -> None:
    from dream_mpi.models.isolation.child import guard

    guard(descriptors, live)
