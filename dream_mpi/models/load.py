"""Loads the model, in this process or in a child."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dream_mpi.errors import SettingError
from dream_mpi.models.adapt import adapt
from dream_mpi.models.base import Model
from dream_mpi.models.external.command import Command
from dream_mpi.models.external.workspace import digest_file
from dream_mpi.models.fingerprint import source_digests
from dream_mpi.models.isolation.isolated import Isolated
from dream_mpi.models.library import library_path
from dream_mpi.problem.definition import Problem
from dream_mpi.user_code import UserCode

_KINDS = ("python", "command", "library", "builtin")
_FOR_COMMANDS = (
    "folder",
    "templates",
    "literal",
    "scaled",
    "link",
    "exclude",
    "stdin",
    "environment",
    "scratch",
    "output",
)


def is_isolated(table: Mapping[str, Any]) -> bool:
    """Returns whether a [model] table, validated or not, needs a child process."""
    return any(table.get(key) for key in ("command", "timeout", "isolate"))


def load_model(problem: Problem, code: UserCode) -> Model:
    """Checks the [model] table, and returns a model that can be called while `code` is open."""
    _check_keys(problem)
    if not is_isolated(vars(problem.model)):
        return adapt(problem, code)
    problem.likelihood.bind(code)
    isolated = Isolated(problem, code.live)
    code.callback(isolated.close)
    return isolated.load()


def model_digests(problem: Problem, code: UserCode) -> dict[str, str]:
    """Returns digests of the model's files, by which a resumed run notices a changed model."""
    settings = problem.model
    if settings.library is not None:
        return {"the library": digest_file(library_path(settings.library))}
    if settings.command is not None:
        reading = settings.output and settings.output.python
        own = source_digests(code, reading) if reading else {}
        return dict(Command(problem, code, Path()).digests()) | own
    return source_digests(code, settings.python) if settings.python else {}


def _check_keys(problem: Problem) -> None:
    settings = problem.model
    if sum(getattr(settings, kind) is not None for kind in _KINDS) != 1:
        raise SettingError(
            "model",
            'needs exactly one of python = "model.py:function", command = ["./program"], '
            'library = "libmodel.so:function" and builtin = "name".',
        )
    if settings.command is None:
        for key in (key for key in _FOR_COMMANDS if getattr(settings, key)):
            raise SettingError(f"model.{key}", "is for a model.command. Remove it.")
    if settings.vectorized and (settings.command or settings.library):
        raise SettingError("model.vectorized", "is for Python functions. Remove it.")
    if settings.isolate is False and (settings.timeout or settings.command):
        raise SettingError(
            "model.isolate", "cannot be false with a command or a timeout. Remove it."
        )
    if settings.folder and Path(problem.output).is_relative_to(settings.folder):
        raise SettingError(
            "model.folder",
            "holds the output folder, and so would be copied into itself. Put the program's files "
            "in a folder of their own.",
        )
