"""Reads the [likelihood] table: each series' kind, and where its nuisance variables come from."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dream_mpi.config.schema import LikelihoodSettings, SeriesSettings, Tables
from dream_mpi.config.values import is_number, is_whole
from dream_mpi.errors import SettingError, suggest
from dream_mpi.problem.likelihoods.base import NuisanceSource
from dream_mpi.problem.likelihoods.formal import INTEGRATED, SOLVED
from dream_mpi.problem.likelihoods.kinds import KINDS, Nuisance, kind_name
from dream_mpi.problem.observations import Observations
from dream_mpi.tables.base import fold

_KEYS = [key for key in SeriesSettings.model_fields if key != "kind"]
_VARIABLE_KEYS = {"column", "parameter", "prior", "min", "max"}  # these are never names of series


class ParameterReference(NamedTuple):
    """Marks a nuisance variable that is the parameter with this label."""

    key: str
    label: Any


class Choice(NamedTuple):
    """Holds the kind of likelihood and the nuisance variables of one series."""

    kind: str
    # As for a `Term`, but with `ParameterReference` in place of a `Slot`.
    nuisance: dict[str, NuisanceSource | ParameterReference]


def first_kind(settings: LikelihoodSettings) -> str:
    """Returns the name of the first series' likelihood."""
    first = settings.series[0] if settings.series else settings
    return kind_name(first.kind if "kind" in first.model_fields_set else settings.kind)


def _is_column(value: Any) -> bool:
    return isinstance(value, dict) and set(value) == {"column"}


def columns_named(settings: LikelihoodSettings) -> dict[str | int, str]:
    """Returns the data columns that the likelihood reads, each with a key that names it."""
    found = {}
    for table in (settings, *(settings.series or ())):
        for key in _KEYS:
            given = getattr(table, key)
            for entry in given if isinstance(given, list) else [given]:
                if _is_column(entry):
                    column = entry["column"]
                    if not (isinstance(column, str) or (is_whole(column) and column >= 1)):
                        raise SettingError(
                            f"likelihood.{key}", "needs one column: a name, or a position from 1."
                        )
                    found[column] = f"likelihood.{key}"
    return found


def _suffixes(series_names: Sequence[str]) -> list[str]:
    """Names each series in the labels of its inferred variables, or else numbers it."""
    words = [re.sub(r"\W+", "_", name).strip("_") for name in series_names]
    is_clear = all(words) and len(set(words)) == len(words)
    return words if is_clear else [str(n + 1) for n in range(len(words))]


def values_by_label(likelihood: Tables, series_names: Sequence[str]) -> Tables:
    """Returns each value of a stored [likelihood] table, by the label it has if inferred."""
    found: Tables = {}
    suffixes = dict(zip(map(fold, series_names), _suffixes(series_names), strict=True))
    for key in _KEYS:
        found[label := f"likelihood.{key}"] = value = likelihood.get(key)
        if isinstance(value, list):
            found |= {f"{label}_{n}": own for n, own in enumerate(value, start=1)}
        elif isinstance(value, dict) and not value.keys() & _VARIABLE_KEYS:
            found |= {f"{label}_{suffixes.get(fold(name))}": own for name, own in value.items()}
        tables = enumerate(likelihood.get("series", ()), start=1)
        found |= {f"{label}_{n}": table[key] for n, table in tables if key in table}
    return found


