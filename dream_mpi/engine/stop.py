"""Requests to stop: signals and deadlines."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)

T = TypeVar("T")


class Interrupted(BaseException):
    """Breaks out of a model run. Not an Exception, so that the model's own handlers miss it."""


class Stop:
    """A signal only sets `reason`, except inside `unless_stopped`, where nothing can be lost."""

    def __init__(self) -> None:
        self.reason: str | None = None
        self._interruptible = False
        self._listening = False

    def request(self, reason: str) -> None:
        self.reason = self.reason or reason

    def unless_stopped(self, function: Callable[..., T], *arguments: Any) -> T | None:
        """The function's result, or None if a stop was asked for before it returned.

        Such a result cannot be trusted: the model may have swallowed the interruption, or the
        signal may have killed a program that it had started.
        """
        try:
            try:
                self._interruptible = True
                result = None if self.reason else function(*arguments)
            finally:
                self._interruptible = False
        except Interrupted:
            return None
        return None if self.reason else result

    def listen(self) -> None:
        """Takes over the signals, if this is the main thread."""
        self._listening = threading.current_thread() is threading.main_thread()
        for number in SIGNALS if self._listening else ():
            signal.signal(number, self._on_signal)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Like `listen`, and then gives the signals back."""
        earlier = {number: signal.getsignal(number) for number in SIGNALS}
        self.listen()
        try:
            yield
        finally:
            for number, handler in earlier.items() if self._listening else ():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _on_signal(self, number: int, frame: object) -> None:
        self.request("Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name)
        if self._interruptible:
            self._interruptible = False
            raise Interrupted
