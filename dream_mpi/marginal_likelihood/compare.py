"""Reads finished runs, checks that they can be compared, and ranks them."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import cast

import numpy as np
from scipy.special import softmax

from dream_mpi.arrays import Floats
from dream_mpi.errors import InputError
from dream_mpi.marginal_likelihood import criteria
from dream_mpi.marginal_likelihood.forest import MOST_ROWS, ForestChoice, choose_model
from dream_mpi.marginal_likelihood.ranking import ModelFigures, Ranking
from dream_mpi.methods.base import DataUse
from dream_mpi.methods.registry import method_of_summary
from dream_mpi.results.result import Result, load
from dream_mpi.stats.weights import LARGEST_PARETO_K

RunOrFolder = str | os.PathLike[str] | Result


def compare(
    runs: Sequence[RunOrFolder] | Mapping[str, RunOrFolder], *, forest: str | None = None
) -> Ranking:
    """Ranks finished runs that were fitted to the same data.

    The ranking uses the first of these measures that every run has: the evidence, leave-one-out
    cross-validation (LOO), the Bayesian information criterion (BIC), and the deviance information
    criterion (DIC). The manual's page "Evidence and model choice" explains them.

    Parameters
    ----------
    runs : sequence or mapping
        The runs, each as a `Result` or an output folder. The keys of a mapping name the models.
    forest : {"prior", "posterior"}, optional
        Asks for a random forest to choose between ABC runs. The forest learns from their reference
        tables (`"prior"`) or from their posterior predictive simulations (`"posterior"`).

    Returns
    -------
    Ranking
        The models, best first, and a warning for each reason to doubt the comparison.

    Raises
    ------
    InputError
        If a run is unfinished or has no draws, if the runs were fitted to different data, or if
        they lack the simulations that the forest needs.

    References
    ----------
    LOO follows Vehtari et al. (2017), and the forest Pudlo et al. (2016). See :doc:`references`.

    Examples
    --------
    The data lie near 3, which only the second prior allows.

    >>> import dream_mpi
    >>> def fit(prior):
    ...     return dream_mpi.sample(
    ...         lambda x: [x[0]] * 4,
    ...         {"level": prior},
    ...         observed=[2.5, 3.5, 2.0, 4.0],
    ...         likelihood={"kind": "gaussian", "sigma": 1.0},
    ...         chains=4, generations=1000, seed=1, quiet=True,
    ...     )
    >>> ranking = dream_mpi.compare({"low": fit((-5, 0)), "high": fit((0, 5))})
    >>> [model["name"] for model in ranking.models]
    ['high', 'low']
    """
    results = _load(runs)
    _check_data(results)
    uses = {name: _data_use(result) for name, result in results.items()}
    models = {name: _figures(name, result, uses[name]) for name, result in results.items()}
    warnings = list(_warnings(results, list(uses.values())))
    if logs := {name: z for name, model in models.items() if (z := model["log_z"]) is not None}:
        for name, share in zip(logs, softmax(list(logs.values())).tolist(), strict=True):
            models[name]["log_bayes_factor"] = logs[name] - max(logs.values())
            models[name]["probability"] = share if len(logs) == len(models) else None
    warnings += _add_leave_one_out(models, results)

    signs, ranked = {"log_z": -1, "loo": -1, "bic": 1, "dic": 1}, list(models.values())
    by = next((key for key in signs if all(m.get(key) is not None for m in ranked)), None)
    ranked.sort(key=lambda model: signs[by] * cast(float, model.get(by)) if by else 0)
    if by == "log_z" and len(ranked) > 1:
        error = math.hypot(*(model["standard_error"] or 0 for model in ranked[:2]))
        if -(ranked[1]["log_bayes_factor"] or 0) < 2 * error:
            warnings.append("the two highest evidences differ by less than twice their error.")
    return Ranking(ranked, by, warnings, _forest(results, forest) if forest else None)


def _load(runs: Sequence[RunOrFolder] | Mapping[str, RunOrFolder]) -> dict[str, Result]:
    """Returns the results by name. Raises `InputError` unless each is finished and has draws."""
    if isinstance(runs, str | os.PathLike | Result) or not runs:
        raise InputError(
            "compare() takes a list of output folders or results, or a dictionary of them."
        )
    if not isinstance(runs, Mapping):
        names = [
            f"model {n}" if isinstance(run, Result) else os.path.normpath(run)
            for n, run in enumerate(runs, start=1)
        ]
        if len(set(names)) < len(names):
            raise InputError("A folder is named twice. Name each once.")
        runs = dict(zip(names, runs, strict=True))
    results = {name: run if isinstance(run, Result) else load(run) for name, run in runs.items()}
    for name, result in results.items():
        if result.status != "finished" or not result.summary["draws"]:
            raise InputError(f"{name} has no finished posterior. Finish that run, or leave it out.")
    return results


def _check_data(results: Mapping[str, Result]) -> None:
    """Raises `InputError` if two runs were fitted to different data.

    A model that computes its own likelihood shows its data only as inputs, so those are compared.
    """
    seen: dict[str, tuple[str, Floats]] = {}
    for name, result in results.items():
        data = result.inputs if result.observed is None else {"observed": result.observed}
        for key, values in data.items():
            first, theirs = seen.setdefault(key, (name, flat := values.ravel()))
            if flat.size != theirs.size or not np.allclose(flat, theirs, 1e-12, 0, equal_nan=True):
                raise InputError(
                    f"{first} and {name} were fitted to different data ({key}), so they cannot be "
                    "compared. Give both the same values, rows, spin-up and scale."
                )


def _data_use(result: Result) -> DataUse:
    method = method_of_summary(result.summary)
    return method.data_use(result.settings, result.summary, result._read)


def _figures(name: str, result: Result, use: DataUse) -> ModelFigures:
    """Returns a model's evidence and information criteria. The other numbers are left as None."""
    summary, observed = result.summary, result.observed
    found = cast(ModelFigures, dict.fromkeys(ModelFigures.__annotations__))
    tables = result.settings["parameters"].values()
    simplexes = sum(table.get("prior") in ("simplex", "dirichlet") for table in tables)
    free = len(summary["parameters"]) - len(summary.get("derived", ())) - simplexes
    found.update({"name": name, "method": summary["method"], "parameters": free})
    if (evidence := summary.get("evidence")) and not summary.get("caveat"):
        found.update({"log_z": evidence["log_z"], "standard_error": evidence["standard_error"]})
    if use.has_criteria:
        count = None
        if observed is not None:
            count = int(np.isfinite(observed).sum()) - use.given_rows * observed[0].size
        likelihoods = result.sample_stats["total_log_likelihood"]
        found |= cast(ModelFigures, criteria.information_criteria(likelihoods, free, count))
    return found


