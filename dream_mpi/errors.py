"""The errors that users see, and the exit statuses that go with them."""

from __future__ import annotations

import difflib
from collections.abc import Iterable

FINISHED, FAILED, BAD_INPUT, STOPPED = 0, 1, 2, 75


class DreamError(Exception):
    """The run could not go on. The message names the cause and what to do."""

    status = FAILED


class InputError(DreamError):
    """A setting, file or model that cannot be used as it is."""

    status = BAD_INPUT


class SettingError(InputError):
    """Bad input that one key of the run file is to blame for."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key = key
        self.problem = problem
        self.source = ""  # the run file, filled in by whoever knows it

    def __str__(self) -> str:
        return ": ".join(part for part in (self.source, self.key, self.problem) if part)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    by_lower = {name.lower(): name for name in known}
    if near := difflib.get_close_matches(word.lower(), by_lower, n=1):
        return f"Did you mean '{by_lower[near[0]]}'?"
    names = list(by_lower.values())
    if not names:
        return "Remove it."
    return f"Choose from: {', '.join(names[:30])}{', ...' if len(names) > 30 else '.'}"
