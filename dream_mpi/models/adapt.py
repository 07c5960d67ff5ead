"""Picks the adapter that the [model] table asks for, in the process that will run the model."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, cast

from dream_mpi.errors import SettingError
from dream_mpi.models.base import Model
from dream_mpi.models.builtin import load_builtin
from dream_mpi.models.external.command import Command
from dream_mpi.models.external.workspace import FolderContents, Workspace
from dream_mpi.models.library import load_library
from dream_mpi.models.matching.matcher import Matcher
from dream_mpi.models.python import KEY, adapt_function
from dream_mpi.models.server import ServerModel
from dream_mpi.models.teams.placement import ModelTeam
from dream_mpi.models.watching.files import WrittenFiles
from dream_mpi.problem.definition import Problem
from dream_mpi.user_code import UserCode

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def adapt(
    problem: Problem,
    code: UserCode,
    home: Path = Path(),
    team: ModelTeam | None = None,
    comm: Intracomm | None = None,
) -> Model:
    """Returns the `Model` that the problem names.

    `home` is the scratch folder of a child process. A program is started on `team`, and a function
    or a library gets the communicator `comm` of the team that this process is part of.
    """
    settings, is_first = problem.model, comm is None or comm.rank == 0
    problem.likelihood.bind(code)
    if settings.command is not None:
        return Command(problem, code, home, team).as_model()
    workspace = None if settings.folder is None else _enter_folder(problem, home, comm)
    model = _load(problem, code, comm)
    if workspace is not None and is_first:
        workspace.keep_new_entries()  # such as what an import has compiled
        model = replace(model, prepare=workspace.reset)
    if settings.builtin is not None or not is_first:
        return model
    if problem.watches_files and settings.url is None:
        file = Path(str(settings.python or settings.library).rpartition(":")[0])
        watcher = WrittenFiles([file.parent] * file.is_absolute(), model.remarks)
        model = replace(model, watchers=(*model.watchers, watcher))
    if problem.observations.values is None or problem.adapter is not None:
        return model
    matcher = Matcher(problem, model.remarks)
    return replace(model, function=matcher.around(model.function, model.vectorized))


def _load(problem: Problem, code: UserCode, comm: Intracomm | None) -> Model:
    settings = problem.model
    if problem.adapter is not None:
        return cast(Model, problem.adapter(problem, code))
    if settings.python is not None:
        return adapt_function(code.function(KEY, settings.python), problem, comm=comm)
    for name in problem.observations.key_inputs:
        raise SettingError(
            f"data.inputs.{name}",
            "holds dates or names, which only a Python function can take. Remove it.",
        )
    if settings.library is not None:
        return load_library(settings.library, problem, comm)
    if settings.url is not None:
        return ServerModel(settings.url, problem).as_model(bool(settings.stochastic))
    return load_builtin(str(settings.builtin), problem)


def _enter_folder(problem: Problem, home: Path, comm: Intracomm | None) -> Workspace:
    """Makes this process's copy of `model.folder` its current folder. A team shares one copy."""
    workspace = Workspace(FolderContents(problem.model, ()), home / "folder")
    if comm is None or comm.rank == 0:
        workspace.reset()
    if comm is not None:
        comm.Barrier()
    if not workspace.path.is_dir():
        raise SettingError(
            "model.scratch", "is not shared by all nodes of a team. Name a folder that all can see."
        )
    os.chdir(workspace.path)
    return workspace
