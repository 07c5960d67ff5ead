"""Decides what the report of a run, a comparison or a campaign says and shows."""

from __future__ import annotations

import importlib
import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dream_mpi.campaign.table import JSON
from dream_mpi.config.schema import Tables
from dream_mpi.errors import InputError
from dream_mpi.marginal_likelihood.ranking import Ranking
from dream_mpi.methods.base import Method
from dream_mpi.reporting import fit, posterior, sampling, several
from dream_mpi.reporting.citing import Citations, papers_of_ranking, papers_of_run
from dream_mpi.reporting.style import Plot
from dream_mpi.reporting.view import View
from dream_mpi.results.result import Result
from dream_mpi.results.summary_text import (
    describe_run,
    estimate_rows,
    format_cell,
    mode_rows,
    warnings_of,
)
from dream_mpi.storage.files import check_format, read_json
from dream_mpi.text import duration

LONGEST_SETTINGS = 50_000  # characters


class Page(NamedTuple):
    """Holds the content of a report, which the template page.html lays out."""

    title: str
    verdict: str
    is_good: bool
    tables: dict[str, list[list[str]]]  # each with a row of headings
    plots: Sequence[Plot]
    subject: View | Ranking | several.Runs  # what the plots draw
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    settings: str = ""
    citations: Citations | None = None


def plots_of(method: Method) -> list[Plot]:
    """Returns the figures that a method adds to the report."""
    return [plot for module in method.figures for plot in importlib.import_module(module).PLOTS]


def run_page(result: Result) -> Page:
    """Returns the report of one run, finished or not."""
    summary, verdict = result.summary, result.summary["verdict"]
    notes, view = describe_run(summary), View(result)
    lacks_prediction = view.method.can_predict and "prediction" not in summary
    if result.status != "finished":
        verdict += (
            " This report shows the run as of its last checkpoint. If the run is no longer going, "
            "run the same command again to continue it."
        )
    elif result.observed is not None and summary["draws"] and lacks_prediction:
        notes.append("To see how well the model fits the data, run again with --set prediction={}.")
    common = posterior.MARGINALS, posterior.PAIRS, *fit.PLOTS, sampling.EVIDENCE, sampling.OVERVIEW
    plots = (*common, *plots_of(view.method), posterior.FAILURES, sampling.TIME)
    tables = {"Estimates": estimate_rows(summary["parameters"]), "Modes": mode_rows(summary)}
    place = f"{'/'.join(result.folder.parts[-2:])}: " if result.folder else ""
    return Page(
        f"{place}{summary['method']}, seed {summary['seed']}",
        verdict,
        result.converged,
        {title: rows for title, rows in tables.items() if rows and summary["draws"]},
        plots,
        view,
        warnings_of(summary),
        notes,
        json.dumps(_own_settings(view), indent=1, ensure_ascii=False)[:LONGEST_SETTINGS],
        papers_of_run(view),
    )


def _own_settings(view: View) -> Tables:
    """Returns a run's settings without the keys of [sampler] that belong to other families."""
    settings, own = view.result.settings, type(view.method.keys).model_fields
    return {**settings, "sampler": {k: v for k, v in settings["sampler"].items() if k in own}}


def ranking_page(ranking: Ranking) -> Page:
    """Returns the report of a comparison of models."""
    tables = {"Models": ranking.table()}
    if ranking.forest is not None:
        tables["The forest, out of bag"] = ranking.confusion()
    title, plots, warnings = "Comparison of models", [several.RANKING], ranking.warnings
    page = Page(title, ranking.verdict, not warnings, tables, plots, ranking, warnings)
    note = (
        "log Z is the log evidence, and log BF its difference from the highest. Higher is better "
        "for these and for LOO. Lower is better for the criteria AIC, AICc, BIC and DIC."
    )
    return page._replace(notes=[note], citations=papers_of_ranking(ranking))


def campaign_page(folder: Path) -> Page:
    """Returns the report of the campaign whose output is in `folder`, with a row per run."""
    path = folder / JSON
    if (content := read_json(path)) is None or "runs" not in content:
        raise InputError(f"{path} cannot be read. Run the campaign again, which writes it.")
    check_format(content["format_version"], path)
    runs = content["runs"]
    rows = [["run", "status", "evaluations", "time", "largest R-hat", "smallest ESS", "message"]]
    counts: Counter[str] = Counter()
    for run in runs:
        summary, status = run["summary"] or {}, run["status"]
        if status == "finished":
            status = "converged" if summary["converged"] else "not converged"
        counts[status] += 1
        found = summary.get("parameters", {}).values()
        worst = {
            key: pick((f[key] for f in found if f[key] is not None), default=None)
            for key, pick in (("rhat", max), ("ess_bulk", min))
        }
        cost = ["-", "-"]
        if summary:
            cost = [f"{summary['evaluations']:,}", duration(summary["seconds"])]
        message = run["error"] or ("" if status == "converged" else summary.get("verdict", ""))
        cells = (format_cell(key, worst | {"sd": None}) for key in worst)
        rows.append([run["name"], status, *cost, *cells, message[:1000]])
    is_good = counts["converged"] == len(runs)
    verdict = f"Runs: {', '.join(f'{count:,} {status}' for status, count in counts.items())}."
    if not is_good:
        verdict += (
            " The table gives the reasons. Run the same command again to continue the runs that "
            "are unfinished or have failed."
        )
    note = "All estimates are in campaign.csv. For a run's own figures, use `report` on its folder."
    title = f"Campaign {'/'.join(folder.parts[-2:])}"
    return Page(title, verdict, is_good, {"Runs": rows}, [several.ESTIMATES], runs, notes=[note])
