"""Handles requests to stop, which come from signals and deadlines."""

from __future__ import annotations

import contextlib
import functools
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

from dream_mpi.errors import FAILED, STOPPED

SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
_IN_FORKS = (signal.SIG_IGN, signal.SIG_DFL, signal.SIG_DFL)
RESCUE_SECONDS = 2.0  # how long a model may ignore an interruption
# The most and the least time between two checks of whether a deadline has moved.
LONGEST_CHECK_SECONDS, SHORTEST_CHECK_SECONDS = 120.0, 1.0

T = TypeVar("T")


class Interrupted(BaseException):
    """Breaks out of a model run. It is no `Exception`, so the model's own handlers miss it."""


class Deadline(NamedTuple):
    """Says when a run must stop by itself, and why."""

    seconds: float  # counted from now, since the clocks of two nodes need not agree
    reason: str
    # Returns the seconds by which the deadline has moved. Its argument is a time limit.
    moved: Callable[[float], float] | None = None


class Stopped(Exception):
    """Reports a stop in the middle of a stage. What can be saved of that stage is saved."""


class Stop:
    """Records whether the run must stop, and why.

    A signal only sets `reason`. Inside `unless_stopped`, where nothing can be lost, it also
    interrupts the work.
    """

    def __init__(self) -> None:
        self.reason: str | None = None
        self.signals: list[int] = []  # every signal received, also after the first
        self._interruptible = self._inside = self._listening = self._watched = False
        self._cancelled = threading.Event()  # for the present deadlines
        self._rescuing, self._expiring = threading.Lock(), threading.Lock()

    def request(self, reason: str) -> None:
        """Asks for a stop. Only the first reason is kept."""
        self.reason = self.reason or reason

    def interrupt(self, reason: str) -> None:
        """Asks for a stop, and breaks out of `unless_stopped`. Signal handlers call this."""
        self.request(reason)
        if self._interruptible:
            self._interruptible = False
            raise Interrupted

    def unless_stopped(self, function: Callable[..., T], *arguments: object) -> T | None:
        """Calls a function and returns its result, or None if a stop was asked for first.

        A result that comes after a stop cannot be trusted: the model may have swallowed the
        interruption, or the signal may have killed a program that the model had started.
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
        _shield_forks()
        for number in SIGNALS if self._listening else ():
            signal.signal(number, self._on_signal)

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Takes over the signals until the block ends, and then also cancels any deadline."""
        earlier = {number: signal.getsignal(number) for number in SIGNALS}
        self.listen()
        try:
            yield
        finally:
            self.set_deadlines(())
            for number, handler in earlier.items() if self._listening else ():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def set_deadlines(self, deadlines: Iterable[Deadline]) -> None:
        """Has the first of these deadlines ask for a stop, and cancels any earlier ones."""
        with self._expiring:
            self._cancelled.set()
            self._cancelled = cancelled = threading.Event()
        for deadline in deadlines:
            threading.Thread(target=self._await, args=(deadline, cancelled), daemon=True).start()

    @contextlib.contextmanager
    def rescued_by(self, save: Callable[[], object]) -> Iterator[None]:
        """Has another thread call `save` and end the process if the model ignores a stop.

        This is needed because Python runs no signal handler while compiled code has the main
        thread.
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
        """Waits for a signal on the pipe `reading`, and rescues the run if the model goes on."""
        with os.fdopen(reading, "rb", buffering=0) as signals:
            while (number := signals.read(1)) and number[0] not in SIGNALS:
                pass
        if not number:
            return
        self.request(_signal_name(number[0]))
        time.sleep(RESCUE_SECONDS)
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

    def _await(self, deadline: Deadline, cancelled: threading.Event) -> None:
        """Sleeps until a deadline, and checks more and more often whether it has moved."""
        first_end = end = time.monotonic() + deadline.seconds
        while (left := end - time.monotonic()) > 0:
            checks = deadline.moved is not None and left > 2 * SHORTEST_CHECK_SECONDS
            if cancelled.wait(min(left / 2 if checks else left, LONGEST_CHECK_SECONDS)):
                return
            if deadline.moved is not None and checks:
                end = first_end + deadline.moved(left / 2)
        with self._expiring:
            if not cancelled.is_set():
                self.request(deadline.reason)
                if self._listening and (main := threading.main_thread().ident) is not None:
                    signal.pthread_kill(main, signal.SIGUSR1)

    def _on_signal(self, number: int, frame: object) -> None:
        self.signals.append(number)
        self.interrupt(_signal_name(number))


def describe_stop(reason: str | None, is_saved: bool = True) -> str:
    """Returns the last line that a stopped run or campaign prints."""
    advice = " and saved. Run the same command again to continue" if is_saved else ""
    return f"Stopped by {reason}{advice}."


@functools.cache
def _shield_forks() -> None:
    """Keeps a process that the model forks from passing its signals on as requests to stop.

    A pool ends its children with SIGTERM, perhaps before they have run a line, so the signals are
    blocked across the fork.
    """
    forking = threading.local()

    def before() -> None:
        forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)

    def after() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, forking.mask)

    def in_child() -> None:
        for number, handler in zip(SIGNALS, _IN_FORKS, strict=True):
            if isinstance(getattr(signal.getsignal(number), "__self__", None), Stop):
                signal.set_wakeup_fd(-1)
                signal.signal(number, handler)
        after()

    os.register_at_fork(before=before, after_in_parent=after, after_in_child=in_child)


def _signal_name(number: int) -> str:
    return "Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name
