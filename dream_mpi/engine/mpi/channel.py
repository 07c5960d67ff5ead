"""Passes messages between ranks. Nothing here blocks inside MPI, whose waits spin on a core."""

from __future__ import annotations

import pickle
import socket
import sys
import time
from collections import deque
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, NoReturn

from dream_mpi.engine.mpi.launcher import Launch, find_launch, note_exit_status
from dream_mpi.errors import InputError
from dream_mpi.mpi_library import import_mpi, library_name
from dream_mpi.mpi_waiting import advance, wait
from dream_mpi.native import core

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm, Request

    from dream_mpi.arrays import Floats

ARRIVAL_SECONDS = 0.5  # how long `poll` waits for the rest of a message, whose sender may be frozen
HOST_BYTES = 256  # for the name of a node
MOST_NAMED = 5  # the most ranks that a message lists


class Tag:
    """Names the kinds of message, as plain integers because an enum's members are slow to reach."""

    # Arrays of float64:
    POINTS = 1  # rows of a ticket and a point
    VALUES = 2  # rows of a ticket, its log-likelihood and the seconds it took
    # Pickled objects:
    OUTCOME = 3  # in place of VALUES, for a batch with failures or outputs
    SETUP = 4
    READY = 5  # the worker has the model, and says on which cores it runs
    ERROR = 6
    STOP = 7  # a worker was signalled
    HALT = 8  # begin nothing more
    HALTED = 9
    END = 10  # the job is over, with this result or error
    TRIM = 11  # the tickets whose outputs a worker must keep
    CALL = 12  # a function for a worker to call, with its arguments
    ANSWER = 13  # what that returned
    LOCATION = 14  # asks where a worker runs, and answers that


Message = tuple[int, int, Any]  # source, tag, body


def is_initialised() -> bool:
    loaded = sys.modules.get("mpi4py.MPI")
    return loaded is not None and bool(loaded.Is_initialized())


def find_communicator() -> Intracomm | None:
    """Returns the communicator of all ranks, or None if this process is on its own.

    Initialises MPI if need be, and raises `InputError` if launcher and library do not match.
    """
    launch = find_launch()
    if (launch is None or launch.size == 1) and not is_initialised():
        return None
    mpi = import_mpi()
    if not mpi.Is_initialized():
        # Under Open MPI's launcher, another library would abort before we could explain.
        about = mpi.Get_library_version().lower()
        if launch and "Open MPI" in launch.name and not ("open mpi" in about or "pmix" in about):
            raise _mismatch(launch, 1)
        mpi.Init_thread(mpi.THREAD_FUNNELED)  # more than is needed upsets some networks
    world: Intracomm = mpi.COMM_WORLD
    if launch and (launch.rank >= world.size or launch.size not in (None, world.size)):
        raise _mismatch(launch, world.size)
    return world


def _mismatch(launch: Launch, seen: int) -> InputError:
    return InputError(
        f"The launcher, {launch.name}, started {launch.size or 'several'} ranks, but the MPI "
        f"library, {library_name()}, sees {seen}. They are from different MPIs, so each rank "
        "would run alone. Use the mpirun that belongs to this library, or give srun the right "
        "--mpi (pmi2 for MPICH, pmix for Open MPI)."
    )


