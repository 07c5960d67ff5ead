"""Starts child processes.

Forking a rank can damage the state of its network. So under MPI, a helper process that was forked
before MPI began starts the children. A process with threads that a fork would lose, such as those
of JAX, starts a new interpreter instead.
"""

from __future__ import annotations

import atexit
import contextlib
import os
import signal
import socket
import subprocess
import sys
import traceback
import warnings
import weakref
from collections.abc import Callable, Mapping, Sequence

from dream_mpi.models.isolation import wire
from dream_mpi.models.isolation.processes import LAUNCHER_PREFIXES
from dream_mpi.user_code import Function

Live = Mapping[str, Function]
Main = Callable[[Sequence[int], Live], None]

# The rank's ends of its connections: if a child held one, the rank's death would go unnoticed.
private: weakref.WeakSet[socket.socket] = weakref.WeakSet()
_STOP_SIGNALS = {signal.SIGUSR1, signal.SIGUSR2, signal.SIGTERM, signal.SIGINT, signal.SIGHUP}
_THREADED_LIBRARIES = (
    "jax",
    "torch",
    "tensorflow",
    "polars",
    "numba.np.ufunc.omppool",
    "juliacall",
)
_helper: list[tuple[socket.socket, Live]] = []
_preparation: list[bytes] = []  # the argument of `prepare`, until it has been sent to the helper
_ending = contextlib.ExitStack()
atexit.register(_ending.close)


def fork(main: Callable[[], None]) -> int:
    """Runs `main` in a child that ignores the signals that stop a run, and returns its id.

    The child exits when `main` ends, and never returns to the caller.
    """
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about our own idle threads
        pid = os.fork()
    if pid:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return pid
    try:
        detach()
        main()
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(0)


def detach() -> None:
    """Frees a new child from its parent's signals, connections and MPI job."""
    os.setsid()
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
    for connection in list(private):
        connection.close()
    for name in [name for name in os.environ if name.startswith(LAUNCHER_PREFIXES)]:
        del os.environ[name]


def has_threaded_library() -> bool:
    """Says whether this process has loaded a library that is known to hang after a fork."""
    return any(name in sys.modules for name in _THREADED_LIBRARIES)


def start_helper(main: Main, live: Live, prepare: Callable[[bytes], None] | None = None) -> None:
    """Starts the helper, which serves until this process ends. Call it before MPI starts.

    Before its first child, the helper calls `prepare` with what `prepare_helper_with` was given.
    """
    if _helper or has_threaded_library():
        return
    ours, theirs = socket.socketpair()
    private.add(ours)

    def serve() -> None:
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that its children leave no zombies
        private.add(theirs)
        if prepare is not None:
            try:
                prepare(bytes(wire.receive(theirs)))
            except EOFError:
                return
        while descriptors := socket.recv_fds(theirs, 1, 8)[1]:
            for descriptor in descriptors:
                os.set_inheritable(descriptor, False)
            fork(lambda: main(descriptors, live))
            for descriptor in descriptors:
                os.close(descriptor)

    pid = fork(serve)
    theirs.close()
    _helper.append((ours, live))
    _preparation[:] = [b""] * (prepare is not None)
    _ending.callback(_stop_helper, ours, pid)


def prepare_helper_with(content: bytes) -> None:
    """Sets what the helper's `prepare` will get, unless that has been sent already."""
    _preparation[:] = [content] * len(_preparation)


def end_unused_helper() -> None:
    """Ends a helper that was started before it was known whether the model needs one."""
    if _preparation:
        _ending.close()


def _stop_helper(connection: socket.socket, pid: int) -> None:
    _helper.clear()
    _preparation.clear()
    connection.close()
    with contextlib.suppress(ChildProcessError):
        os.waitpid(pid, 0)


def has_helper(live: Live) -> bool:
    """Says whether there is a helper that inherited these live functions when it was forked."""
    return any(not live or live is known for _, known in _helper)


def start_interpreter(module: str, descriptors: Sequence[int]) -> subprocess.Popen[bytes]:
    """Runs a module in a new interpreter, which gets the descriptors as its arguments."""
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)  # until it has detached itself
    try:
        words = [sys.executable, "-P", "-m", module, *map(str, descriptors)]
        return subprocess.Popen(words, pass_fds=descriptors)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def spawn(main: Main, descriptors: Sequence[int], live: Live) -> int | None:
    """Runs `main` in a new process. Returns its id, or None if the helper is its parent."""
    if has_helper(live):
        with contextlib.suppress(OSError):
            if _preparation:
                wire.send(_helper[0][0], _preparation.pop())
            socket.send_fds(_helper[0][0], [b"!"], descriptors)
            return None
    return fork(lambda: main(descriptors, live))