def _warnings(results: Mapping[str, Result], uses: Sequence[DataUse]) -> Iterator[str]:
    """Yields a warning for each reason to doubt that the runs can be compared."""
    for name, result in results.items():
        summary = result.summary
        if not result.converged:
            yield f"{name} has not converged, so its values in the table may be far off."
        yield from (f"{name}: {text}" for text in summary.get("warnings", ()) if "evidence" in text)
        if caveat := summary.get("caveat"):
            yield (
                f"the likelihood of {name} lacks its constants, since {caveat}. Compare it only "
                "with runs that have the same likelihood."
            )
        elif "evidence" not in summary:
            yield f"{name} has no evidence. The command `evidence` adds it."
    if own := [name for name, result in results.items() if result.observed is None]:
        yield (
            f"in {', '.join(own)}, the model computes its own likelihood. Make sure that it uses "
            "the same data as the other runs, and includes all its constants."
        )
    if len({use.given_rows for use in uses}) > 1:
        yield (
            "the runs are not comparable, because they take different numbers of the first data "
            "rows as given, and fit only the rest."
        )
    if len({use.approximation for use in uses}) > 1:
        yield (
            "the runs are not comparable, because they differ in their ABC summaries, kernel or "
            "tolerance, or because only some of them use ABC."
        )
    elif any(use.is_summarised for use in uses):
        yield (
            "the evidence is that of the summaries. The full data might rank the models "
            "differently."
        )


def _add_leave_one_out(
    models: Mapping[str, ModelFigures], results: Mapping[str, Result]
) -> Iterator[str]:
    """Adds LOO to the models that have pointwise log-likelihoods, and yields any warnings."""
    found = {}
    for name, result in results.items():
        pointwise = result.log_likelihood
        if pointwise is not None and np.isfinite(pointwise).all(axis=2).sum() >= 100:
            found[name] = loo = criteria.leave_one_out(pointwise)
            models[name]["loo"] = float(loo.terms.sum())
            models[name]["loo_error"] = criteria.error_of_sum(loo.terms)
            models[name]["p_loo"] = loo.parameters
            if loo.unreliable:
                yield (
                    f"{name}: LOO is unreliable for {loo.unreliable:,} of {len(loo.terms):,} "
                    f"observations (Pareto k above {LARGEST_PARETO_K}). Such observations weigh "
                    "heavily on the fit. If they are many, rely on the evidence and not on LOO."
                )
    if len({len(loo.terms) for loo in found.values()}) == 1:
        best = max((loo.terms for loo in found.values()), key=np.sum)
        for name, loo in found.items():
            models[name]["loo_difference"] = float((loo.terms - best).sum())
            models[name]["loo_difference_error"] = criteria.error_of_sum(loo.terms - best)


def _forest(results: Mapping[str, Result], kind: str) -> ForestChoice:
    """Collects each run's prior or posterior predictive summaries, and lets a forest choose."""
    if kind not in ("prior", "posterior") or len(results) < 2:
        raise InputError('A forest needs two or more runs, and the kind "prior" or "posterior".')
    tables, observed = {}, next(iter(results.values())).abc.get("observed", np.empty(0))
    for name, result in results.items():
        if kind == "prior":
            table = result._read("reference_table", index=slice(4 * MOST_ROWS)).get("simulated")
            need = "rejection ABC with abc.keep_table = true"
        else:
            table = result.posterior_predictive.get("summaries")
            need = "ABC with a [prediction] table"
        if table is None:
            raise InputError(f"{name} has no {kind} predictive simulations. It needs {need}.")
        own = result.abc["observed"]
        if own.shape != observed.shape or not np.allclose(own, observed):
            raise InputError(
                f"{name} and the first run have different summaries. Use the same abc.summary."
            )
        table = table.reshape(-1, len(observed))
        tables[name] = table[np.isfinite(table).all(axis=1)]
        if len(tables[name]) < 100:
            raise InputError(
                f"{name} has only {len(tables[name])} usable simulations, and the forest needs "
                "100. Run it again with more."
            )
    return choose_model(tables, observed, f"{kind} predictive")
