"""Loads the model, in this process or in a child."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from dream_mpi.errors import SettingError
from dream_mpi.models.adapt import adapt
from dream_mpi.models.base import Model
from dream_mpi.models.external.command import Command
from dream_mpi.models.external.workspace import FolderContents, digest_file
from dream_mpi.models.fingerprint import source_digests
from dream_mpi.models.isolation.isolated import Isolated
from dream_mpi.models.library import library_path
from dream_mpi.models.teams.placement import ModelTeam
from dream_mpi.problem.definition import Problem
from dream_mpi.user_code import UserCode

_KINDS = ("python", "command", "library", "builtin", "url")
_WITH_FOLDERS = ("python", "command", "library")
# The kinds of model that each key is for, where that is not all of them.
_ONLY_FOR = {
    **dict.fromkeys(("templates", "literal", "scaled", "stdin", "output"), ("command",)),
    **dict.fromkeys(("folder", "link", "exclude", "scratch"), _WITH_FOLDERS),
    **dict.fromkeys(("ranks", "launcher", "environment"), _WITH_FOLDERS),
    "named": ("python",),
    "name": ("url",),
}
# For a function or a library, each of these keys has an effect only together with another.
_NEEDS = {"link": "folder", "exclude": "folder", "scratch": "folder", "environment": "ranks"}
_ISOLATING = ("command", "timeout", "folder", "ranks")
LARGEST_TRIAL_TEAM = 16  # the most processes that are started only to check that a model loads


def is_isolated(table: Mapping[str, Any]) -> bool:
    """Returns whether a [model] table, validated or not, needs a child process."""
    return any(table.get(key) for key in (*_ISOLATING, "isolate"))


def load_model(
    problem: Problem, code: UserCode, team: ModelTeam | None = None, described: Model | None = None
) -> Model:
    """Checks the [model] table, and returns a model that can be called while `code` is open.

    A worker gives its `team`, and the model as rank 0 has `described` it.
    """
    _check_keys(problem)
    settings = problem.model
    if not is_isolated(vars(settings)):
        return adapt(problem, code)
    problem.likelihood.bind(code)
    if team is None and settings.ranks:
        team = ModelTeam.local(settings.ranks)
    isolated = Isolated(problem, code, team)
    code.callback(isolated.close)
    if settings.command or not (settings.folder or settings.ranks):
        return isolated.load()
    # The output folder may not be touched yet, so the copy of the folder must wait.
    return isolated.take(described or _describe(problem, code))


def _describe(problem: Problem, code: UserCode) -> Model:
    """Loads a model only to check it, in a temporary folder and, if possible, on one process."""
    settings = problem.model.replace(scratch=problem.model.scratch or True, launcher=None)

    def load_on(team: ModelTeam | None) -> Model:
        with closing(Isolated(replace(problem, model=settings), code, team)) as isolated:
            return isolated.load().described()

    if not settings.ranks:
        return load_on(None)
    try:
        return load_on(ModelTeam.local(1))
    except SettingError as error:
        is_import = error.problem.startswith(("importing", "while it was loaded"))
        if not (is_import and 1 < settings.ranks <= LARGEST_TRIAL_TEAM):
            raise
    return load_on(ModelTeam.local(settings.ranks))


def model_digests(problem: Problem, code: UserCode) -> dict[str, str]:
    """Returns digests of the model's files, by which a resumed run notices a changed model."""
    settings = problem.model
    if settings.command is not None:
        reading = settings.output and settings.output.python
        own = source_digests(code, reading) if reading else {}
        return dict(Command(problem, code, Path()).digests()) | own
    # Python files that the model imports count by their code, and not by their comments.
    is_inside = (settings.python or "").startswith(f"{settings.folder}/")
    files = FolderContents(settings, ()).digests()
    found = {name: digest for name, digest in files if not (is_inside and name.endswith(".py"))}
    if settings.library is not None:
        return found | {"the library": digest_file(library_path(settings.library))}
    return found | (source_digests(code, settings.python) if settings.python else {})


def _check_keys(problem: Problem) -> None:
    settings = problem.model
    if len(kinds := [kind for kind in _KINDS if getattr(settings, kind) is not None]) != 1:
        raise SettingError(
            "model",
            'needs exactly one of python = "model.py:function", command = ["./program"], '
            'library = "libmodel.so:function", url = "http://host:4242" and builtin = "name".',
        )
    for key, takers in _ONLY_FOR.items():
        if getattr(settings, key) and kinds[0] not in takers:
            listing = " or ".join(f"model.{kind}" for kind in takers)
            raise SettingError(f"model.{key}", f"is for a {listing} only. Remove it.")
    for key, needed in ({"launcher": "ranks"} | ({} if settings.command else _NEEDS)).items():
        if getattr(settings, key) and not getattr(settings, needed):
            raise SettingError(f"model.{key}", f"has no effect without model.{needed}. Remove it.")
    if settings.vectorized and (settings.command or settings.library or settings.url):
        raise SettingError("model.vectorized", "is for Python functions only. Remove it.")
    for key in (key for key in _ISOLATING if getattr(settings, key) and settings.isolate is False):
        raise SettingError("model.isolate", f"cannot be false with model.{key}. Remove it.")
    if settings.folder and Path(problem.output).is_relative_to(settings.folder):
        raise SettingError(
            "model.folder",
            "holds the output folder, and so would be copied into itself. Put the model's files "
            "in a folder of their own.",
        )
