"""Picks the adapter that the [model] table asks for, in the process that will run the model."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import cast

from dream_mpi.errors import SettingError
from dream_mpi.models.base import Model
from dream_mpi.models.builtin import load_builtin
from dream_mpi.models.external.command import Command
from dream_mpi.models.library import load_library
from dream_mpi.models.matching.matcher import Matcher
from dream_mpi.models.python import KEY, adapt_function
from dream_mpi.problem.definition import Problem
from dream_mpi.user_code import UserCode


def adapt(problem: Problem, code: UserCode, home: Path = Path()) -> Model:
    """Returns the `Model` that the problem names. `home` is the scratch folder of a command."""
    settings = problem.model
    problem.likelihood.bind(code)
    if problem.adapter is not None:
        return cast(Model, problem.adapter(problem, code))
    if settings.command is not None:
        return Command(problem, code, home).as_model()
    if settings.python is None:
        for name in problem.observations.key_inputs:
            cure = "Only a Python function can take those, so remove it"
            raise SettingError(f"data.inputs.{name}", f"holds dates or names. {cure}.")
    if settings.builtin is not None:
        return load_builtin(settings.builtin, problem)
    if settings.library is not None:
        model = load_library(settings.library, problem)
    else:
        model = adapt_function(code.function(KEY, str(settings.python)), problem)
    if problem.observations.values is None:
        return model
    matcher = Matcher(problem, model.remarks)
    return replace(model, function=matcher.around(model.function, model.vectorized))
