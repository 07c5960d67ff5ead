"""Adapts a user's Python function as the model."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable

from dream_mpi.config.schema import Tables
from dream_mpi.errors import SettingError, suggest
from dream_mpi.models.base import Model
from dream_mpi.problem.definition import Problem

KEY = "model.python"


def adapt_function(
    function: Callable[..., object], problem: Problem, arguments: tuple[str, ...] = ("x",)
) -> Model:
    """Binds the options and inputs to a function that takes `arguments` by position."""
    settings, observations = problem.model, problem.observations
    inputs = observations.inputs | observations.key_inputs
    for name in settings.options.keys() & {*inputs, "rng"}:
        raise SettingError(f"model.options.{name}", "the model already gets this name. Rename it.")
    for column in inputs.values():
        column.flags.writeable = False  # an edit in place would differ from rank to rank
    keywords = {**settings.options, **inputs}
    takes_rng = _check_signature(function, keywords, set(inputs), arguments)
    stochastic = takes_rng if settings.stochastic is None else settings.stochastic
    if takes_rng and not stochastic:
        raise SettingError("model.stochastic", "is false, but the function takes rng. Remove one.")
    return Model(
        functools.partial(function, **keywords) if keywords else function,
        KEY,
        vectorized=settings.vectorized,
        takes_rng=takes_rng,
        stochastic=stochastic,
        block=settings.block if settings.vectorized and stochastic else None,
        wants_many=settings.vectorized,
    )


def _check_signature(
    function: Callable[..., object], keywords: Tables, inputs: set[str], arguments: tuple[str, ...]
) -> bool:
    """Refuses keywords that the function cannot take or must have. Says if it takes `rng`."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # a compiled function
        return False
    names = list(signature.parameters)[1:]
    takes_any = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
    for name in keywords:
        if name not in names and not takes_any:
            key = f"data.inputs.{name}" if name in inputs else f"model.options.{name}"
            raise SettingError(key, f"the function has no such argument. {suggest(name, names)}")
    takes_rng = "rng" in names
    try:
        signature.bind(*arguments, **keywords, **({"rng": None} if takes_rng else {}))
    except TypeError as error:
        form = ", ".join(arguments) + ", rng" * (len(arguments) > 1)
        raise SettingError(
            KEY,
            f"cannot call the function as f({form}, **options): {error}. Its first argument is the "
            "vector of all parameters; give the others in model.options or data.inputs.",
        ) from None
    return takes_rng
