"""Picks the adapter that the [model] table asks for."""

from __future__ import annotations

from dream_mpi.errors import SettingError
from dream_mpi.models.base import Model
from dream_mpi.models.builtin import load_builtin
from dream_mpi.models.python import KEY, adapt_function
from dream_mpi.problem.definition import Problem
from dream_mpi.user_code import UserCode


def load_model(problem: Problem, code: UserCode) -> Model:
    """It can be called for as long as `code` is open."""
    settings = problem.model
    if (settings.python is None) == (settings.builtin is None):
        raise SettingError(
            "model", 'needs exactly one of python = "model.py:function" and builtin = "name".'
        )
    if settings.builtin is not None:
        return load_builtin(settings.builtin, problem)
    return adapt_function(code.function(KEY, str(settings.python)), problem)
