"""Defines the built-in summaries. Each takes one series as (simulation, row), with NaN in gaps."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Bools, Floats
from dream_mpi.config.schema import AbcSettings
from dream_mpi.problem import signatures


class Context(NamedTuple):
    """Holds what a summary may need besides the simulated series."""

    settings: AbcSettings
    known: Bools  # the rows that count
    rain: Floats | None  # the input of that name, which only the signatures need


Labelled = tuple[list[str], Floats]  # the names (or none), and values as (simulation, summary)


def _values(x: Floats, context: Context) -> Floats:
    return x if context.known.all() else x.compress(context.known, axis=1)


def identity(x: Floats, context: Context) -> Labelled:
    return [], _values(x, context)


def sort(x: Floats, context: Context) -> Labelled:
    return [], np.sort(_values(x, context), axis=1)


def mean(x: Floats, context: Context) -> Labelled:
    return ["mean"], _values(x, context).mean(axis=1, keepdims=True)


def sd(x: Floats, context: Context) -> Labelled:
    return ["sd"], _values(x, context).std(axis=1, keepdims=True)


def moments(x: Floats, context: Context) -> Labelled:
    """Returns the mean, the sd, the skewness and the excess kurtosis."""
    centre, spread = mean(x, context)[1], sd(x, context)[1]
    z = (_values(x, context) - centre) / spread
    squares = z * z
    shape = (squares * z).mean(axis=1), (squares * squares).mean(axis=1) - 3
    return ["mean", "sd", "skewness", "kurtosis"], np.column_stack((centre, spread, *shape))


def _quantiles(x: Floats, levels: Floats) -> Floats:
    """Returns the same as `np.quantile` for each row, but is several times as fast."""
    ordered, places = np.sort(x, axis=1), levels * (x.shape[1] - 1)
    below, above = (ordered[:, edge(places).astype(int)] for edge in (np.floor, np.ceil))
    return np.where(np.isnan(ordered[:, -1:]), np.nan, below + (above - below) * (places % 1))


def median(x: Floats, context: Context) -> Labelled:
    return ["median"], _quantiles(_values(x, context), np.array([0.5]))


def quantiles(x: Floats, context: Context) -> Labelled:
    levels = context.settings.levels
    names = [f"q{100 * level:g}" for level in levels]
    return names, _quantiles(_values(x, context), np.array(levels))


def octiles(x: Floats, context: Context) -> Labelled:
    """Returns robust counterparts of the four moments, made from the octiles."""
    e1, e2, e3, e4, e5, e6, e7 = _quantiles(_values(x, context), np.arange(1, 8) / 8).T
    values = e4, e6 - e2, (e6 + e2 - 2 * e4) / (e6 - e2), (e7 - e5 + e3 - e1) / (e6 - e2)
    return ["median", "iqr", "octile_skewness", "octile_kurtosis"], np.column_stack(values)


def autocovariance(x: Floats, context: Context) -> Labelled:
    """Returns the autocovariances about zero, as in Marin et al. 2012.

    Only the pairs of rows that are both known count.
    """
    lags, known, values = range(1, context.settings.lags + 1), context.known, []
    for lag in lags:
        products = (x[:, lag:] * x[:, :-lag]).compress(known[lag:] & known[:-lag], axis=1)
        values.append(products.sum(axis=1) / products.shape[1])
    return [f"autocovariance_{lag}" for lag in lags], np.column_stack(values)


def streamflow(x: Floats, context: Context) -> Labelled:
    """Returns the four signatures of each simulated discharge record."""
    assert context.rain is not None  # `Summariser` has checked that
    values = np.array([signatures.streamflow_signatures(flow, context.rain) for flow in x])
    values[np.isnan(_values(x, context)).any(axis=1)] = np.nan
    return list(signatures.NAMES), values


SUMMARIES: dict[str, Callable[[Floats, Context], Labelled]] = {
    **{f.__name__: f for f in (identity, sort, mean, sd, median, moments, quantiles, octiles)},
    "autocovariance": autocovariance,
    "signatures": streamflow,
}
