"""Draws the README's figure from the tables of docs/performance.md, so that the two agree."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dream_mpi.reporting.style import BLUE, GREEN, GREY, ORANGE, RED, name_rows, styled

DOCS = Path(__file__).parents[2] / "docs"
# Each target as a stranger would call it. A star marks a model that returns its simulation.
LABELS = {
    "G10": "Correlated normal (10)",
    "Leaf River": "Leaf River discharge (5) *",
    "Autoregression": "Autoregression (7)",
    "Lynx-hare": "Lynx and hare (8) *",
    "MIX10": "Two modes (10)",
    "Three modes": "Three modes (6)",
    "BANANA10": "Banana (10)",
    "Diamonds": "Regression (26)",
    "50 parameters": "Non-linear fit (50) *",
}
# The label, the column of rounds, the column that counts right runs of three, and the style.
SAMPLERS = (
    ("dream_mpi, emulator", "Emulator", None, BLUE, "o"),
    ("nautilus, 150 live points", "nautilus, 150", "Right, nautilus with 150", ORANGE, "s"),
    ("nautilus, 300 live points", "nautilus, 300", "Right, nautilus with 300", RED, "D"),
    ("dream_mpi, smc", "smc", None, GREEN, "^"),
)


def read_table(heading: str) -> dict[str, dict[str, str]]:
    """Returns the rows, by their first cell, of the table that has a column with this heading."""
    for block in (DOCS / "performance.md").read_text("utf-8").split("\n\n"):
        lines = (line.strip("|").split("|") for line in block.splitlines())
        headings, *rows = ([cell.strip(" *`") for cell in line] for line in lines)
        if heading in headings:
            return {row[0]: dict(zip(headings, row, strict=True)) for row in rows[1:]}
    raise LookupError(f"docs/performance.md has no table with the column {heading!r}.")


def draw() -> Figure:
    """Draws the rounds of each sampler on each target. A mark is hollow unless it was right."""
    rounds, right = read_table("nautilus, 150"), read_table("Right, nautilus with 150")
    figure = Figure((8, 4.4), layout="constrained")
    axes = figure.subplots()
    for number, (_, column, count, colour, mark) in enumerate(SAMPLERS):
        for row, (target, cells) in enumerate(rounds.items()):
            value = float(cells[column].removeprefix("Stopped at ").replace(",", ""))
            face = colour if count is None or right[target][count] in ("2", "3") else "white"
            shift = (0, -0.13, 0.13, 0)[number]
            axes.plot(value, row + shift, mark, color=colour, markerfacecolor=face, markersize=7)
    name_rows(axes, [LABELS[target] for target in rounds])
    axes.set(xscale="log", xlabel="Rounds of 255 model runs (median; fewer is better)")
    axes.set_xticks(ticks := (5, 10, 20, 50, 100, 200, 500, 1000), map(str, ticks))
    axes.grid(alpha=0.25)
    marks = [Line2D([], [], color=c, marker=m, ls="", label=name) for name, _, _, c, m in SAMPLERS]
    hollow = "hollow: wrong, or stopped unfinished"
    marks.append(Line2D([], [], color=GREY, marker="s", mfc="white", ls="", label=hollow))
    figure.legend(handles=marks, loc="outside upper center", ncols=3)
    note = (
        "In brackets is the number of parameters. "
        "* The model returns its simulation, which only the emulator uses."
    )
    figure.supxlabel(note, size=8, color=GREY)
    return figure


if __name__ == "__main__":
    with styled():
        draw().savefig(DOCS / "images/rounds.png", dpi=110)
