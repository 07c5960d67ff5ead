"""Defines the colours, sizes and helpers that all figures share.

The colours are Okabe and Ito's, which colour-blind readers can tell apart.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PINK, GREY = "#56B4E9", "#CC79A7", "#666666"
COLOURS = (BLUE, ORANGE, GREEN, RED, SKY, PINK, "#000000", GREY)
WIDTH = 10.0  # inches
LONGEST_LABEL = 24

_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": matplotlib.cycler(color=COLOURS),  # type: ignore[attr-defined]
    "axes.formatter.limits": (-4, 5),
    "figure.constrained_layout.w_pad": 0.09,
    "figure.constrained_layout.h_pad": 0.06,
    "legend.frameon": False,
    "text.usetex": False,
    "pdf.fonttype": 42,  # text that can be edited, which journals ask for
}


class Plot(NamedTuple):
    """Describes one figure of a report, and holds the function that draws it."""

    name: str  # also the name of its file
    title: str
    caption: str
    draw: Callable[[Any], Figure | None]  # returns None if the figure does not apply


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Applies the package's matplotlib settings within a `with` block."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such names in full
        yield


def short_label(text: str, longest: int = LONGEST_LABEL) -> str:
    """Shortens a user's text to fit a panel, and keeps matplotlib from reading it as a formula."""
    text = text if len(text) <= longest else text.removeprefix("likelihood.")
    text = text if len(text) <= longest else f"{text[: longest - 9]}…{text[-8:]}"
    return text.replace("$", r"\$")


def panels(count: int, columns: int, height: float, **shared: Any) -> tuple[Figure, list[Axes]]:
    """Makes a figure with `count` panels, at most `columns` per row and `height` inches per row.

    `shared` goes to `Figure.subplots`, as in `sharex=True`.
    """
    rows = math.ceil(count / min(count, columns))
    columns = math.ceil(count / rows)
    width = WIDTH if columns > 1 or height > 2.5 else 0.6 * WIDTH
    figure = Figure((width, 0.6 + rows * height), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def add_legend(figure: Figure, *axes: Axes) -> None:
    """Adds one legend above the figure, in which each label of these panels appears once."""
    entries: dict[str, Artist] = {}
    for panel in axes:
        handles, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        figure.legend(entries.values(), entries, loc="outside upper right", ncols=len(entries))


def log_scale(axes: Axes) -> None:
    """Makes the y axis logarithmic, with plain numbers as its labels."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter() if high > 3 * low else "{x:g}")


def name_rows(axes: Axes, names: list[str]) -> None:
    """Labels the y axis of a plot that has a row per name, with the first name on top."""
    axes.set_yticks(range(len(names)), [short_label(name, 40) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
