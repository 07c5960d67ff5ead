"""Cuts the data into factors: stretches of rows that are simulated from the rows before them."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Bools, Floats
from dream_mpi.config.schema import AbcSettings, DataSettings
from dream_mpi.errors import SettingError
from dream_mpi.methods.abc.likelihood.distances import NORMS, SPELLINGS, Norm
from dream_mpi.methods.piecewise import balls
from dream_mpi.methods.piecewise.settings import PiecewiseSettings
from dream_mpi.problem.likelihoods.base import Likelihood
from dream_mpi.problem.observations import Observations
from dream_mpi.randomness import Purpose, generator

MOST_FACTORS, MOST_ROUNDS = 10_000, 16
# Each factor has a sequence of tickets below this, and above it one for each round of the pilot.
PILOT_BASE = 2**42


class Factor(NamedTuple):
    """Describes one stretch of the data, which a simulation must match."""

    first: int  # it simulates the rows from `first` up to, but without, `stop`
    stop: int
    known: Bools  # which of their values were observed, flattened
    target: Floats  # those values
    scales: Floats  # by which their differences are divided

    def describe(self, times: Floats) -> str:
        """Names the factor's rows and its time, for a message."""
        rows = f"rows {self.first + 1} to" if self.stop - self.first != 1 else "row"
        return f"data {rows} {self.stop} (time {times[self.stop - 1]:g})"


