"""Writes files so that they appear whole or not at all, and checks their format version."""

from __future__ import annotations

import contextlib
import errno
import io
import json
import math
import os
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

from dream_mpi.errors import DreamError, InputError

FORMAT_VERSION = 2
TEMPORARY = ".tmp"
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
PROBE_SECONDS = 0.1  # the longest time to spend on allocating space as a trial


class WriteError(DreamError):
    """Reports that a file of the run could not be written."""


class FolderLock(Protocol):
    """Describes the lock that this process holds on a folder."""

    token: str  # goes into the names of this process's temporary files

    def check(self) -> None:
        """Raises `InputError` if the lock is lost."""


_locks: dict[Path, FolderLock] = {}
_slow_devices: set[int] = set()  # devices on which allocating space writes to every block


@contextlib.contextmanager
def guarded_by(lock: FolderLock, folder: Path) -> Iterator[None]:
    """Lets files be published in a folder, until the block ends, only while the lock is held."""
    _locks[folder] = lock
    try:
        yield
    finally:
        _locks.pop(folder, None)


def _locks_over(path: Path) -> list[FolderLock]:
    return [lock for folder, lock in _locks.copy().items() if path.is_relative_to(folder)]


def check_format(version: int, path: Path) -> None:
    """Raises `InputError` if a file's format is newer than this package can read."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this dream_mpi reads up to "
            f"{FORMAT_VERSION}. Upgrade dream_mpi."
        )


@contextlib.contextmanager
def temporary_for(path: Path) -> Iterator[Path]:
    """Yields a temporary name to write under, and turns an `OSError` into a `WriteError`.

    After any error, the temporary file is removed to free its space.
    """
    locks = _locks_over(path)
    temporary = path.with_name(".".join([path.name, *(own.token for own in locks)]) + TEMPORARY)
    try:
        yield temporary
    except BaseException as error:
        with contextlib.suppress(OSError):
            temporary.unlink()
        if not isinstance(error, OSError):
            raise
        for lock in locks:
            with contextlib.suppress(OSError):
                lock.check()
        full = error.errno in _FULL
        raise WriteError(
            f"Could not write {path}: {error.strerror or error}. The last checkpoint is intact. "
            f"{'Free some space' if full else 'Check the folder'} and run the same command again."
        ) from None


def require_space(temporary: Path, size: int) -> None:
    """Raises `OSError` unless there is room for `size` bytes.

    It precedes writes through HDF5's own drivers, which do not survive a full disk well.
    """
    size += 2**18  # for HDF5's own records
    if shutil.disk_usage(temporary.parent).free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    with temporary.open("wb", buffering=0) as file:
        try:
            _allocate(file.fileno(), size)  # a quota does not show in the free space
            file.truncate(size)
        except OSError as error:
            if error.errno in _FULL:
                raise
    temporary.unlink()


def _allocate(descriptor: int, size: int) -> None:
    """Allocates space in growing pieces, as far as that proves to be quick."""
    device, began, done = os.fstat(descriptor).st_dev, time.monotonic(), 0
    while done < size and device not in _slow_devices and hasattr(os, "posix_fallocate"):
        os.posix_fallocate(descriptor, done, piece := min(max(done, 2**18), size - done))
        done += piece
        if time.monotonic() - began > PROBE_SECONDS:
            _slow_devices.add(device)


class _ErrorKeepingFile(io.FileIO):
    """Keeps the first error of a write to itself, and writes nothing after that."""

    error: OSError | None = None

    def write(self, content: Any, /) -> int:
        rest = whole = memoryview(content).cast("B")
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0


@contextlib.contextmanager
def deferring_errors(temporary: Path) -> Iterator[io.FileIO]:
    """Opens a new file for HDF5, which must not see a write fail, and raises that at the end."""
    with _ErrorKeepingFile(temporary, "w+") as file:
        try:
            yield file
        finally:
            if file.error is not None:
                raise file.error


def publish(temporary: Path, path: Path, durable: bool = True) -> None:
    """Gives a finished file its name. If `durable`, it is first made safe on disk.

    A new holder of the folder's lock removes all temporary files before it reads any other. So if
    the lock is lost after the check here, the file gets its name before that reading, or never.
    """
    if durable:
        _sync(temporary)
    for lock in _locks_over(path):
        lock.check()
    temporary.replace(path)
    if durable:
        with contextlib.suppress(OSError):  # some file systems cannot sync a folder
            _sync(path.parent)


def to_json(content: object) -> str:
    """Returns indented JSON, with null for NaN and the infinities."""
    return json.dumps(_finite(content), indent=2)


def write_json(path: Path, content: object, durable: bool = True) -> None:
    """Replaces a JSON file in one step. If `durable`, it is first synced to disk."""
    with temporary_for(path) as temporary:
        temporary.write_text(to_json(content) + "\n", encoding="ascii")
        publish(temporary, path, durable)


def read_json(path: Path) -> dict[str, Any] | None:
    """Returns the object in a JSON file, or None if the file is absent or damaged."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return content if isinstance(content, dict) else None


def _finite(content: object) -> object:
    """Returns the content with None for NaN and the infinities, which JSON lacks."""
    if isinstance(content, dict):
        return {key: _finite(value) for key, value in content.items()}
    if isinstance(content, list):
        return [_finite(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
