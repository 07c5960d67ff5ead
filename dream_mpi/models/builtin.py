"""Loads the simulators of the C core. They take their parameters by name, in any order and case."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.config.schema import Tables
from dream_mpi.config.values import is_number
from dream_mpi.errors import SettingError, suggest
from dream_mpi.models.base import Model
from dream_mpi.models.watersheds import DEFAULTS, PARAMETERS, watershed
from dream_mpi.native import core
from dream_mpi.problem.definition import Problem
from dream_mpi.problem.likelihoods.ensemble import Ensemble

BatchFunction = Callable[[Floats], Floats]


def lotka_volterra(time: Floats) -> BatchFunction:
    """Returns a simulator of the prey and the predators at each time."""
    if (back := np.flatnonzero(np.diff(time) < 0)).size:
        raise SettingError(
            "data.inputs.time", f"goes backwards at data row {back[0] + 2}. Sort the rows."
        )

    def simulate(x: Floats) -> Floats:
        states = np.empty((len(x), len(time), 2))
        core.lotka_volterra(x, time, states)
        return states

    return simulate


class Builtin(NamedTuple):
    """Describes a built-in model: how to make it, what it takes, and how many series it gives."""

    make: Callable[..., BatchFunction]
    parameters: tuple[str, ...]  # other spellings follow a slash
    inputs: tuple[str, ...]
    options: tuple[str, ...]
    series: int


BUILTINS = {
    **{
        name: Builtin(partial(watershed, name), parameters, ("rain", "evaporation"), ("area",), 1)
        for name, parameters in PARAMETERS.items()
    },
    "lotka_volterra": Builtin(
        lotka_volterra,
        ("alpha", "beta", "gamma", "delta", "prey0/hare0", "predator0/lynx0"),
        ("time",),
        (),
        2,
    ),
}
# What to cite for a built-in model, by the keys of references/papers.toml.
BUILTIN_PAPERS = {
    "hymod": ("boyle2001",),
    "hmodel": ("schoups2010",),
    "sacsma": ("burnash1973",),
    "bma": ("raftery2005",),
}


def load_builtin(name: str, problem: Problem) -> Model:
    """Checks the problem's data, parameters and options against a built-in model, and loads it."""
    if isinstance(problem.likelihood, Ensemble):
        return Model(problem.likelihood.mean, "model.builtin", vectorized=True)
    builtin, inputs = BUILTINS[name], problem.observations.inputs
    if problem.observations.series != builtin.series:
        raise SettingError(
            "data.column",
            f"{name} simulates {builtin.series} series. Name as many columns here, "
            'and set likelihood.kind to one such as "gaussian".',
        )
    _check_known("data.inputs", inputs, builtin.inputs, name)
    for needed in builtin.inputs:
        key = f"data.inputs.{needed}"
        if needed not in inputs or inputs[needed].ndim != 1:
            raise SettingError(
                key, f"{name} needs this input. Give one column, or {{ sum = [columns] }}."
            )
        if (gaps := np.flatnonzero(np.isnan(inputs[needed]))).size:
            raise SettingError(key, f"data row {gaps[0] + 1} is missing. Fill the gap.")
    options = dict(problem.model.options)
    columns, fixed = _find_parameters(name, builtin, problem, options)
    _check_known("model.options", options, builtin.options, name)
    simulate = builtin.make(**inputs, **options)

    def function(x: Floats) -> Floats:
        if len(fixed):
            x = np.hstack((x, np.broadcast_to(fixed, (len(x), len(fixed)))))
        return simulate(x.take(columns, axis=1))

    return Model(function, "model.builtin", vectorized=True)


def _check_known(table: str, given: Iterable[str], known: tuple[str, ...], name: str) -> None:
    for key in given:
        if key not in known:
            raise SettingError(f"{table}.{key}", f"{name} has no such key. {suggest(key, known)}")


def _find_parameters(
    name: str, builtin: Builtin, problem: Problem, options: Tables
) -> tuple[list[int], Floats]:
    """Returns the column of each of the model's parameters, and the values of the fixed ones.

    The columns count through x and then through the fixed values, which are taken out of `options`.
    """
    labels = problem.layout.of_x.labels
    listing = f"{name} takes {', '.join(builtin.parameters).replace('/', ' or ')}"
    columns: list[int] = []
    fixed: list[float] = []
    for spellings in builtin.parameters:
        names, first = spellings.lower().split("/"), spellings.split("/")[0]
        found = [i for i, label in enumerate(labels) if label.lower() in names]
        key = next((key for key in options if key.lower() in names), None)
        value: Any = DEFAULTS.get(first) if key is None else options.pop(key)
        if key is not None and (found or not (is_number(value) and math.isfinite(value))):
            raise SettingError(
                f"model.options.{key}",
                "fixes a parameter. Give a number here, and no prior for it in [parameters].",
            )
        if not found and value is None:
            raise SettingError(
                f"parameters.{first}", f"is missing. Add it, or fix it in model.options: {listing}."
            )
        columns.append(found[0] if found else len(labels) + len(fixed))
        if not found:
            fixed.append(value)
    for index, label in enumerate(labels):
        if index not in columns and label not in problem.noise_parameters:
            raise SettingError(f"parameters.{label}", f"is used by nothing. Remove it: {listing}.")
    return columns, np.array(fixed, dtype=np.float64)
