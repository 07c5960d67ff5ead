"""Draws a page's figures, and writes them and the page."""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from dream_mpi import __version__
from dream_mpi.campaign.table import JSON
from dream_mpi.errors import InputError, suggest
from dream_mpi.marginal_likelihood.ranking import Ranking
from dream_mpi.methods.registry import METHODS, make_method
from dream_mpi.reporting.pages import Page, campaign_page, plots_of, ranking_page, run_page
from dream_mpi.reporting.style import Plot, styled
from dream_mpi.reporting.view import View
from dream_mpi.results.result import Result, load
from dream_mpi.storage.files import publish, temporary_for

Subject = str | os.PathLike[str] | Result | Ranking
FORMATS = ("png", "pdf", "svg")
SCREEN_DPI, PRINT_DPI = 130, 300


def _page(subject: Subject) -> tuple[Page, Path | None]:
    """Returns the subject's page, and the default path of its report if it has one."""
    if isinstance(subject, Ranking):
        return ranking_page(subject), Path("compare.html")
    if not isinstance(subject, Result):
        if ((folder := Path(subject).absolute()) / JSON).exists():
            return campaign_page(folder), folder / "report.html"
        subject = load(subject)
    if subject.folder is None and subject.status != "finished":
        raise InputError("This run was stopped, and kept no folder. Give sample() an output.")
    return run_page(subject), subject.folder and subject.folder / "report.html"


def _drawn(page: Page, plots: Sequence[Plot]) -> Iterator[tuple[Plot, Figure]]:
    """Yields each plot that applies to the page, with its figure."""
    for plot in plots:
        if (figure := plot.draw(page.subject)) is not None:
            yield plot, figure


def draw_figures(subject: Subject, names: Sequence[str]) -> dict[str, Figure]:
    """Draws the named figures, or all if none is named. See `dream_mpi.figures`."""
    page = _page(subject)[0]
    known = {plot.name: plot for plot in page.plots}
    every = list(known)
    if isinstance(page.subject, View) and not known.keys() >= set(names):
        # The figure of another method is no mistake: it only does not apply.
        every += [plot.name for name in METHODS for plot in plots_of(make_method({"method": name}))]
    if unknown := [name for name in names if name not in every]:
        raise InputError(f"There is no figure {unknown[0]!r}. {suggest(unknown[0], every)}")
    with styled():
        plots = [known[name] for name in names or known if name in known]
        return {plot.name: figure for plot, figure in _drawn(page, plots)}


def write_report(
    subject: Subject, path: str | os.PathLike[str] | None, formats: Sequence[str]
) -> Path:
    """Writes the report, and each figure in each of `formats`. See `dream_mpi.report`."""
    if unknown := [form for form in formats if form not in FORMATS]:
        choices = ", ".join(FORMATS)
        raise InputError(f"Figures cannot be saved as {unknown[0]!r}. Choose from {choices}.")
    page, usual = _page(subject)
    if (target := usual if path is None else Path(path)) is None:
        raise InputError("This run kept no folder. Say where the report should go.")
    if target.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{target} is not a name for a report. End it in .html.")
    images = []
    with styled():
        for plot, figure in _drawn(page, page.plots):
            image = base64.b64encode(_render(figure, "png", SCREEN_DPI)).decode()
            images.append((plot, image, round(100 * figure.get_figwidth())))
            for form in formats:
                content = _render(figure, form, PRINT_DPI)
                _write(target.parent / "figures" / f"{plot.name}.{form}", content)
    source = Path(__file__).with_name("page.html").read_text("utf-8")
    template = jinja2.Template(source, autoescape=True)
    html = template.render(page=page, images=images, version=__version__)
    _write(target, html.encode(errors="replace"))
    return target


def _render(figure: Figure, form: str, dpi: int) -> bytes:
    figure.savefig(content := io.BytesIO(), format=form, dpi=dpi)
    return content.getvalue()


def _write(path: Path, content: bytes) -> None:
    """Writes a file under a temporary name and renames it, so that it is never half written."""
    with temporary_for(path) as temporary:
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.write_bytes(content)
        publish(temporary, path)
