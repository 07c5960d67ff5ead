"""Allows only one writer per output folder. A dead writer leaves nothing to clear.

On one machine, `flock` settles it. Between machines it may fail, hold for one node only, or outlive
a dead node. So the holder also writes a heartbeat, and a newcomer watches for it to change.

A silent writer may only be frozen. So each new holder puts a file of its own in the lock's place,
and a writer whose file has been replaced can publish nothing more; see `files.publish`.
"""

from __future__ import annotations

import contextlib
import errno
import fcntl
import json
import os
import secrets
import socket
import time
from collections.abc import Mapping
from pathlib import Path
from typing import cast

from dream_mpi.errors import InputError
from dream_mpi.repeating import repeating
from dream_mpi.storage.files import TEMPORARY, guarded_by, read_json
from dream_mpi.storage.records import LockHolder

BEAT_SECONDS = 2.0
SILENT_SECONDS = 20.0  # a writer on another machine that is silent for so long counts as dead
LONG_DEAD_SECONDS = 600.0  # an older heartbeat is not watched; allows for clocks that disagree
_RECORD_BYTES = 512  # always overwritten in place, so that a full disk cannot stop the beat

_held: set[int] = set()


def _close_in_child() -> None:
    # A process forked by the model would otherwise keep the lock after we are gone.
    while _held:
        os.close(_held.pop())


os.register_at_fork(after_in_child=_close_in_child)


def holder(path: Path) -> LockHolder | None:
    """Returns the writer's host and pid if it seems alive. It takes no lock, and does not wait."""
    record = cast("LockHolder | None", read_json(path))
    if not record:
        return None
    if record.get("host") == socket.gethostname():
        return record if _is_alive(record) else None
    return record if time.time() - record.get("time", 0) < 3 * SILENT_SECONDS else None


def _is_alive(record: LockHolder) -> bool:
    """Says whether a writer on this machine lives. Its process id may have passed to another."""
    try:
        os.kill(record["pid"], 0)
    except OSError as error:
        if error.errno != errno.EPERM:
            return False
    state, started = _describe_process(record["pid"])
    return state != "Z" and (not started or record.get("started", started) == started)


def _describe_process(pid: int) -> tuple[str, str]:
    """Returns the state of a process and the tick at which it began, if the system says."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return "", ""
    return fields[0], fields[19]


class Lock:
    """Holds the lock on a folder from its creation until `release`, and writes the heartbeat."""

    def __init__(self, path: Path) -> None:
        self._path, self.token = path, secrets.token_hex(4)
        started = _describe_process(os.getpid())[1]
        self._identity = {"host": socket.gethostname(), "pid": os.getpid(), "started": started}
        while not self._try_to_take():
            pass
        _held.add(self._descriptor)
        self._holding = contextlib.ExitStack()
        self._holding.enter_context(guarded_by(self, path.parent))
        self._holding.enter_context(repeating(BEAT_SECONDS, self._try_to_beat))

    def release(self) -> None:
        self._holding.close()
        with contextlib.suppress(OSError):
            self._write({})
        _held.discard(self._descriptor)
        with contextlib.suppress(OSError):
            os.close(self._descriptor)

    def check(self) -> None:
        """Raises `InputError` if another run has taken the folder."""
        if not self._is_in_place(self._descriptor):
            raise InputError(
                f"This run has lost its lock on {self._path.parent}{self._name_holder()}, and "
                "writes nothing more. If no other run is using the folder, run the same command "
                "again."
            )

    def _try_to_take(self) -> bool:
        """Takes the lock once its writer is dead, unless another newcomer has been quicker."""
        earlier = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            self._wait_for_writer(earlier)
            if is_first := self._is_in_place(earlier):
                self._replace()
            return is_first
        finally:
            with contextlib.suppress(OSError):
                os.close(earlier)

    def _replace(self) -> None:
        own = self._path.with_name(f"{self._path.name}.{self.token}{TEMPORARY}")
        self._descriptor = os.open(own, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
        try:
            _flock(self._descriptor)
            self._beat()
            own.replace(self._path)
        except BaseException:
            os.close(self._descriptor)
            own.unlink(missing_ok=True)
            raise

    def _is_in_place(self, descriptor: int) -> bool:
        """Says whether an open file is still the one at the lock's path."""
        try:
            with self._path.open("rb") as file:  # which makes an NFS client ask the server
                return os.path.sameopenfile(descriptor, file.fileno())
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ESTALE):
                raise
            return False

    def _wait_for_writer(self, descriptor: int) -> None:
        """Returns once the last writer is gone or silent, or raises `InputError` if it lives."""
        is_locked = _flock(descriptor)
        record = cast("LockHolder | None", read_json(self._path))
        is_local = bool(record and record.get("host") == socket.gethostname())
        if is_locked is False:  # by a live writer, or on NFSv3 by a dead node
            if record and is_local and _is_alive(record):
                raise self._refusal()
        elif (
            not record
            or time.time() - record.get("time", 0) > LONG_DEAD_SECONDS
            or (is_local and (is_locked or not _is_alive(record)))
        ):
            return
        give_up = time.monotonic() + SILENT_SECONDS
        while time.monotonic() < give_up:
            time.sleep(BEAT_SECONDS / 4)
            if (latest := read_json(self._path)) not in (None, record):
                if latest:
                    raise self._refusal()
                return

    def _name_holder(self) -> str:
        record = read_json(self._path)
        return f" (process {record.get('pid')} on {record.get('host')})" if record else ""

    def _refusal(self) -> InputError:
        return InputError(
            f"Another run is writing to {self._path.parent}{self._name_holder()}. "
            "Wait for it to end, stop it, or choose another folder with --set output=..."
        )

    def _try_to_beat(self) -> None:
        with contextlib.suppress(OSError):
            self._beat()

    def _beat(self) -> None:
        self._write({**self._identity, "time": time.time()})
        os.fsync(self._descriptor)  # otherwise an NFS client would keep it to itself

    def _write(self, record: Mapping[str, object]) -> None:
        os.pwrite(self._descriptor, json.dumps(record).ljust(_RECORD_BYTES).encode(), 0)


def _flock(descriptor: int) -> bool | None:
    """Tries to take the file lock. Returns None if the file system has no locks."""
    for _ in range(20):  # a writer that was killed just now may take a moment to go
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(0.05)
        except OSError:
            return None
        else:
            return True
    return False
