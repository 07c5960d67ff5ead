"""Writes result.nc as netCDF-4 in the layout that ArviZ reads, a block of draws at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from pathlib import Path

import h5py
import numpy as np
from h5netcdf import File, Group

from dream_mpi.arrays import Blocks, Floats, Groups, Variables, text_coordinate
from dream_mpi.config.schema import Tables
from dream_mpi.hdf5 import without_lock
from dream_mpi.models.base import CAUSE_COLUMN, CAUSES, TICKET_COLUMN
from dream_mpi.problem.definition import Problem
from dream_mpi.problem.layout import Layout
from dream_mpi.problem.observations import Observations
from dream_mpi.results.derived import WithDerived
from dream_mpi.states import LOG_LIKELIHOOD, LOG_PRIOR
from dream_mpi.storage.files import FORMAT_VERSION, publish, require_space, temporary_for
from dream_mpi.storage.history import History
from dream_mpi.storage.simulations import SimulationIndex


def write_result(
    path: Path, history: WithDerived, problem: Problem, attributes: Tables, further: Groups
) -> None:
    """Writes the draws, the data and the failures, and then the `further` groups of the method."""
    layout = problem.layout
    with temporary_for(path) as temporary:
        arrays = (array for variables in further.values() for _, array in variables.values())
        size = sum(array.nbytes for array in arrays if not isinstance(array, str))
        require_space(temporary, _bytes_needed(history, problem) + size)
        with File(temporary, "w", **without_lock()) as file:
            file.attrs.update({"format_version": FORMAT_VERSION, **attributes})
            for prefix, stream in (("", "draws"), ("warmup_", "warmup")):
                if history.length(stream):
                    _write_draws(file, prefix, history, stream, history.layout)
            if problem.model.store and history.length("draws"):
                _write_simulations(file.create_group("simulations"), history, problem)
            _write_data(file, problem.observations)
            if history.length("failures"):
                _write_failures(file.create_group("failures"), history.read("failures"), layout)
            for name, variables in further.items():
                _add_variables(file.create_group(name), variables)
        publish(temporary, path)


def _bytes_needed(history: WithDerived, problem: Problem) -> int:
    """Returns the bytes that the draws, the data and the failures need, a little too high."""
    chains = history.count_chains()
    draws, warmup = (history.length(stream) * chains for stream in ("draws", "warmup"))
    values = (history.layout.dimensions + 4) * (draws + warmup + history.length("failures"))
    if problem.model.store:
        values += draws * math.prod(problem.likelihood.shape)
    data = [*problem.observations.inputs.values(), problem.observations.values]
    return 8 * values + 3 * sum(array.nbytes for array in data if array is not None)


def _add_dimensions(group: Group, sizes: Mapping[str, int]) -> None:
    """Adds each dimension that the group lacks, with a coordinate that counts from 0."""
    for name, size in sizes.items():
        if name not in group.dimensions:
            group.dimensions[name] = size
            group.create_variable(name, (name,), data=np.arange(size))


def _add_variables(group: Group, variables: Variables) -> None:
    """Writes variables into a group, with the dimensions that they need."""
    # The coordinates come first, or a dimension would get numbers in their place.
    for name, (axes, values) in sorted(variables.items(), key=lambda one: one[1][0] != (one[0],)):
        if isinstance(values, str):
            group.attrs[name] = values
        elif isinstance(values, Blocks):
            _write_blocks(group, name, axes, values)
        else:
            if axes == (name,):
                group.dimensions[name] = len(values)
            _add_dimensions(group, dict(zip(axes, values.shape, strict=True)))
            kind = h5py.string_dtype() if values.dtype == object else None
            group.create_variable(name, axes, kind, data=values)


def _write_blocks(group: Group, name: str, axes: tuple[str, ...], blocks: Blocks) -> None:
    if axes[0] not in group.dimensions:  # it is too long for a coordinate to be worth its space
        group.dimensions[axes[0]] = blocks.shape[0]
    target, first = group.create_variable(name, axes, np.float64), 0
    for piece in blocks.pieces:
        target[first : first + len(piece)] = piece
        first += len(piece)


def _write_draws(file: Group, prefix: str, history: History, stream: str, layout: Layout) -> None:
    """Writes a stream as the groups `posterior` and `sample_stats`, with `prefix` before each."""
    sizes = {"chain": history.count_chains(), "draw": history.length(stream)}
    draws, stats = (file.create_group(prefix + name) for name in ("posterior", "sample_stats"))
    _add_dimensions(draws, sizes)
    _add_dimensions(stats, sizes)
    targets = {}
    for variable in layout.variables:
        own = {variable.dimension_name: variable.size} if variable.size else {}
        _add_dimensions(draws, own)
        targets[variable.name] = draws.create_variable(variable.name, (*sizes, *own), np.float64)
    stat_targets = {}
    first = 0
    for block in history.blocks(stream):
        rows, part = block.swapaxes(0, 1), slice(first, first + len(block))
        for name, values in split_variables(rows, layout):
            targets[name][:, part] = values
        for name, values in split_stats(rows):
            if name not in stat_targets:
                stat_targets[name] = stats.create_variable(name, tuple(sizes), np.float64)
            stat_targets[name][:, part] = values
        first = part.stop


def split_variables(rows: Floats, layout: Layout) -> Iterator[tuple[str, Floats]]:
    """Yields the name and the values of each parameter or vector in rows of stored states."""
    for variable in layout.variables:
        yield variable.name, rows[..., variable.columns if variable.size else variable.offset]


def split_stats(rows: Floats) -> Iterator[tuple[str, Floats]]:
    """Yields the name and the values of each variable of `sample_stats` in rows of states."""
    yield "lp", rows[..., LOG_PRIOR] + rows[..., LOG_LIKELIHOOD]
    yield "log_prior", rows[..., LOG_PRIOR]
    # ArviZ would take a variable named log_likelihood for pointwise values.
    yield "total_log_likelihood", rows[..., LOG_LIKELIHOOD]


def _write_simulations(group: Group, history: History, problem: Problem) -> None:
    sizes = {"chain": history.count_chains(), "draw": history.length("draws")}
    sizes |= dict(zip(("row", "series"), problem.likelihood.model_shape, strict=False))
    _add_dimensions(group, sizes)
    target, first = group.create_variable("output", tuple(sizes), np.float64), 0
    for outputs in SimulationIndex(history, problem.likelihood.shape).outputs_of(history, "draws"):
        target[:, first : first + len(outputs)] = problem.likelihood.data(outputs).swapaxes(0, 1)
        first += len(outputs)


def _write_data(file: Group, observations: Observations) -> None:
    """Writes the groups `observed_data`, `labels` and `constant_data`, if the run has such data."""
    if (values := observations.values) is not None:
        group = file.create_group("observed_data")
        axes = ("row", "series")[: values.ndim]
        _add_variables(group, {"observed": (axes, values)})
        assert observations.record is not None
        if np.isfinite(later := np.where(np.isnan(values), observations.record, np.nan)).any():
            group.create_variable("evaluation", axes, data=later)
        if labels := observations.labels.variables((len(values), observations.series)):
            _add_variables(group := file.create_group("labels"), labels)
            if "date" in labels:
                group["date"].attrs["units"] = "seconds since 1970-01-01"
                group["date"].attrs["calendar"] = "proleptic_gregorian"
    if observations.inputs:
        group = file.create_group("constant_data")
        for name, values in observations.inputs.items():
            is_usual = len(values) == len(next(iter(observations.inputs.values())))
            axes = "input_row" if is_usual else f"{name}_dim_0", f"{name}_dim_1"
            sizes = dict(zip(axes, values.shape, strict=False))
            _add_dimensions(group, sizes)
            group.create_variable(name, tuple(sizes), data=values)


def _write_failures(group: Group, rows: Floats, layout: Layout) -> None:
    rows = rows[rows[:, TICKET_COLUMN].argsort()]  # since they arrived in any order
    _add_dimensions(group, {"failure": len(rows)})
    _add_variables(group, text_coordinate("parameter", layout.labels))
    group.create_variable("point", ("failure", "parameter"), data=rows[:, :CAUSE_COLUMN])
    cause = group.create_variable("cause", ("failure",), data=rows[:, CAUSE_COLUMN].astype(np.int8))
    cause.attrs["flag_values"] = np.arange(len(CAUSES), dtype=np.int8)
    cause.attrs["flag_meanings"] = " ".join(CAUSES)
