"""Computes the log-likelihood of observed series, as the sum of one term per series."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.errors import SettingError, suggest
from dream_mpi.native import core
from dream_mpi.problem.likelihoods import formal
from dream_mpi.problem.likelihoods.base import (
    ErrorDistribution,
    HasInnovations,
    Likelihood,
    NuisanceSource,
    OutOfDomain,
    Slot,
    Term,
)
from dream_mpi.problem.likelihoods.kinds import KINDS
from dream_mpi.problem.likelihoods.nuisance import Choice, ParameterReference
from dream_mpi.problem.observations import Observations


class Series(Likelihood):
    """Compares simulated series with the observed ones, each by its own kind of likelihood."""

    def __init__(
        self,
        observations: Observations,
        choices: Sequence[Choice],
        labels: Sequence[str],
        shared: bool,
    ) -> None:
        """Makes the terms. With `shared`, the series have one table, and GLUE joins them as one."""
        assert observations.values is not None and observations.record is not None
        self.shape = observations.values.shape
        self.floor = 0.0 if any(choice.kind == "limits" for choice in choices) else None
        if self.floor is not None and any(choice.kind != "limits" for choice in choices):
            raise SettingError(
                "likelihood.series",
                "limits cannot be mixed with other kinds. Use it for all or none.",
            )
        self.caveat = next(filter(None, map(_caveat, choices)), None)
        if shared and choices[0].kind.startswith("glue"):
            choices = choices[:1]
        self._columns = len(choices)
        observed = observations.values.reshape(-1, self._columns)
        records = observations.record.reshape(-1, self._columns)
        self._terms = [
            _make_term(choice, observed[:, j].copy(), records[:, j].copy(), labels)
            for j, choice in enumerate(choices)
        ]
        self._plain = [_PlainGaussian.of(term) for term in self._terms]
        self._together = _PlainGaussian.joined(self._plain)

    def __call__(self, outputs: Floats, points: Floats) -> Floats:
        if self._together is not None:
            return self._together(outputs, points)
        totals, series = np.zeros(len(points)), outputs.reshape(len(points), -1, self._columns)
        with np.errstate(all="ignore"):
            for j, (term, plain) in enumerate(zip(self._terms, self._plain, strict=True)):
                simulated = np.ascontiguousarray(series[..., j])
                if plain is not None:
                    totals += plain(simulated, points)
                else:
                    totals += [_value(term, *row) for row in zip(simulated, points, strict=True)]
        return totals

    def scatter(
        self, output: Floats, point: Floats, rng: np.random.Generator
    ) -> ErrorDistribution | None:
        columns = output.reshape(-1, self._columns).T.copy()
        try:
            parts = [t.scatter(c, point, rng) for t, c in zip(self._terms, columns, strict=True)]
        except OutOfDomain:
            return None
        present = [part for part in parts if part is not None]
        return _JoinedErrors(present, self.shape) if len(present) == len(parts) else None


def _value(term: Term, simulated: Floats, point: Floats) -> float:
    """Returns a term's log-likelihood, which is NaN only if the model gave a NaN.

    Anything else that cannot be computed gives minus infinity.
    """
    if np.isnan(simulated[term.used]).any():
        return math.nan
    try:
        value = term(simulated, point)
    except (OutOfDomain, OverflowError, ZeroDivisionError):
        return -math.inf
    return -math.inf if math.isnan(value) else value


def _caveat(choice: Choice) -> str | None:
    """Returns why the likelihood is not a normalised density of the data, or None if it is one."""
    if choice.nuisance.get("sigma") is formal.INTEGRATED:
        return "its sigma is integrated out under an improper prior"
    if choice.nuisance.get("sigma_slope") is formal.SOLVED:
        return "its sigma_slope is solved for from the data"
    if choice.nuisance.get("sigma_slope") and choice.nuisance["sigma_of"] == "observed":
        return "its sigma follows the observations themselves"
    return KINDS[choice.kind].caveat


def _make_term(choice: Choice, observed: Floats, record: Floats, labels: Sequence[str]) -> Term:
    """Builds one series' term, and links inferred nuisance variables to columns of the point."""
    nuisance: dict[str, NuisanceSource] = {}
    for name, value in choice.nuisance.items():
        if isinstance(value, ParameterReference):
            if value.label not in labels:
                offer = suggest(str(value.label), labels)
                raise SettingError(value.key, f"{value.label!r} is not a parameter. {offer}")
            nuisance[name] = Slot(labels.index(value.label))
        elif isinstance(value, np.ndarray):
            may_be_zero = name == "limit" or choice.nuisance.get("sigma_slope")
            nuisance[name] = _complete(f"likelihood.{name}", value, record, bool(may_be_zero))
        else:
            nuisance[name] = value
    shift = 0.0 if choice.kind == "lognormal" else None
    if nuisance.get("boxcox", 1) != 1 and isinstance(nuisance["boxcox_shift"], float):
        shift = nuisance["boxcox_shift"]
    if shift is not None and (low := np.flatnonzero(record + shift <= 0)).size:
        fix = 'Use "gaussian"' if choice.kind == "lognormal" else "Raise likelihood.boxcox_shift"
        raise SettingError(
            "likelihood.kind",
            f"{choice.kind} needs observations above {0 - shift:g} to transform them, and data row "
            f"{low[0] + 1} (counted from the first row of numbers) has {record[low[0]]:g}. "
            f"{fix}, or list the value in data.missing.",
        )
    kind = KINDS[choice.kind].term
    assert kind is not None
    return kind(observed, record, nuisance)


