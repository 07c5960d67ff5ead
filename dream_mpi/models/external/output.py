"""Reads what a program wrote: plain numbers, a table, by PEST instructions, or by a function."""

from __future__ import annotations

import contextlib
import math
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from dream_mpi.arrays import Floats, Ints
from dream_mpi.config.schema import OutputSettings
from dream_mpi.errors import SettingError
from dream_mpi.models.base import ModelFailure, Remarks
from dream_mpi.models.derived import on_output
from dream_mpi.models.external.instructions import Instructions
from dream_mpi.models.external.workspace import inside
from dream_mpi.models.matching.matcher import Matcher
from dream_mpi.models.matching.rows import Mismatch
from dream_mpi.problem.definition import Problem
from dream_mpi.problem.labels import take
from dream_mpi.tables.base import in_terms_of
from dream_mpi.tables.keys import Key
from dream_mpi.tables.reader import TableReader, listed
from dream_mpi.text import read_text
from dream_mpi.user_code import UserCode

KEY = "model.output"


class Output:
    """Reads the output of a program in the way that [model.output] describes."""

    def __init__(self, problem: Problem, code: UserCode, remarks: Remarks) -> None:
        self._settings = settings = problem.model.output or OutputSettings()
        self._shape, self._reader = problem.plain_shape, TableReader(settings, may_ask=False)
        self._remarks, self._reading = remarks, Path()  # the file that is being read
        has_data = problem.observations.values is not None
        self._matcher = Matcher(problem, remarks) if has_data else None
        given = settings.model_dump(exclude_defaults=True).keys() - {"scale"}
        others = {"instructions": set(), "python": {"file"}}
        for way in given & others.keys():
            for key in given - others[way] - {way}:
                raise SettingError(f"{KEY}.{key}", f"cannot be used with {KEY}.{way}. Remove one.")
        self._is_plain = given <= {"file"}
        self._file = settings.file and inside(f"{KEY}.file", settings.file)
        self._function = settings.python and code.function(f"{KEY}.python", settings.python)
        self._instructions = [
            (inside(f"{KEY}.instructions", name), _load_instructions(Path(source)))
            for source, name in settings.instructions.items()
        ]
        self._order = self._match_names() if self._instructions else None
        self.files = {name for name in (self._file, *dict(self._instructions)) if name} - {"."}

    def read(self, folder: Path, stdout: Path) -> Any:
        """Returns the scaled values of one run. Raises ModelFailure if they cannot be read."""
        self._reading = path = folder / self._file if self._file else stdout
        try:
            if self._instructions:
                values = self._in_order(self._read_by_instructions(folder), self._order)
            elif self._function:
                path.stat()
            else:
                values = self._read_table(path)
        except (OSError, ValueError) as error:
            path = self._reading
            where = "standard output" if path == stdout else path.relative_to(folder)
            problem = in_terms_of(KEY, str(error))
            if not path.exists():
                problem = f"the program did not write it. Check its name in {KEY}."
            cause = "shape" if isinstance(error, Mismatch) else "output"
            raise ModelFailure(cause, f"{where}: {problem}") from None
        if self._function:
            values = self._function(path)
            values = on_output(self._matcher, values) if self._matcher else values
        return on_output(self._scaled, values)

    def _scaled(self, values: Any) -> Any:
        return values if self._settings.scale == 1 else np.multiply(values, self._settings.scale)

    def _in_order(self, values: Floats, order: Ints | None = None) -> Any:
        """Shapes values like the observations. `order` has the value for each row of the data."""
        values = (values if order is None else take(values, order)).reshape(self._shape)
        if self._matcher is None:
            return values
        return self._matcher.by_position(values) if order is None else self._matcher.split(values)

    def _read_table(self, path: Path) -> Any:
        if self._is_plain and (values := self._plain_numbers(path)) is not None:
            return self._in_order(values)
        reader, column = self._reader, self._settings.column
        with reader.opened(path):
            if self._matcher is not None:
                values = self._matcher.match(reader)
            else:
                indices = list(map(reader.find, listed(column))) or range(reader.width)
                reader.load(indices)
                values = np.column_stack([reader.numbers(index) for index in indices])
            for warning in reader.source.warnings:
                self._remarks.add(f"the program's output: {in_terms_of(KEY, warning)}")
        return values

    def _plain_numbers(self, path: Path) -> Any:
        """Returns the file's numbers if it holds just the right count and nothing else, or None.

        The numbers may be in any layout, and may be infinite.
        """
        with contextlib.suppress(ValueError):
            text = path.read_bytes()
            words = text.replace(b", ", b" ").replace(b"D", b"e").split()
            if len(words) == math.prod(self._shape) and b"_" not in text:
                return np.array(list(map(float, words)))
        return None

    def _read_by_instructions(self, folder: Path) -> Floats:
        """Returns the values that all instruction files read, in their order."""
        found = []
        for name, instructions in self._instructions:
            self._reading = folder / name
            found += instructions.read(read_text(self._reading))
            if instructions.warning is not None:
                self._remarks.add(f"{name}: {instructions.warning}")
        return np.array(found)

    def _match_names(self) -> Ints | None:
        """Returns which value read belongs to each row of the data, or None if rows lack names."""
        key, size = f"{KEY}.instructions", math.prod(self._shape)
        names = [name for _, instructions in self._instructions for name in instructions.names]
        for name in (name for name, count in Counter(names).items() if count > 1):
            raise SettingError(key, f"read {name!r} more than once. Rename one, or call it dum.")
        offered = Key("name", ("name",), np.array(names))
        order = None if self._matcher is None else self._matcher.by_name(offered)
        if (count := len(names if order is None else order)) != size:
            raise SettingError(
                key,
                f"give {count:,} values, where {size:,} are needed. Read one for each "
                "observation, or match them by name with data.names.",
            )
        return order


def _load_instructions(path: Path) -> Instructions:
    try:
        return Instructions(read_text(path))
    except OSError as error:
        problem = f"cannot read it ({error.strerror}). Check the path."
    except ValueError as error:
        problem = str(error)
    raise SettingError(f"{KEY}.instructions", f"{path}: {problem}")