class LikelihoodReader:
    """Reads a `Choice` per series, and the prior tables of the inferred nuisance variables."""

    def __init__(
        self, settings: LikelihoodSettings, observations: Observations, fixed: Mapping[str, float]
    ) -> None:
        """Reads the table. `fixed` has the values of the fixed parameters, by label."""
        self._settings, self._observations, self._fixed = settings, observations, fixed
        self.inferred: dict[str, Tables] = {}  # the prior tables, by label
        self.fixed_in_use: set[str] = set()
        self._unused = {key for key in _KEYS if getattr(settings, key) is not None}
        count = observations.series or 1
        if settings.series is not None and len(settings.series) != count:
            raise SettingError(
                "likelihood.series",
                f"has {len(settings.series)} tables for {count} series. Give one per series.",
            )
        tables = settings.series or [SeriesSettings()] * count
        self.choices = [self._choose(own, number) for number, own in enumerate(tables, start=1)]
        for key in sorted(self._unused):
            raise _has_no(self.choices[0].kind, key)

    def _choose(self, own: SeriesSettings, number: int) -> Choice:
        """Reads series `number`, counted from 1, from its own table and the shared one."""
        written = own.kind if "kind" in own.model_fields_set else self._settings.kind
        name = kind_name(written)
        kind, given = KINDS[name], {}
        if (kind.term is None) != (self._observations.values is None):
            raise SettingError(
                "likelihood.series", f'series {number} needs a kind such as "gaussian". Add it.'
            )
        for key, label, value in self._given(own, number):
            if key in kind.nuisances or (key == "sigma_of" and "sigma_slope" in kind.nuisances):
                given[key] = label, value
                self._unused.discard(key)
            elif getattr(own, key) is not None:
                raise _has_no(name, key)

        values = {"sigma_of": given.pop("sigma_of", ("", "simulated"))[1]}
        default_slope = kind.nuisances.get("sigma_slope", Nuisance(0)).default
        sloped = given.get("sigma_slope", ("", default_slope))[1] != 0
        for key, about in kind.nuisances.items():
            if key == "sigma" and sloped:
                about = about._replace(default=0.0, closed=(0.0,))
            elif key == "sigma" and name in ("gaussian", "lognormal") and str(written) != "12":
                about = about._replace(default=INTEGRATED)
            label, value = given.get(key, (key, about.default))
            values[key] = self._read(name, key, label, value, about)
            if isinstance(values[key], np.ndarray) and values[key].ndim == 2:  # one per group
                values[key] = values[key][:, number - 1]
        # A column is in the units of the observations, unless the errors are of their transforms.
        if name != "lognormal" and values.get("boxcox", 1) == 1:
            for key in (key for key, (_, value) in given.items() if _is_column(value)):
                values[key] = values[key] * abs(self._observations.scale)
        if str(written) == "11" and values["sigma"] is not INTEGRATED:
            raise SettingError(
                "likelihood.kind", "11 integrates sigma out. Remove sigma, or use 12."
            )
        if name == "limits" and not (np.any(values["limit"]) or values["limit_slope"]):
            raise SettingError(
                "likelihood.limit", "is missing. Give the largest error that is acceptable."
            )
        return Choice(name, values)

    def _given(self, own: SeriesSettings, number: int) -> Iterator[tuple[str, str, Any]]:
        """Yields each given key, its label if it is inferred, and its value for this series."""
        count = self._observations.series
        for key in _KEYS:
            value, shared = getattr(own, key), getattr(self._settings, key)
            if value is None and isinstance(shared, list) and len(shared) == count:
                value = shared[number - 1]
            if value is not None:
                yield key, f"likelihood.{key}_{number}", value
            elif (by_name := self._by_series_name(key, shared)) is not None:
                yield key, f"likelihood.{key}_{self._suffixes[number - 1]}", by_name[number - 1]
            elif shared is not None:
                yield key, f"likelihood.{key}", shared

    def _by_series_name(self, key: str, table: Any) -> list[Any] | None:
        """Returns each series' value from a table that goes by their names, or else None."""
        names = self._observations.labels.series_names
        if not isinstance(table, dict) or table.keys() & _VARIABLE_KEYS:
            return None
        given, wanted = {fold(name): value for name, value in table.items()}, list(map(fold, names))
        if not given.keys() & wanted:
            return None
        for name in (name for name in table if fold(name) not in wanted):
            raise SettingError(
                f"likelihood.{key}", f"there is no series {name!r}. {suggest(name, names)}"
            )
        for name in (name for name in names if fold(name) not in given):
            raise SettingError(f"likelihood.{key}", f"has no entry for {name!r}. Add one.")
        return [given[name] for name in wanted]

    @cached_property
    def _suffixes(self) -> list[str]:
        return _suffixes(self._observations.labels.series_names)

    def _read(self, kind: str, name: str, label: str, value: Any, about: Nuisance) -> Any:
        """Returns a nuisance variable as a number, a word, a column or a parameter."""
        key, (low, high) = f"likelihood.{name}", about.domain
        if isinstance(value, dict) and len(value) == 1:
            self.fixed_in_use |= {str(value.get("parameter"))} & self._fixed.keys()
            value = value.get("value", self._fixed.get(str(value.get("parameter")), value))
        if value is None:
            raise SettingError(
                key, f"is missing, and the {kind} likelihood needs it. {_forms(name, about)}"
            )
        if value == INTEGRATED == about.default:
            return INTEGRATED
        if value == SOLVED and name == "sigma_slope":
            return SOLVED
        if is_number(value) and (low < value < high or value in about.closed):
            return float(value)
        if isinstance(value, list) or _is_column(value):
            return self._by_row(key, value, about)
        if isinstance(value, dict) and not about.is_fixed:
            if set(value) == {"parameter"}:
                return ParameterReference(key, value["parameter"])
            if "size" not in value:
                self.inferred[label] = _cut(value, low, high)
                return ParameterReference(key, label)
        raise SettingError(key, f"cannot be {value!r} here. {_forms(name, about)}")

    def _by_row(self, key: str, value: Any, about: Nuisance) -> Any:
        """Returns one value per data row, from a list or from a column of the data.

        With `data.group`, such a column is split into the series as the observations are.
        """
        record, series = self._observations.record, self._observations.series
        assert record is not None
        fills_rows = about.by_row and len(value) == len(record)
        if not isinstance(value, list):
            column = self._observations.columns[value["column"]]
        elif fills_rows and all(isinstance(v, int | float) for v in value):
            column = np.array(value, dtype=np.float64)
        else:
            each_row = f", or one number for each of the {len(record)} rows" if about.by_row else ""
            raise SettingError(
                key,
                f"has {len(value)} entries for {series} series. Give one for each, or one for "
                f"all{each_row}.",
            )
        if not about.by_row or len(column) != len(record):
            fix = "Give one value per observation" if about.by_row else "Give a number"
            raise SettingError(key, f"cannot be read from this column. {fix}.")
        return column


