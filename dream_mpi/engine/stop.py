"""Requests to stop: signals and deadlines."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

from dream_mpi.errors import FAILED, STOPPED

SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
PATIENCE_SECONDS = 2.0  # with a model that does not heed an interruption

T = TypeVar("T")


class Interrupted(BaseException):
    """Breaks out of a model run. Not an Exception, so that the model's own handlers miss it."""


class Deadline(NamedTuple):
    seconds: float  # from now: the clocks of two nodes need not agree
    reason: str


class Stopped(Exception):
    """A stop was asked for in the midst of a stage, and what can be saved of that is saved."""


class Stop:
    """A signal only sets `reason`, except inside `unless_stopped`, where nothing can be lost."""

    def __init__(self) -> None:
        self.reason: str | None = None
        self._interruptible = self._inside = self._listening = self._watched = False
        self._timer: threading.Timer | None = None
        self._rescuing = threading.Lock()

    def request(self, reason: str) -> None:
        self.reason = self.reason or reason

    def interrupt(self, reason: str) -> None:
        """For a signal handler: asks for a stop, and breaks out of `unless_stopped`."""
        self.request(reason)
        if self._interruptible:
            self._interruptible = False
            raise Interrupted

    def unless_stopped(self, function: Callable[..., T], *arguments: Any) -> T | None:
        """The function's result, or None if a stop was asked for before it returned.

        Such a result cannot be trusted: the model may have swallowed the interruption, or the
        signal may have killed a program that it had started.
        """
        result = None
        try:
            try:
                self._interruptible = self._inside = True
                if not self.reason:
                    result = function(*arguments)
            finally:
                self._interruptible = False
        except Interrupted:
            pass
        finally:
            with self._rescuing:  # once a rescue has begun, this thread stays here
                self._inside = False
        return None if self.reason else result

    def listen(self) -> None:
        """Takes over the signals, if this is the main thread."""
        self._listening = threading.current_thread() is threading.main_thread()
        for number in SIGNALS if self._listening else ():
            signal.signal(number, self._on_signal)

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Like `listen`, and then gives the signals back."""
        earlier = {number: signal.getsignal(number) for number in SIGNALS}
        self.listen()
        try:
            yield
        finally:
            self.set_deadline(None)
            for number, handler in earlier.items() if self._listening else ():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def set_deadline(self, deadline: Deadline | None) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer.join()
            self._timer = None
        if deadline is not None:
            seconds = min(deadline.seconds, threading.TIMEOUT_MAX / 2)
            self._timer = threading.Timer(seconds, self._expire, (deadline.reason,))
            self._timer.daemon = True
            self._timer.start()

    @contextlib.contextmanager
    def rescued_by(self, save: Callable[[], object]) -> Iterator[None]:
        """If the model ignores a stop, another thread calls `save` and ends the process.

        Python runs no signal handler while compiled code has the main thread.
        """
        reading, writing = os.pipe()
        os.set_blocking(writing, False)
        earlier = signal.set_wakeup_fd(writing, warn_on_full_buffer=False)
        self._watched = True
        threading.Thread(target=self._watch, args=(reading, save), daemon=True).start()
        try:
            yield
        finally:
            with self._rescuing:
                signal.set_wakeup_fd(earlier)
                os.close(writing)
                self._watched = False

    def _watch(self, reading: int, save: Callable[[], object]) -> None:
        with os.fdopen(reading, "rb", buffering=0) as signals:
            while (number := signals.read(1)) and number[0] not in SIGNALS:
                pass
        if not number:
            return
        self.request(_name(number[0]))
        time.sleep(PATIENCE_SECONDS)
        with self._rescuing:
            if not (self._inside and self._watched):
                return
            status = STOPPED
            try:
                save()
            except BaseException:
                traceback.print_exc()
                status = FAILED
            sys.stdout.flush()
            os._exit(status)

    def _expire(self, reason: str) -> None:
        self.request(reason)
        if self._listening and (main := threading.main_thread().ident) is not None:
            signal.pthread_kill(main, signal.SIGUSR1)

    def _on_signal(self, number: int, frame: object) -> None:
        self.interrupt(_name(number))


def _name(number: int) -> str:
    return "Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name
