"""The simulators of the C core. They take their parameters by name, in any order and case."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.config.values import is_number
from dream_mpi.errors import SettingError, suggest
from dream_mpi.models.base import Model
from dream_mpi.native import core
from dream_mpi.problem.definition import Problem

Simulator = Callable[[Floats], Floats]
M3_PER_S_FROM_MM_PER_DAY_KM2 = 1000 / 86400


def hymod(rain: Floats, evaporation: Floats, area: float | None = None) -> Simulator:
    """Discharge in mm/d, or in m3/s if the catchment's area is given in km2."""
    for name, series in (("rain", rain), ("evaporation", evaporation)):
        if series.min() < 0:
            raise SettingError(
                f"data.inputs.{name}",
                f"data row {series.argmin() + 1} is negative. HYMOD needs a value for every day.",
            )
    if area is not None and not (is_number(area) and 0 < area < math.inf):
        raise SettingError("model.options.area", f"must be a number of km2 above 0, not {area!r}.")

    def simulate(x: Floats) -> Floats:
        discharge = np.empty((len(x), len(rain)))
        core.hymod(x, rain, evaporation, discharge)
        if area is not None:
            discharge *= area * M3_PER_S_FROM_MM_PER_DAY_KM2
        return discharge

    return simulate


def lotka_volterra(time: Floats) -> Simulator:
    """Prey and predators at each time."""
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
    make: Callable[..., Simulator]
    parameters: tuple[str, ...]  # other spellings follow a slash
    inputs: tuple[str, ...]
    options: tuple[str, ...]
    series: int


BUILTINS = {
    "hymod": Builtin(
        hymod, ("Cmax", "b", "alpha", "Rs", "Rq"), ("rain", "evaporation"), ("area",), 1
    ),
    "lotka_volterra": Builtin(
        lotka_volterra,
        ("alpha", "beta", "gamma", "delta", "prey0/hare0", "predator0/lynx0"),
        ("time",),
        (),
        2,
    ),
}


def load_builtin(name: str, problem: Problem) -> Model:
    builtin, inputs = BUILTINS[name], problem.observations.inputs
    if problem.observations.series != builtin.series:
        raise SettingError(
            "data.column",
            f"{name} simulates {builtin.series} series. Name as many columns here, "
            'and set likelihood.kind to "gaussian" or "lognormal".',
        )
    _check_known("model.options", problem.model.options, builtin.options, name)
    _check_known("data.inputs", inputs, builtin.inputs, name)
    for needed in builtin.inputs:
        key = f"data.inputs.{needed}"
        if needed not in inputs or inputs[needed].ndim != 1:
            raise SettingError(
                key, f"{name} needs this. Give one column, or {{ sum = [columns] }}."
            )
        if (gaps := np.flatnonzero(np.isnan(inputs[needed]))).size:
            raise SettingError(key, f"data row {gaps[0] + 1} is missing. Fill the gap.")
    columns = _find_parameters(name, builtin, problem)
    simulate = builtin.make(**inputs, **problem.model.options)
    return Model(lambda x: simulate(x.take(columns, axis=1)), "model.builtin", vectorized=True)


def _check_known(table: str, given: Mapping[str, Any], known: tuple[str, ...], name: str) -> None:
    for key in given:
        if key not in known:
            raise SettingError(f"{table}.{key}", f"{name} has no such key. {suggest(key, known)}")


def _find_parameters(name: str, builtin: Builtin, problem: Problem) -> list[int]:
    labels = problem.layout.labels[: problem.layout.model_dimensions]
    listing = f"{name} takes {', '.join(builtin.parameters).replace('/', ' or ')}"
    columns = []
    for spellings in builtin.parameters:
        names = spellings.lower().split("/")
        found = [i for i, label in enumerate(labels) if label.lower() in names]
        if not found:
            raise SettingError(
                f"parameters.{spellings.split('/')[0]}", f"is missing. Add it: {listing}."
            )
        columns.append(found[0])
    for index, label in enumerate(labels):
        if index not in columns and label not in problem.noise_parameters:
            raise SettingError(f"parameters.{label}", f"is used by nothing. Remove it: {listing}.")
    return columns
