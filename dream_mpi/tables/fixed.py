"""Converts tables with columns of fixed width to tab-separated ones."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from dream_mpi.tables.base import TableError
from dream_mpi.tables.cells import is_missing, looks_numeric
from dream_mpi.tables.splitting import is_comment

# NOAA's daily files of the Model Parameter Estimation Experiment.
MOPEX_WIDTHS = (4, 2, 2, 10, 10, 10, 10, 10)
MOPEX_NAMES = ("year", "month", "day", "rain", "evaporation", "discharge", "tmax", "tmin")
MOPEX_SPELLINGS = {"precipitation": "rain", "pet": "evaporation", "streamflow": "discharge"}
MOPEX_MISSING = -99.0


def with_tabs(text: str, widths: Sequence[int], skip: int) -> str:
    """Returns the text with a tab between columns. Every line keeps its line number."""
    edges = list(itertools.accumulate(widths, initial=0))
    spans = [slice(*pair) for pair in itertools.pairwise(edges)]
    lines, begun = text.split("\n"), False
    for number in range(skip, len(lines)):
        line = lines[number].rstrip()
        if not line or is_comment(line):
            continue
        cells = [line[span] for span in spans]
        if not begun:
            words = [cell.strip() for cell in cells]
            mostly_values = sum(looks_numeric(w) or is_missing(w) for w in words) * 2 > len(words)
            if not (any(map(looks_numeric, words)) and (words[0][:1].isdigit() or mostly_values)):
                names = line.split()  # a header's names need not keep to the columns
                lines[number] = "\t".join(names if len(names) == len(spans) else cells)
                continue
            begun = True
        if len(line) > edges[-1] or "\t" in line:
            raise TableError(
                f"line {number + 1} has a tab, or more than the {edges[-1]} characters of the "
                "columns. Correct it, or data.widths."
            )
        lines[number] = "\t".join(cells)
    return "\n".join(lines)
