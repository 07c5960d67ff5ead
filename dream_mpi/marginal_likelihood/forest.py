"""Chooses between ABC models by a random forest (Pudlo et al. 2016)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypedDict

import numpy as np

from dream_mpi.arrays import Floats

TREES = 300
MOST_ROWS = 10_000  # per model


class ForestChoice(TypedDict):
    """Says which model the forest chooses, and how well it tells the models apart."""

    chosen: str
    probability: float
    votes: list[float]
    confusion: list[list[int]]  # out of bag, by the true model and then by the guess
    rows: int
    models: list[str]
    simulations: str


def choose_model(tables: Mapping[str, Floats], observed: Floats, simulations: str) -> ForestChoice:
    """Returns the model whose simulated summaries are most like the observed ones.

    `tables` has each model's summaries, with a row per simulation. All models get the same number
    of rows, so they are equally likely beforehand. `simulations` names their kind for the report.
    """
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
    from sklearn.metrics import confusion_matrix

    rows = min(MOST_ROWS, *map(len, tables.values()))
    x = np.vstack([t[np.linspace(0, len(t) - 1, rows).astype(int)] for t in tables.values()])
    # Trees see only the order of the values, and hold them in single precision.
    both = np.vstack((x, observed))
    x = np.column_stack([np.unique(column, return_inverse=True)[1] for column in both.T])
    x, point, models = x[:-1], x[-1:], np.repeat(np.arange(len(tables)), rows)
    classifier = RandomForestClassifier(TREES, min_samples_leaf=5, oob_score=True, random_state=1)
    classifier.fit(x, models)
    guesses = classifier.oob_decision_function_.argmax(axis=1)
    # The share of votes is not a probability, so a second forest learns how often a guess is right.
    accuracy = RandomForestRegressor(TREES, min_samples_leaf=25, max_features=1 / 3, random_state=2)
    return {
        "chosen": list(tables)[int(classifier.predict(point)[0])],
        "probability": float(accuracy.fit(x, guesses == models).predict(point)[0]),
        "votes": classifier.predict_proba(point)[0].tolist(),
        "confusion": confusion_matrix(models, guesses).tolist(),
        "rows": rows,
        "models": list(tables),
        "simulations": simulations,
    }