class Channel:
    """Sends and receives on a copy of a communicator, apart from the caller's own messages."""

    def __init__(self, comm: Intracomm) -> None:
        self._mpi = import_mpi()
        self.comm, request = comm.Idup()
        wait(request)
        self.rank, self.size = self.comm.rank, self.comm.size
        self._status = self._mpi.Status()
        self._anyone = self._mpi.ANY_SOURCE, self._mpi.ANY_TAG, self._status
        self._byte = self._mpi.BYTE
        self._sending: deque[tuple[Request, bytes | Floats]] = deque()
        self._arriving: list[tuple[Request, int, int, bytearray]] = []  # with source and tag

    def send(self, rank: int, tag: int, body: object = None) -> None:
        """Starts to send a pickled object to a rank."""
        self.send_buffer(rank, tag, pickle.dumps(body, pickle.HIGHEST_PROTOCOL))

    def send_to_workers(self, tag: int, body: object = None) -> None:
        """Starts to send a pickled object to every rank but 0."""
        content = pickle.dumps(body, pickle.HIGHEST_PROTOCOL)
        for rank in range(1, self.size):
            self.send_buffer(rank, tag, content)

    def send_buffer(self, rank: int, tag: int, buffer: bytes | Floats) -> None:
        """Starts to send raw bytes to a rank."""
        # The buffer must outlive the request.
        self._sending.append((self.comm.Isend((buffer, self._byte), rank, tag), buffer))

    def forget_sent(self) -> None:
        """Frees the buffers of the oldest messages, as far as those have left."""
        while self._sending and self._sending[0][0].Test():
            self._sending.popleft()
        if len(self._sending) > 16 * self.size:  # the oldest may be for a frozen rank
            self._sending = deque(entry for entry in self._sending if not entry[0].Test())

    def flush(self) -> None:
        """Waits until all that was sent has left. A large message moves only while we poll."""
        while self._sending:
            request, buffer = self._sending.popleft()
            wait(request, size=len(buffer) if isinstance(buffer, bytes) else buffer.nbytes)

    def poll(self) -> Message | None:
        """Returns the next message, or None if none has arrived."""
        status, anyone = self._status, self._anyone
        # A probe that finds nothing may still have drawn a message in, so look twice.
        found = self.comm.Improbe(*anyone) or self.comm.Improbe(*anyone)
        if found is not None:
            buffer, source, tag = bytearray(status.count), status.source, status.tag
            request = found.Irecv((buffer, self._byte))
            if not self._arriving and wait(request, ARRIVAL_SECONDS, len(buffer)):
                return source, tag, buffer if tag <= Tag.VALUES else pickle.loads(buffer)
            self._arriving.append((request, source, tag, buffer))
        return self._take_arrived() if self._arriving else None

    def _take_arrived(self) -> Message | None:
        """Returns a message that is whole by now, unless an earlier one of its sender is not."""
        behind = set()
        for place, (request, source, tag, buffer) in enumerate(self._arriving):
            if source not in behind and advance(request, len(buffer)):
                del self._arriving[place]
                return source, tag, buffer if tag <= Tag.VALUES else pickle.loads(buffer)
            behind.add(source)
        return None

    def gather_hosts(self) -> dict[int, str]:
        """Returns the node of each rank on rank 0, and nothing elsewhere. All ranks call it."""
        own = socket.gethostname().encode()[:HOST_BYTES].ljust(HOST_BYTES)
        gathered = bytearray(HOST_BYTES * self.size if self.rank == 0 else 0)
        wait(self.comm.Igather(own, gathered), size=len(gathered))
        names = (gathered[at : at + HOST_BYTES] for at in range(0, len(gathered), HOST_BYTES))
        return {rank: name.decode(errors="replace").strip() for rank, name in enumerate(names)}

    def abort_for_stuck(
        self, ranks: Collection[int], hosts: Mapping[int, str], status: int
    ) -> NoReturn:
        """Names the first few ranks that do not answer, with their nodes, and ends every rank."""
        named = [
            f"rank {rank}" + (f" on {hosts[rank]}" if rank in hosts else "")
            for rank in sorted(ranks)[:MOST_NAMED]
        ]
        if len(ranks) > MOST_NAMED:
            named.append(f"and {len(ranks) - MOST_NAMED:,} more")
        said = "Some ranks are still inside the model, or frozen. They are ended through MPI"
        print(f"{said}: {', '.join(named)}.", file=sys.stderr)
        self.abort(status)

    def close(self) -> None:
        self.flush()
        self.comm.Free()

    def abort(self, status: int) -> NoReturn:
        """Ends every rank of the job."""
        note_exit_status(status)
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.2)  # for the launcher to pass our last output on
        core.guard_exit(False)
        self._mpi.COMM_WORLD.Abort(status)
        raise SystemExit(status)
