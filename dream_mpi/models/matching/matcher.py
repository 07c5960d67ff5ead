"""Puts each output of a model in the order of the observations, and reports how it was paired."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dream_mpi.arrays import Floats, Ints
from dream_mpi.config.schema import FileSettings
from dream_mpi.errors import SettingError, suggest
from dream_mpi.models.base import ModelFailure, Pairing, Remarks
from dream_mpi.models.derived import on_output
from dream_mpi.models.matching.columns import OutputColumns, choose_columns
from dream_mpi.models.matching.rows import CellKeys, CellMatch, Mismatch, Unmatched, match_cells
from dream_mpi.problem.definition import Problem
from dream_mpi.tables.base import TableError
from dream_mpi.tables.frames import as_table, split_batch
from dream_mpi.tables.keys import Key, distinct, join, show_row
from dream_mpi.tables.reader import TableReader

_ON_PURPOSE = 'If that is right, set data.match = "position".'


class Matcher:
    """Matches outputs by their keys, and pairs those without keys by position.

    It joins the rows again only when an output's keys differ from those of the one before.
    """

    def __init__(self, problem: Problem, remarks: Remarks) -> None:
        observations, self._remarks = problem.observations, remarks
        assert observations.values is not None
        self._labels, self._shape = observations.labels, observations.values.shape
        self._cells, self._ends = CellKeys(observations), observations.ends().tolist()
        self._has_inputs = bool(observations.inputs or observations.key_inputs)
        self._is_program = problem.model.command is not None
        self._any_length = problem.likelihood.reduce is not None  # since it is summarised first
        self._frames = TableReader(FileSettings())
        self._header: object = None
        self._columns: OutputColumns
        self._keys: list[NDArray[Any]] | None = None
        self._found: CellMatch | Unmatched
        self._is_reported = False

    def around(self, function: Callable[..., Any], vectorized: bool) -> Callable[..., Any]:
        """Returns a function that calls a model, and matches what that returns."""

        def matched(x: Floats, *more: object, **keywords: object) -> Any:
            match = partial(self._match_batch, len(x)) if vectorized else self
            return on_output(match, function(x, *more, **keywords))

        return matched

    def _match_batch(self, count: int, output: Any) -> Any:
        if (parts := split_batch(output, count)) is not None:
            return np.stack([self(part) for part in parts])
        return self.by_position(output, (count,))

    def __call__(self, output: Any) -> Any:
        """Matches what a Python function returned for one point."""
        try:
            if (table := as_table(output)) is None:
                return self.by_position(output)
            self._frames.use(table)
            return self.match(self._frames)
        except TableError as error:
            kind = type(output).__name__
            raise ModelFailure("shape", f"the {kind} that the model returned: {error}") from None

    def match(self, reader: TableReader) -> Any:
        """Returns the values of the reader's open table. Raises TableError if they do not fit."""
        header = reader.width, reader.headers, reader.source.label_columns
        if header != self._header:
            self._header, self._keys = None, None
            self._columns = choose_columns(reader, self._labels, self._cells.shape)
            self._header = header
        columns = self._columns
        reader.load([*columns.values, *columns.times], columns.labels)
        values = np.column_stack([reader.numbers(index) for index in columns.values])
        keys = [*map(reader.texts, columns.labels), *map(reader.numbers, columns.times)]
        keys.append(np.array(len(values)))
        if self._keys is None or not all(map(np.array_equal, keys, self._keys)):
            self._keys = None
            self._found = match_cells(reader, columns, self._cells)
            self._review(reader, values)
            self._keys = [key.copy() for key in keys]  # a model may write to its arrays again
        if isinstance(found := self._found, CellMatch):
            matched = values[found.rows, found.columns]
            matched[found.rows < 0] = np.nan
            return matched.reshape(self._shape)
        if columns.across is not None and columns.across.is_of_series:
            values = values[:, columns.places]
        return self.split(values[:, 0] if values.shape[1] == 1 else values)

    def by_name(self, offered: Key) -> Ints | None:
        """Returns each data row's position among the offered names, or None if rows lack names."""
        if (names := self._labels.names) is None:
            return None
        order, needed = join([names], [offered]), self._cells.plain_rows[self._cells.needed]
        for name in names.values[needed[order[needed] < 0][:1]].tolist():
            offer = suggest(name.lower(), offered.values.tolist())
            raise SettingError("data.names", f"no instruction reads {name!r}. {offer}")
        rows = distinct([key.pick(needed) for key in self._labels.rows])
        for row in needed[rows != distinct([names.pick(needed)])][:1].tolist():
            self._remarks.add(
                f"the observations named {names.show(row)} differ in their other keys, and are "
                "all compared with the one value of that name. Give each its own name."
            )
        ends = (offered.show(order[row]) for row in self._cells.plain_rows[self._ends])
        self._remarks.add(Pairing("name", len(offered.values), tuple(ends), False))
        return order

    def by_position(self, output: Any, lead: tuple[int, ...] = ()) -> Any:
        """Takes output without keys as it is. `lead` is the shape of a batch."""
        if not self._is_reported:
            self._report_position(None, [], [])
            self._is_reported = True
        return self.split(output, lead)

    def split(self, output: Any, lead: tuple[int, ...] = ()) -> Any:
        """Splits one value per row of a long table into its groups. Other output is unchanged."""
        if (rows := self._labels.table_rows) is None:
            return output
        shape = (*lead, self._labels.table_length)
        if np.shape(output) not in (shape, (*shape, 1)):
            return output
        values = np.ma.filled(np.ma.array(output, dtype=np.float64), np.nan).reshape(shape)
        return np.where(rows < 0, np.nan, values[..., rows])

    def _review(self, reader: TableReader, values: Floats) -> None:
        """Reports how a new kind of output was paired, or refuses it if that is impossible."""
        found, columns = self._found, self._columns
        is_permuted = columns.across is not None and (np.diff(columns.places) < 0).any()
        if isinstance(found, CellMatch):
            rows, needed = found.rows, self._cells.needed
            ends = [f"{reader.place(rows[c])}: {self._name(reader, found, c)}" for c in self._ends]
            is_moved = len(values) == self._shape[0] and (rows != self._cells.rows)[needed].any()
            by = " and ".join(found.by)
            self._remarks.add(Pairing(by, len(values), tuple(ends), bool(is_moved or is_permuted)))
            return
        titles, series = [reader.title(index + 1) for index in columns.values], self._cells.shape[1]
        fits = values.size in (np.prod(self._shape), self._labels.table_length)
        if not fits and not self._any_length:
            if found.reason is not None:
                raise Mismatch(found.reason)
            if all(titles) and len(titles) > 1 and (found.keys or len(titles) != series):
                wanted = self._labels.title or ", ".join(self._labels.series_names) or "the data"
                advice = "Name them in data.column" if self._is_program else "Return only those"
                raise Mismatch(
                    f"it has the columns {', '.join(titles[:10])}, and it is unclear which "
                    f"simulate {wanted}. {advice}, or give them the names of the observed ones."
                )
        rows = self._cells.plain_rows[self._ends].clip(max=len(values) - 1)
        ends = [f"{reader.place(row)}: {show_row(found.keys, row)}" for row in rows]
        unused = [reader.title(index + 1) or f"column {index + 1}" for index in columns.unused]
        self._report_position(found.reason, unused, ends, bool(is_permuted))
        if columns.across is None and len(titles) > 1 and all(titles) and self._labels.series:
            if not reader.settings.column and len(titles) == series:
                self._warn(
                    f"the output's columns {', '.join(titles)} are paired by position with the "
                    f"series {', '.join(self._labels.series_names)}. Give them the same names."
                )

    def _name(self, reader: TableReader, found: CellMatch, cell: int) -> str:
        """Returns the keys that the output has for one observation."""
        parts = [show_row(found.keys, found.rows[cell])]
        if len(self._columns.values) > 1:
            parts.append(repr(reader.title(self._columns.values[found.columns[cell]] + 1)))
        return ", ".join(filter(None, parts))

    def _report_position(
        self, reason: str | None, unused: list[str], ends: list[str], is_permuted: bool = False
    ) -> None:
        """Says that rows are paired by position, and warns if either side has keys.

        `unused` has the titles of the output's columns that look like keys.
        """
        labels, paired = self._labels, "the model's output is paired with the data by position"
        if labels.disorder is not None:
            raise ModelFailure("shape", f"{paired}, which needs rising dates. {labels.disorder}")
        shown = tuple(end.removesuffix(": ") for end in ends)
        self._remarks.add(Pairing(None, 0, shown, is_permuted))
        ours = " and ".join(repr(key.title) for key in labels.rows)
        if reason is not None:
            self._warn(f"{paired}, since {reason} {_ON_PURPOSE}")
        elif ours and (self._is_program or not (self._has_inputs or labels.is_inferred)):
            advice = "A Python model can return labels, as in a DataFrame or a dictionary"
            if self._is_program:
                advice = (
                    "If the output has that column, name it in model.output.date, time or names"
                )
            self._warn(f"{paired}, and not by {ours}. {advice}. {_ON_PURPOSE}")
        elif unused and not (ours and self._has_inputs):
            self._warn(
                f"{paired}, and not by its {unused[0]!r}. Name the data's column in data.date, "
                f"time or names. {_ON_PURPOSE}"
            )
        if labels.gap is not None:
            self._remarks.add(labels.gap)

    def _warn(self, text: str) -> None:
        if self._labels.match != "position":
            self._remarks.add(text)
