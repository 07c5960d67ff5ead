"""Describes a long output by a bounded number of features, which rank 0 keeps in its place."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from dream_mpi.arrays import Floats

# Up to this many summaries, or twice the parameters if that is more, are learned as they are.
MOST_DIRECT = 24
MOST_VALUES = 256  # in a longer output, neighbouring values are averaged
MOST_SERIES = 8  # more series than this are described together, as one
LEVELS = (0.0, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98, 1.0)
LAGS = (1, 2, 3, 4, 5, 6, 8, 12)


class Features:
    """Passes a few summaries on as they are, and adds quantiles and correlations to many.

    Each row's features have the same bits in any group of rows.
    """

    def __init__(self, labels: list[str], shape: tuple[int, ...], dimensions: int) -> None:
        """Chooses the features. `shape` is the data's if they are not summarised, or else empty."""
        self._count = count = len(labels)
        self._is_long = count > max(MOST_DIRECT, 2 * dimensions)
        series = shape[1] if len(shape) == 2 else 1
        self._series = series if series <= MOST_SERIES and count > LAGS[-1] * series else 1
        rows = count // self._series
        bins = min(rows, max(MOST_VALUES, 2 * dimensions) // self._series)
        self._edges = np.linspace(0, rows, bins + 1).astype(np.int64)
        named = list(self._named(labels)) if self._is_long else [(own, False) for own in labels]
        self.labels = [label for label, _ in named]
        self.is_added = np.array([is_added for _, is_added in named])

    def _named(self, given: list[str]) -> Iterator[tuple[str, bool]]:
        """Yields each feature's label, and whether it is an addition to the values themselves."""
        step = self._series
        for series in range(step):
            for first, stop in itertools.pairwise(self._edges.tolist()):
                ends = given[first * step + series], given[(stop - 1) * step + series]
                yield ends[0] if stop == first + 1 else "the mean of {} to {}".format(*ends), False
            own = [f"quantile at {level:g}" for level in LEVELS]
            own += ["mean", "sd", "sd of the steps"]
            own += [f"autocorrelation at lag {lag}" for lag in LAGS]
            own += [f"correlation with series {other + 1}" for other in range(series)]
            for name in own:
                yield f"the {name}" + f" of series {series + 1}" * (step > 1), True

    def __call__(self, summaries: Floats) -> Floats:
        """Returns the features of each row of summaries. If any is not finite, all are NaN."""
        with np.errstate(all="ignore"):
            found = self._describe(summaries) if self._is_long else summaries
        return np.where(np.isfinite(found).all(axis=1, keepdims=True), found, np.nan)

    def _describe(self, summaries: Floats) -> Floats:
        columns: list[Floats] = []
        standards: list[Floats] = []
        for series in range(self._series):
            x = np.ascontiguousarray(summaries[:, series :: self._series])
            columns.append(np.add.reduceat(x, self._edges[:-1], axis=1) / np.diff(self._edges))
            columns.append(np.quantile(x, LEVELS, axis=1).T)
            mean, sd = x.mean(axis=1), x.std(axis=1)
            standard = (x - mean[:, None]) / np.where(sd > 0, sd, 1)[:, None]
            columns += [mean, sd, np.diff(x).std(axis=1)]
            columns += [(standard[:, lag:] * standard[:, :-lag]).mean(axis=1) for lag in LAGS]
            columns += [(standard * other).mean(axis=1) for other in standards]
            standards.append(standard)
        return np.column_stack(columns)
