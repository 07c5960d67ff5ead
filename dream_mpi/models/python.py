"""Adapts a user's Python function as the model."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from dream_mpi.arrays import Floats
from dream_mpi.errors import SettingError, suggest
from dream_mpi.models.base import Model, Remarks
from dream_mpi.models.fingerprint import digest_arguments
from dream_mpi.models.watching.generators import OwnGenerators
from dream_mpi.problem.definition import Problem

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

KEY = "model.python"


def adapt_function(
    function: Callable[..., object],
    problem: Problem,
    arguments: tuple[str, ...] = ("x",),
    comm: Intracomm | None = None,
) -> Model:
    """Binds the options and inputs to a function that takes `arguments` by position.

    `comm` is the communicator of the team that calls it, if one does.
    """
    settings, observations = problem.model, problem.observations
    inputs = observations.inputs | observations.key_inputs
    names = [variable.name for variable in problem.layout.of_x.variables if settings.named]
    given = {f"parameters.{name}": name for name in names}
    given |= {f"data.inputs.{name}": name for name in inputs}
    given |= {f"model.options.{name}": name for name in settings.options}
    taken = {"rng", *arguments[1:] * settings.named, *["comm"] * (comm is not None)}
    for key, name in given.items():
        if name in taken and not (name == "rng" and key.startswith("data.")):
            raise SettingError(key, "the model already gets this name from elsewhere. Rename it.")
        taken.add(name)
    for column in inputs.values():
        column.flags.writeable = False  # an edit in place would differ from rank to rank

    listed, unwanted = _check_signature(function, given, problem, arguments)
    takes_rng = "rng" in listed
    stochastic = takes_rng if settings.stochastic is None else settings.stochastic
    if takes_rng and not stochastic:
        raise SettingError("model.stochastic", "is false, but the function takes rng. Remove one.")
    keywords = {**settings.options, **inputs}
    keywords |= {"comm": comm} if comm is not None and "comm" in listed else {}
    call = functools.partial(function, **keywords) if keywords else function
    remarks = Remarks()
    return Model(
        _by_name(call, problem, arguments[1:], unwanted) if settings.named else call,
        KEY,
        vectorized=settings.vectorized,
        takes_rng=takes_rng,
        stochastic=stochastic,
        block=settings.block if settings.vectorized and stochastic else None,
        wants_many=settings.vectorized,
        remarks=remarks,
        watchers=(OwnGenerators(call, remarks),),
        arguments=digest_arguments(function),
    )


def _by_name(
    function: Callable[..., object], problem: Problem, further: Sequence[str], unwanted: set[str]
) -> Callable[..., object]:
    """Returns a function of x that hands over the parameters and `further` arguments by name."""

    def call(x: Floats, *more: object, **keywords: object) -> object:
        values = problem.layout.by_name(x, problem.whole)
        wanted = {name: value for name, value in values.items() if name not in unwanted}
        return function(**wanted, **dict(zip(further, more, strict=True)), **keywords)

    return call


def _check_signature(
    function: Callable[..., object],
    given: dict[str, str],
    problem: Problem,
    arguments: tuple[str, ...],
) -> tuple[list[str], set[str]]:
    """Refuses a function that cannot be called with the keywords in `given`.

    `given` maps each key of the run file to its keyword. The result is the keywords that the
    function lists, and the parameters that only the likelihood reads.
    """
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # a compiled function
        return [], set()
    settings = problem.model
    listed, unwanted = list(signature.parameters)[0 if settings.named else 1 :], set()
    takes_any = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
    for key, name in given.items():
        if name not in listed and not takes_any:
            if not (key.startswith("parameters.") and name in problem.noise_parameters):
                offer = suggest(name, listed)
                raise SettingError(key, f"the function has no such argument. {offer}")
            unwanted.add(name)
    ours = {"rng", *["comm"] * bool(settings.ranks)}.intersection(listed)
    keywords = {*given.values(), *ours, *arguments[1:] * settings.named} - unwanted
    try:
        signature.bind(*arguments * (not settings.named), **dict.fromkeys(keywords))
    except TypeError as error:
        form = ", ".join(arguments) + ", rng" * (len(arguments) > 1)
        call = f"as f({form}, **options)"
        advice = "Its first argument is the vector of all parameters; give the others in"
        if settings.named:
            call, advice = "by name", "Give each of its arguments in [parameters],"
        advice += " model.options or data.inputs."
        if "comm" in listed and "comm" not in keywords:
            advice = "To get comm, set model.ranks to the number of ranks per model run."
        elif not settings.named and problem.layout.variables[0].name in signature.parameters:
            advice += " To pass the parameters by name, set model.named = true."
        raise SettingError(KEY, f"cannot call the function {call}: {error}. {advice}") from None
    return listed, unwanted
