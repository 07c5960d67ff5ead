"""Defines the errors that users see, and the exit statuses that go with them."""

from __future__ import annotations

import difflib
from collections.abc import Iterable

FINISHED, FAILED, BAD_INPUT, STOPPED = 0, 1, 2, 75


class DreamError(Exception):
    """Reports that a run could not go on.

    This is the base class of every error whose message is meant for users. The message names the
    cause and says what to do.

    Attributes
    ----------
    status : int
        The exit status that the command line gives for this error.

    Examples
    --------
    >>> import dream_mpi
    >>> try:
    ...     dream_mpi.streamflow_signatures([1.0, 2.0], [3.0])
    ... except dream_mpi.DreamError as error:
    ...     print(error)
    Give discharge and rain as two series of the same length.
    """

    status = FAILED


class InputError(DreamError):
    """Reports a setting, file or model that cannot be used as it is.

    It is a kind of `DreamError`. The command line exits with status 2 for it.

    Examples
    --------
    >>> import dream_mpi
    >>> try:
    ...     dream_mpi.streamflow_signatures([1.0, 2.0], [3.0])
    ... except dream_mpi.InputError as error:
    ...     print(error.status, error)
    2 Give discharge and rain as two series of the same length.
    """

    status = BAD_INPUT


class SettingError(InputError):
    """Reports bad input that is due to one key of the run file."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key = key
        self.problem = problem
        self.source = ""  # the run file, filled in by whoever knows it

    def __str__(self) -> str:
        return ": ".join(part for part in (self.source, self.key, self.problem) if part)


def suggest(word: str, known: Iterable[str]) -> str:
    """Returns a sentence that offers the nearest known word, or else lists the known words."""
    by_lower = {name.lower(): name for name in known}
    if near := difflib.get_close_matches(word.lower(), by_lower, n=1):
        return f"Did you mean '{by_lower[near[0]]}'?"
    names = list(by_lower.values())
    if not names:
        return "Remove it."
    return f"Choose from: {', '.join(names[:30])}{', ...' if len(names) > 30 else '.'}"