def _complete(key: str, column: Floats, record: Floats, may_be_zero: bool) -> Floats:
    """Checks a nuisance column, and interpolates it where nothing was observed, for prediction."""
    good = np.isfinite(column) & ((column >= 0) if may_be_zero else (column > 0))
    for row in np.flatnonzero(~good & ~np.isnan(record)):
        raise SettingError(
            key,
            f"is {column[row]:g} in data row {row + 1}. Give each observation a value "
            f"{'of 0 or more' if may_be_zero else 'above 0'}.",
        )
    filled: Floats = np.interp(np.arange(len(column)), np.flatnonzero(good), column[good])
    return filled


class _JoinedErrors(NamedTuple):
    """Joins the error distributions of several series, with one column per series."""

    parts: list[ErrorDistribution]
    shape: tuple[int, ...]

    def log_densities(self, observed: Floats) -> Floats | None:
        columns = observed.reshape(len(observed), -1).T.copy()
        terms = [part.log_densities(c) for part, c in zip(self.parts, columns, strict=True)]
        present = [term for term in terms if term is not None]
        return np.column_stack(present).reshape(self.shape) if len(present) == len(terms) else None

    def innovations(self, observed: Floats) -> Floats:
        columns = observed.reshape(len(observed), -1).T.copy()
        each = (
            part.innovations(c) if isinstance(part, HasInnovations) else c * np.nan
            for part, c in zip(self.parts, columns, strict=True)
        )
        return np.column_stack(list(each)).reshape(self.shape)

    def draw(self, rng: np.random.Generator) -> Floats:
        return np.column_stack([part.draw(rng) for part in self.parts]).reshape(self.shape)


class _PlainGaussian(NamedTuple):
    """Computes the likelihood of normal errors with one sigma per series, in C.

    NumPy would take longer than a small model.
    """

    logs: bool  # whether the errors are those of the logarithms
    errors: Floats  # rows of `error_model` in native/core.h
    observed: Floats  # (rows, series); with `logs`, the logarithms of the observations
    constant: float  # the log Jacobian of `logs`, which makes this a density of the observations

    @classmethod
    def of(cls, term: Term) -> _PlainGaussian | None:
        """Returns the C form of a term, or None if the term has none."""
        sigma: Any = term.nuisance.get("sigma")
        varies = isinstance(sigma, np.ndarray) or term.nuisance.get("sigma_slope")
        if not isinstance(term, formal.Gaussian) or varies:
            return None
        if isinstance(sigma, Slot):
            source = 1, sigma.column
        else:
            source = (2, 0) if sigma is formal.INTEGRATED else (0, sigma)
        logs = term.transform is not None
        observed = np.log(term.observed) if logs else term.observed
        constant = -float(np.nansum(observed)) if logs else 0.0
        return cls(logs, np.array([source], dtype=np.float64), observed[:, None], constant)

    @classmethod
    def joined(cls, terms: Sequence[_PlainGaussian | None]) -> _PlainGaussian | None:
        """Returns one C call for all series, or None if they do not allow it."""
        plain = [term for term in terms if term is not None]
        if len(plain) < len(terms) or len({term.logs for term in plain}) > 1:
            return None
        observed = np.hstack([term.observed for term in plain])
        constant = -float(np.nansum(observed)) if plain[0].logs else 0.0
        return cls(plain[0].logs, np.vstack([term.errors for term in plain]), observed, constant)

    def __call__(self, outputs: Floats, points: Floats) -> Floats:
        values, simulated = np.empty(len(points)), outputs.reshape(len(points), -1)
        x = np.ascontiguousarray(points)
        core.gaussian(self.constant, self.logs, self.errors, self.observed, simulated, x, values)
        return values
