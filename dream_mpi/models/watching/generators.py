"""Notices a model that draws from a random generator of its own, which no ticket seeds."""

from __future__ import annotations

import contextlib
import functools
import itertools
import random
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dream_mpi.models.base import Remarks

MOST_OBJECTS, MOST_ENTRIES, DEPTH = 5000, 500, 5  # limits on the search for generators
_KINDS = np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random


class OwnGenerators:
    """Compares the state of the generators that a function can reach, before and after a call."""

    def __init__(self, function: object, remarks: Remarks) -> None:
        self._function, self._remarks = function, remarks
        self._states: list[tuple[str, object, str]] = []

    def before(self) -> None:
        found = _find_generators(self._function)
        self._states = [(name, generator, _state(generator)) for name, generator in found]

    def after(self) -> None:
        for name in [name for name, own, state in self._states if _state(own) != state][:1]:
            self._remarks.add(
                f"the model draws from a generator of its own, {name}. If that generator has a "
                "fixed seed, every rank and every restart repeats the same noise, which can bias "
                "the posterior. If it has none, no run can be repeated. Give the function an "
                "argument rng, and draw from that."
            )


def _state(generator: Any) -> str:
    if isinstance(generator, random.Random):
        return repr(generator.getstate())
    if isinstance(generator, np.random.RandomState):
        state = generator.get_state(legacy=False)
    else:
        state = getattr(generator, "bit_generator", generator).state
    with np.printoptions(threshold=sys.maxsize):
        return repr(state)


def _find_generators(function: object) -> Iterator[tuple[str, object]]:
    """Yields each generator that a function can reach, with its name, except the global ones."""
    seen = {id(np.random.mtrand._rand), id(random._inst)}
    level, folders = [("", function)], set[Path]()
    for _ in range(DEPTH + 1):
        following: list[tuple[str, object]] = []
        for name, found in level:
            if id(found) in seen or len(seen) > MOST_OBJECTS:
                continue
            seen.add(id(found))
            if issubclass(type(found), _KINDS):
                if not isinstance(found, random.SystemRandom):
                    yield name, found
                continue
            with contextlib.suppress(Exception):  # a user's object may raise on any access
                following += itertools.islice(_parts(name, found, folders), MOST_ENTRIES)
        level = following


def _parts(name: str, found: Any, folders: set[Path]) -> Iterator[tuple[str, object]]:
    """Yields what an object holds. It enters only the modules in the model's own `folders`."""
    if isinstance(found, functools.partial):
        yield from ((name, part) for part in (found.func, *found.args))
        yield from found.keywords.items()
    elif isinstance(found, types.MethodType):
        yield from (("self", found.__self__), (name, found.__func__))
    elif isinstance(found, types.FunctionType):
        if not folders:
            folders.add(Path(found.__code__.co_filename).parent)
        cells = zip(found.__code__.co_freevars, found.__closure__ or (), strict=True)
        yield from ((own, cell.cell_contents) for own, cell in cells)
        yield from ((f"a default of {found.__name__}", own) for own in found.__defaults__ or ())
        yield from (found.__kwdefaults__ or {}).items()
        if Path(found.__code__.co_filename).parent in folders:
            yield from found.__globals__.items()
    elif isinstance(found, types.ModuleType):
        if Path(vars(found).get("__file__") or "/").parent in folders:
            yield from ((f"{name}.{own}", part) for own, part in vars(found).items())
    elif isinstance(found, list | tuple | dict):
        entries = found.items() if isinstance(found, dict) else enumerate(found)
        if name != "__builtins__":
            yield from ((f"{name}[{key!r}]", part) for key, part in itertools.islice(entries, 20))
    else:
        yield from ((f"{name or 'self'}.{own}", part) for own, part in vars(found).items())
        if not name:
            yield name, type(found).__call__
