"""Puts the derived quantities beside the parameters, in the draws and in the summary."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dream_mpi.arrays import Floats
from dream_mpi.methods.base import Method
from dream_mpi.methods.verdicts import limit_precision
from dream_mpi.problem.derived import DerivedQuantities
from dream_mpi.problem.layout import Layout
from dream_mpi.results.draws import parameter_draws
from dream_mpi.states import EXTRAS, TICKET
from dream_mpi.stats.estimates import FIELDS, estimate
from dream_mpi.storage.history import History
from dream_mpi.storage.names import DERIVED
from dream_mpi.storage.records import Record, Summary

STREAMS = ("warmup", "draws")


class WithDerived(History):
    """Presents a posterior whose states have the derived quantities after their points.

    Those of [derived] come first, and then those that the model gave, in the order of their names.
    """

    def __init__(
        self, history: History, record: Record, quantities: DerivedQuantities | None = None
    ) -> None:
        """Without the plan's `quantities`, it lacks those that need the user's functions."""
        self.segments, self.posterior = history.segments, history
        self._plain = plain = Layout.from_record(record["layout"])
        table = record["settings"].get("derived", {})
        self.quantities = quantities or DerivedQuantities(table, plain, None)
        self._values: dict[str, Floats] = {}  # with a row for each draw, after those of warm-up
        parts = [self.quantities(points) for points in self._points()] if table else []
        for name in parts[0] if parts else ():
            size = max(part[name].shape[1] for part in parts)
            self._values[name] = np.concatenate([_padded(part[name], size) for part in parts])
        self._values = {name: own for name, own in self._values.items() if own.size}
        self._given: dict[str, Floats] = {}  # rows of a ticket and the values, by rising ticket
        for stream in history.streams(DERIVED) if self._has_rows else ():
            rows = history.read(stream)
            self._given[stream.removeprefix(DERIVED)] = rows[rows[:, 0].argsort()]
        sizes = {name: own.shape[-1] for name, own in self._values.items()}
        sizes |= {name: rows.shape[1] - 1 for name, rows in self._given.items()}
        self.layout = plain.followed_by(
            {n: size if size > 1 else None for n, size in sizes.items()}
        )

    @property
    def _has_rows(self) -> bool:
        return any(map(self.length, STREAMS))

    def _points(self) -> Iterator[Floats]:
        """Yields the points of each block, chain by chain, since a chain often repeats a point."""
        for block in (block for stream in STREAMS for block in self.posterior.blocks(stream)):
            yield block[..., :-EXTRAS].swapaxes(0, 1).reshape(-1, self._plain.dimensions)

    def length(self, stream: str) -> int:
        return self.posterior.length(stream)

    def count_chains(self) -> int:
        return self.posterior.count_chains()

    def blocks(self, stream: str) -> Iterator[NDArray[Any]]:
        if stream not in STREAMS or not (self._values or self._given):
            yield from self.posterior.blocks(stream)
            return
        first = self.length("warmup") * self.count_chains() * (stream == "draws")
        for block in self.posterior.blocks(stream):
            draws, chains, _ = block.shape
            own = (values[first : first + draws * chains] for values in self._values.values())
            columns = [values.reshape(chains, draws, -1).swapaxes(0, 1) for values in own]
            columns += [_look_up(rows, block[..., TICKET]) for rows in self._given.values()]
            yield np.dstack((block[..., :-EXTRAS], *columns, block[..., -EXTRAS:]))
            first += draws * chains

    def add_estimates(self, summary: Summary, method: Method) -> None:
        """Adds the quantities to a summary that has been judged by the parameters alone."""
        summary["warnings"] += self.quantities.warnings.values()
        first = self._plain.dimensions
        if not (labels := self.layout.labels[first:]):
            return
        found = {label: dict.fromkeys(FIELDS, math.nan) for label in labels}
        each = parameter_draws(self, self.layout.dimensions, first) if summary["draws"] else ()
        lacking = []
        for label, draws in zip(labels, each, strict=False):
            if np.isfinite(draws).all():
                found[label] = estimate(draws)
            else:
                lacking.append(label)
        if (ess := method.weighted_ess(self.posterior)) is not None:
            limit_precision(found, ess)
        limit = summary["criteria"]["rhat"]
        unmixed = [label for label in labels if found[label]["rhat"] > limit]
        if lacking:
            summary["warnings"].append(
                f"{_some(lacking)} is not finite in some draws, and so has no estimates."
            )
        if unmixed and summary["converged"] and summary["chains"] > 1:
            summary["warnings"].append(
                f"the verdict covers only the parameters, and R-hat of {_some(unmixed)} is above "
                f"{limit:g}. Run for longer before you use that quantity."
            )
        summary["parameters"] |= found
        summary["derived"] = labels


def _some(labels: list[str]) -> str:
    more = f" (and {len(labels) - 1:,} more)" * (len(labels) > 1)
    return f"the derived quantity {labels[0]}{more}"


def _padded(values: Floats, size: int) -> Floats:
    """Returns the values if they have this size, and otherwise NaN, as where a function failed."""
    return values if values.shape[1] == size else np.full((len(values), size), np.nan)


def _look_up(rows: Floats, tickets: Floats) -> Floats:
    found = rows[np.searchsorted(rows[:, 0], tickets).clip(max=len(rows) - 1)]
    return np.where(found[..., :1] == tickets[..., None], found[..., 1:], np.nan)
