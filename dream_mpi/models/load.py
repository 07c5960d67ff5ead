"""Picks the adapter that the [model] table asks for."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from dream_mpi.errors import SettingError
from dream_mpi.models.base import Model
from dream_mpi.models.builtin import load_builtin
from dream_mpi.models.python import adapt_function, imported
from dream_mpi.problem.definition import Problem


@contextmanager
def loaded_model(problem: Problem, live: Callable[..., Any] | None = None) -> Iterator[Model]:
    """`live` is a function handed over in Python, in place of one named in the settings."""
    settings = problem.model
    if sum(given is not None for given in (live, settings.python, settings.builtin)) != 1:
        raise SettingError(
            "model", 'needs exactly one of python = "model.py:function" and builtin = "name".'
        )
    if live is not None:
        yield adapt_function(live, problem)
    elif settings.builtin is not None:
        yield load_builtin(settings.builtin, problem)
    else:
        with imported(str(settings.python)) as function:
            yield adapt_function(function, problem)
