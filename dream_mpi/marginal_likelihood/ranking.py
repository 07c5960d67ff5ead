"""Holds the result of a comparison of models, and formats it as text."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TypedDict

from dream_mpi.marginal_likelihood.forest import ForestChoice
from dream_mpi.text import align

_COLUMNS = {
    "log_z": ("log Z", ".2f"),
    "standard_error": ("+/-", ".2f"),
    "log_bayes_factor": ("log BF", ".2f"),
    "probability": ("P(model)", ".3g"),
    "aic": ("AIC", ".1f"),
    "aicc": ("AICc", ".1f"),
    "bic": ("BIC", ".1f"),
    "dic": ("DIC", ".1f"),
    "loo": ("LOO", ".1f"),
    "loo_difference": ("to best", ".1f"),
    "loo_difference_error": ("+/-", ".1f"),
}


class ModelFigures(TypedDict, total=False):
    """Holds one model's row of a comparison. A value that cannot be computed is None."""

    name: str
    method: str
    log_z: float | None
    standard_error: float | None
    log_bayes_factor: float | None
    probability: float | None
    aic: float | None
    aicc: float | None
    bic: float | None
    dic: float | None
    loo: float | None
    loo_error: float | None
    p_loo: float | None
    loo_difference: float | None
    loo_difference_error: float | None
    parameters: int


@dataclass
class Ranking:
    """Holds the models of a comparison, best first.

    `compare` returns a ranking. `print(ranking)` shows the table, the warnings and the verdict.

    Attributes
    ----------
    models : list of dict
        A dictionary per model, with its `name`, `method` and number of free `parameters`. The
        evidence is in `log_z`, `standard_error`, `log_bayes_factor` and `probability`. The
        information criteria are `aic`, `aicc`, `bic` and `dic`. Leave-one-out cross-validation is
        in `loo`, `loo_error`, `p_loo`, `loo_difference` and `loo_difference_error`. A value that
        cannot be computed is None.
    ranked_by : str or None
        The key that orders the models: `"log_z"`, `"loo"`, `"bic"` or `"dic"`. It is None if none
        of these is known for all models.
    warnings : list of str
        The reasons to doubt the comparison.
    forest : dict or None
        The result of the random forest, if one was asked for. It has the `chosen` model, the
        `probability` that this choice is right, the `votes` of the trees, and the `confusion`
        matrix.
    verdict : str
        The outcome in words.

    Examples
    --------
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
    >>> ranking.ranked_by, ranking.verdict
    ('bic', 'BIC prefers high.')
    >>> [row[0] for row in ranking.table()]
    ['model', 'high', 'low']
    """

    models: list[ModelFigures]
    ranked_by: str | None
    warnings: list[str] = field(default_factory=list)
    forest: ForestChoice | None = None

    def table(self) -> list[list[str]]:
        """Returns the table as text cells, with a row of headings and then a row per model."""
        keys = [key for key in _COLUMNS if any(model.get(key) is not None for model in self.models)]
        rows = [["model", *(_COLUMNS[key][0] for key in keys)]]
        for model in self.models:
            cells = ((model.get(key), _COLUMNS[key][1]) for key in keys)
            rows.append([model["name"], *("-" if x is None else format(x, f) for x, f in cells)])
        return rows

    def confusion(self) -> list[list[str]]:
        """Returns the forest's confusion matrix as text cells, with headings.

        Rows are the true models, and columns are the forest's guesses. Each guess is out of bag,
        which means that it comes from trees that did not learn from that simulation. The ranking
        must have a `forest`.
        """
        assert self.forest is not None
        names, counts = self.forest["models"], self.forest["confusion"]
        rows = ([name, *map(str, row)] for name, row in zip(names, counts, strict=True))
        return [["true (row), guessed (column)", *names], *rows]

    @property
    def verdict(self) -> str:
        """Says in words which model ranks first, and which one the forest chooses."""
        best, text = self.models[0], "The runs cannot be ranked: no measure is known for all."
        if self.ranked_by == "log_z":
            probability = best["probability"] or 0.0
            share = "over 0.999" if probability > 0.999 else f"{probability:.3g}"
            text = (
                f"The evidence is highest for {best['name']}, with a probability of "
                f"{share} if all models were equally likely beforehand."
            )
        elif self.ranked_by is not None:
            text = f"{_COLUMNS[self.ranked_by][0]} prefers {best['name']}."
        if self.forest is not None:
            chosen, probability = self.forest["chosen"], self.forest["probability"]
            text += f" The forest chooses {chosen}, with a probability of {probability:.2f}."
        return text

    def __str__(self) -> str:
        lines = [*align(self.table()), ""]
        if self.forest is not None:
            kind = self.forest["simulations"]
            lines.append(f"The forest's out-of-bag guesses for the {kind} simulations:")
            lines += [*align(self.confusion()), ""]
        lines += [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join([*lines, self.verdict])
