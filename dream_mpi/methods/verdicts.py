"""Holds what the verdicts of several methods share."""

from __future__ import annotations

import math
from typing import NamedTuple

from dream_mpi.storage.records import Estimates, Record, Summary

NO_DRAWS = "NOT CONVERGED: there are no draws from the posterior yet."
NOT_JUDGED = "Convergence was not judged, so as to stop quickly. Run `summary` to judge it."
TRY_CHAINS = "Try --fresh --set sampler.method=dream-mix sampler.until={}"


class Finding(NamedTuple):
    """Says in a sentence what speaks against a result, and in another what to do."""

    text: str
    advice: str
    is_lasting: bool = False  # True if more draws would not remove it


def smallest_ess(estimates: Estimates) -> tuple[float, str]:
    """Returns the smallest effective sample size in bulk or tails, and says whose it is."""
    sizes = {name: found["ess_bulk"] for name, found in estimates.items()}
    for name, found in estimates.items():
        if not math.isnan(found["ess_tail"]):  # a discrete parameter may have no tails
            sizes[f"tails of {name}"] = found["ess_tail"]
    return min((0.0 if math.isnan(size) else size, name) for name, size in sizes.items())


def varying_estimates(summary: Summary, record: Record) -> Estimates:
    """Returns the estimates to judge. A discrete parameter may have all its mass on one value."""
    estimates = summary["parameters"]
    certain = {label for label in record.get("discrete", ()) if estimates[label]["sd"] == 0}
    return {label: own for label, own in estimates.items() if label not in certain} or estimates


def limit_precision(estimates: Estimates, ess: float) -> None:
    """Limits the estimates to the ESS of the weights, which resampled draws would overstate."""
    for found in estimates.values():
        found["ess_bulk"], found["mcse_mean"] = ess, found["sd"] / math.sqrt(ess)
        found["ess_tail"] = min(found["ess_tail"], ess)


def two_digits(count: float) -> int:
    """Rounds a count that advice asks for to two significant digits."""
    return int(float(f"{count:.2g}"))
