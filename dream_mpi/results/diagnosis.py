"""Computes the diagnostics of every chain and parameter, and tabulates the worst of each."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.errors import InputError
from dream_mpi.results.summary_text import format_cell
from dream_mpi.stats import within_chain
from dream_mpi.storage.records import Summary
from dream_mpi.text import align

SHOWN_LAGS = (1, 5, 10, 50)


def diagnose(
    draws: Iterable[tuple[str, Floats]], quantile: float, accuracy: float, probability: float
) -> dict[str, dict[str, Floats]]:
    """Returns the diagnostics by label, as arrays whose first axis is the chain.

    `draws` gives each label with its draws as (chain, draw). `Result.diagnose` explains the other
    arguments and the keys.
    """
    if not all(0 < value < 1 for value in (quantile, accuracy, probability)):
        raise InputError("The quantile, accuracy and probability must lie between 0 and 1.")
    found = {}
    for label, chains in draws:
        lengths = [within_chain.raftery_lewis(c, quantile, accuracy, probability) for c in chains]
        found[label] = {
            "autocorrelation": within_chain.autocorrelation(chains)[:, : SHOWN_LAGS[-1] + 1].copy(),
            "geweke": np.array([within_chain.geweke(chain) for chain in chains]),
            **dict(zip(within_chain.RunLength._fields, np.array(lengths).T, strict=True)),
        }
    return found


def format_diagnosis(
    summary: Summary, found: Mapping[str, Mapping[str, Floats]], *run_length: float
) -> str:
    """Returns a table of the diagnostics between chains, and one of the worst within a chain.

    `found` comes from `diagnose`, and `run_length` is the quantile, accuracy and probability that
    it was given.
    """
    between = ("gelman_rubin", "rhat", "ess_bulk", "ess_tail", "mcse_mean")
    rows = [["parameter", "Gelman-Rubin", "R-hat", "bulk ESS", "tail ESS", "error of mean"]]
    for label, estimates in summary["parameters"].items():
        rows.append([label, *(format_cell(field, estimates) for field in between)])
    lines = [*align(rows), *_describe_chains(summary), ""]

    headings = (f"lag {lag}" for lag in SHOWN_LAGS)
    rows = [["parameter", *headings, "|Geweke|", "burn-in", "needed", "factor"]]
    for label, own in found.items():
        lags = [own["autocorrelation"][:, lag : lag + 1] for lag in SHOWN_LAGS]
        worst = [_worst(values, ".2f") for values in (*lags, np.abs(own["geweke"]))]
        lengths = [_worst(own[field], ",.0f") for field in ("burn_in", "needed")]
        rows.append([label, *worst, *lengths, _worst(own["dependence"], ".1f")])
    quantile, accuracy, probability = run_length
    lines += [
        "The worst chain's autocorrelation, Geweke score and Raftery-Lewis lengths:",
        *align(rows),
        "In a converged chain, a Geweke score is standard normal. So if there are many scores, a "
        "few will exceed 2.",
        f"'burn-in' and 'needed' are the draws that one chain alone needs to find the {quantile:g} "
        f"quantile's level to within {accuracy:g}, with probability {probability:g}. 'factor' is "
        "how many times more draws that is than if they were independent. A chain must have at "
        f"least {within_chain.independent_draws_needed(*run_length):,} draws for these figures.",
    ]
    return "\n".join(lines)


def _worst(values: Floats, form: str) -> str:
    """Formats the largest finite value, or returns "-" if there is none."""
    known = values[np.isfinite(values)]
    return format(known.max(), form) if known.size else "-"


def _describe_chains(summary: Summary) -> list[str]:
    """Returns sentences on the course of the Gelman-Rubin statistic, and on resets of chains."""
    lines = []
    if (trace := summary.get("gelman_rubin")) and trace["largest"] is not None:
        largest, multivariate = trace["largest"], trace["multivariate"]
        joint = f", and {multivariate:.3f} in any direction" if multivariate else ""
        lines.append(f"In the run's later half, Gelman-Rubin is at most {largest:.3f}{joint}.")
        if trace["settled_at"] is not None:
            lines.append(f"It has been below 1.2 since generation {trace['settled_at']:,}.")
    if summary.get("resets"):
        lines.append(f"Resets of a chain in warm-up: {summary['resets']:,}.")
    return lines
