"""Repeats the case studies of Vrugt (2016), and prints the paper's figures beside ours."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import stats

from benchmarks.harness import Figure, example, public_data


def two_modes() -> Iterator[Figure]:
    for hops, goal in ((0.5, "1/6, within 3 standard errors"), (0, "")):
        runs = (
            example("two_modes/run.toml", seed, sampler__archive_jumps=hops) for seed in range(30)
        )
        shares = np.array([np.mean(run.posterior["x"] < 0) for run in runs])
        mean, error = shares.mean(), stats.sem(shares)
        yield Figure(
            f"Weight of the small mode, mean of 30 seeds, archive_jumps = {hops}",
            f"{mean:.4f} +/- {error:.4f} (single runs: {shares.min():.3f} to {shares.max():.3f})",
            goal,
            not goal or abs(mean - 1 / 6) < 3 * error,
        )


def student_100() -> Iterator[Figure]:
    for seed, generations in ((1, 10_000), (2, 10_000), (3, 10_000), (1, 40_000)):
        result = example("student_100/run.toml", seed, sampler__generations=generations)
        trace, draws = result.summary["gelman_rubin"], result.posterior["x"].reshape(-1, 100)
        runs = 50 * (trace["settled_at"] or np.inf)
        pairs = np.corrcoef(draws.T)[np.triu_indices(100, 1)]
        yield Figure(
            f"Seed {seed}, {generations:,} generations: model runs until Gelman-Rubin stays below "
            "1.2; mean correlation; acceptance",
            f"{runs:,.0f}; {pairs.mean():.3f} (sd {pairs.std():.3f}); "
            f"{result.summary['acceptance']:.1%}",
            "the paper: about 500,000; 0.50; 15.9%",
            runs <= 500_000 or generations > 10_000,
        )


WEIGHT = {"weight": {"size": 8, "prior": "simplex"}}
SPREADS = {
    "gamma": {"b": {"size": 8, "min": 0, "max": 50}, "c": {"min": 0, "max": 50}},
    "normal": {"sigma": {"size": 8, "min": 0, "max": 150}},
    "heteroscedastic": {"b": {"min": 0, "max": 2}},
}


def model_averaging() -> Iterator[Figure]:
    data = {"data.file": public_data("leaf_ensemble/discharge_data.txt"), "data.scale": 22.5}
    for distribution, spreads in SPREADS.items():
        settings = {"model.options.distribution": distribution, "parameters": WEIGHT | spreads}
        settings |= {"data.training": 3000, "sampler.chains": 16, "sampler.generations": 8000}
        summary = example("model_averaging/run.toml", **data, **settings).summary
        best, each = summary["best"], summary["parameters"]
        scores = summary["prediction"]["evaluation"][0]
        yield Figure(
            f"{distribution}: weights of the best draw (posterior sd)",
            ", ".join(f"{best['parameters'][n]:.2f} ({each[n]['sd']:.3f})" for n in list(each)[:8]),
        )
        yield Figure(
            f"{distribution}: log-likelihood; RMSE; interval width; coverage; largest R-hat",
            f"{best['log_likelihood']:.1f}; {scores['rmse']:.2f}; {scores['total']['width']:.2f}; "
            f"{scores['total']['coverage']:.2%}; {max(e['rhat'] for e in each.values()):.3f}",
        )
