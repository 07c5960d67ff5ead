"""Finds the papers that a user should cite for a run or for a comparison."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from dream_mpi.marginal_likelihood.game import ESTIMATOR_PAPERS
from dream_mpi.marginal_likelihood.ranking import Ranking
from dream_mpi.models.builtin import BUILTIN_PAPERS
from dream_mpi.problem.likelihoods.kinds import KIND_PAPERS, kind_name
from dream_mpi.references import Paper, papers
from dream_mpi.reporting.view import View

Citations = Mapping[str, list[Paper]]  # by the part of the work that they describe


def papers_of_run(view: View) -> Citations:
    """Returns the papers on the sampler, the model, the likelihood and the later stages."""
    settings, summary = view.result.settings, view.summary
    likelihood = settings["likelihood"]
    tables = likelihood.get("series") or [likelihood]
    kinds = (kind_name(table.get("kind", likelihood["kind"])) for table in tables)
    estimator = summary.get("evidence", {}).get("estimator", "")
    return _looked_up(
        {
            "The sampler": view.method.papers(settings, summary),
            "The model": BUILTIN_PAPERS.get(settings["model"].get("builtin"), ()),
            "The likelihood": (key for kind in kinds for key in KIND_PAPERS.get(kind, ())),
            "The evidence": ESTIMATOR_PAPERS.get(estimator, ()),
            "The diagnostics of chains": ["vehtari2021"] * (summary["chains"] > 1),
        }
    )


def papers_of_ranking(ranking: Ranking) -> Citations:
    """Returns the papers on those measures that a comparison has for any of its models."""
    known = {key for model in ranking.models for key, value in model.items() if value is not None}
    return _looked_up(
        {
            "Bayes factors": ["kass1995"] * ("log_z" in known),
            "AIC and AICc": ["akaike1974", "hurvich1989"] * ("aic" in known),
            "BIC": ["schwarz1978"] * ("bic" in known),
            "DIC": ["spiegelhalter2002"] * ("dic" in known),
            "Leave-one-out cross-validation (LOO)": ["vehtari2017"] * ("loo" in known),
            "The random forest": ["pudlo2016"] * (ranking.forest is not None),
        }
    )


def _looked_up(keys: Mapping[str, Iterable[str]]) -> Citations:
    found = {part: [papers()[key] for key in dict.fromkeys(own)] for part, own in keys.items()}
    return {part: listed for part, listed in found.items() if listed}