def _cut(table: Tables, low: float, high: float) -> Tables:
    """Cuts a prior table to the variable's domain, so that the prior is normalised over it."""
    cut = dict(table)
    for word, end, inner in (("min", low, max), ("max", high, min)):
        if math.isfinite(end) and is_number(given := table.get(word, end)):
            cut[word] = inner(given, end)
    return cut


def _forms(name: str, about: Nuisance) -> str:
    """Returns a sentence that lists the ways to give a nuisance variable."""
    low, high = about.domain
    number = "a number"
    if math.isfinite(low):
        number += f" between {low:g} and {high:g}" if math.isfinite(high) else f" above {low:g}"
    forms = [number, *(['{ column = "name" }'] if about.by_row else [])]
    if not about.is_fixed:
        start = low if name == "nu" else 0
        forms += [
            f"a prior such as {{ min = {start:g}, max = {start * 20 or 1:g} }}",
            '{ parameter = "name" }',
        ]
    if about.default in (INTEGRATED, SOLVED):
        forms.append(f'"{about.default}"')
    return f"Give {', '.join(forms[:-1])}{' or ' if forms[1:] else ''}{forms[-1]}."


def _has_no(kind: str, key: str) -> SettingError:
    """Returns the error for a key that this kind of likelihood does not take."""
    variable = key.replace("_of", "_slope")  # sigma_of goes with sigma_slope
    having = [name for name, other in KINDS.items() if variable in other.nuisances]
    return SettingError(
        f"likelihood.{key}",
        f'kind = "{kind}" has no {key}. Remove it, or choose the kind {" or ".join(having)}.',
    )