class Transitions(Likelihood):
    """Holds the factors, and measures how far a simulation is from its factor's data.

    An output holds a factor's scaled differences, padded with zeros. Its value is minus their norm.
    """

    def __init__(
        self,
        sampler: PiecewiseSettings,
        abc: AbcSettings,
        observations: Observations,
        data: DataSettings,
    ) -> None:
        assert observations.values is not None
        self.values, self.order = observations.values, 0 if sampler.iid else sampler.order
        self.times = _read_times(data.time, observations, is_ordered=not sampler.iid)
        self.series_names = data.column if isinstance(data.column, list) else []
        table = self.values.reshape(len(self.values), -1)
        self.is_whole = not np.nanmax(table % 1) and bool(np.nanmax(np.abs(table)) < 2**53)
        if not abc.epsilon and abc.epsilon != 0 and not self.is_whole:
            raise SettingError(
                "abc.epsilon",
                "is missing, and only whole numbers can be matched exactly. Give a tolerance.",
            )
        self.norm, self.epsilon = _read_norm(str(abc.distance)), abc.epsilon or 0.0
        scales = np.ones(table.shape[1])
        if isinstance(abc.epsilon, list):
            if len(abc.epsilon) != len(scales):
                raise SettingError(
                    "abc.epsilon",
                    f"has {len(abc.epsilon)} entries for {len(scales)} series. Give one per "
                    "series, or a single number.",
                )
            self.epsilon, scales = 1.0, np.array(abc.epsilon)

        self.factors = []
        for first, stop in _stretches(~np.isnan(table), self.order, sampler.span):
            known = ~np.isnan(values := table[first:stop].ravel())
            tiled = np.tile(scales, stop - first)
            self.factors.append(Factor(first, stop, known, values[known], tiled[known]))
        if not 0 < (count := len(self.factors)) <= MOST_FACTORS:
            too_few = f"Give at least {self.order + 1} consecutive rows with no missing values"
            fix = "Raise sampler.span" if count else too_few
            raise SettingError(
                "data", f"gives {count:,} factors, and pw-abc takes 1 to {MOST_FACTORS:,}. {fix}."
            )
        self.shape = (max(len(factor.target) for factor in self.factors),)
        self.tolerances = np.full(count, self.epsilon)
        for row, epsilon in abc.row_epsilon.items():
            self.tolerances[self._factor_with(row)] = epsilon
        self.sequence_length = PILOT_BASE // count // MOST_ROUNDS * MOST_ROUNDS

    def _factor_with(self, row: str) -> int:
        for number, factor in enumerate(self.factors):
            if row.isdecimal() and factor.first < int(row) <= factor.stop:
                return number
        raise SettingError(
            f"abc.row_epsilon.{row}",
            "is not a data row that a factor matches. Rows are counted from 1.",
        )

    def add_noise(self, seed: int) -> None:
        """Adds uniform noise within the tolerance to the data, which removes its bias.

        This is noisy ABC (Fearnhead and Prangle 2012).
        """
        for number, (factor, radius) in enumerate(zip(self.factors, self.tolerances, strict=True)):
            rng = generator(seed, Purpose.KERNEL, number, MOST_ROUNDS + 1)
            noise = balls.draw_within(self.norm, radius, factor.scales, self.is_whole, rng)
            self.factors[number] = factor._replace(target=factor.target + noise)

    def base(self, factor: int, pilot_round: int | None) -> int:
        """Returns the first ticket of a factor, in a round of the pilot or after the pilot."""
        first = factor * self.sequence_length
        if pilot_round is None:
            return first
        return PILOT_BASE + first + pilot_round * (self.sequence_length // MOST_ROUNDS)

    def factor_of(self, ticket: int) -> int:
        return ticket % PILOT_BASE // self.sequence_length

    def __call__(self, outputs: Floats, points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return -self.norm(outputs)

    def log_volume(self, number: int, distances: Floats) -> float:
        """Returns the log volume of a factor's tolerance.

        The accepted `distances` show whether the model is discrete, like the data.
        """
        scales, matches = self.factors[number].scales, distances if self.is_whole else None
        return balls.log_volume(self.norm, self.tolerances[number], scales, matches)


def _stretches(known: Bools, order: int, span: int) -> list[tuple[int, int]]:
    """Returns the first row and the stop of each factor.

    A factor runs through gaps, until it ends on rows from which the next one can start.
    """
    whole, some = np.asarray(known.all(axis=1)), np.asarray(known.any(axis=1))
    stretches, first, seen, run = [], None if order else 0, 0, 0
    for row in range(len(known)):
        run = run + 1 if whole[row] else 0
        seen += bool(some[row]) and first is not None
        if first is None and run >= order:
            first = row + 1
        elif first is not None and seen >= span and run >= order:
            stretches.append((first, row + 1))
            first, seen = row + 1, 0
    if first is not None and seen:
        stretches.append((first, int(np.flatnonzero(some)[-1]) + 1))
    return stretches


def _read_norm(name: str) -> Norm:
    name = SPELLINGS.get(name, name)
    if name in ("euclidean", "l1", "max"):
        return NORMS[name]
    if (power := re.fullmatch(r"l(\d{1,2}(\.\d+)?)", name)) and float(power[1]) >= 1:
        return Norm(float(power[1]))
    raise SettingError(
        "abc.distance", 'for pw-abc, must be "euclidean", "max", "l1", or another like "l3".'
    )


def _read_times(
    time: str | int | list[object] | None, observations: Observations, is_ordered: bool
) -> Floats:
    """Returns the time of each data row, from a list, from a column, or else counted from 0."""
    assert observations.values is not None
    count, columns = len(observations.values), observations.columns
    try:
        if time is None:
            time = list(range(count))
        times = np.array(time if isinstance(time, list) else columns[time], dtype=np.float64)
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.shape != (count,):
        raise SettingError("data.time", f"must be a column, or a list of {count} numbers.")
    for row in np.flatnonzero(~np.isfinite(times)):
        raise SettingError(
            "data.time", f"is missing in data row {row + 1}. Fill it in, or remove the row."
        )
    for row in np.flatnonzero(np.diff(times) <= 0) if is_ordered else ():
        raise SettingError(
            "data.time",
            f"goes from {times[row]:g} to {times[row + 1]:g} in data row {row + 2}. Sort the rows, "
            "and keep one for each time.",
        )
    return times
