"""Chains that learn a mixture proposal: what it gains, and what happens when the fit is poor."""

import numpy as np
import pytest
from driving import drive, make_sampler

import dream_mpi
from dream_mpi.stats.mixtures.proposal import fit_proposal


@pytest.mark.slow
def test_a_chain_that_hardly_moves_does_not_break_the_fit():
    for seed in range(16):
        box = {"x": {"size": 2, "min": -1, "max": 1}}
        sampler = make_sampler(box, seed, method="dream-mix", chains=1, generations=600)
        assert len(drive(sampler, lambda x: -5e5 * np.square(x - 0.3).sum(axis=1))["draws"]) == 300


def efficiency(function, table, method):
    result = dream_mpi.sample(
        function, {"x": table}, vectorized=True, method=method, generations=4000, seed=1, quiet=True
    )
    ess = min(found["ess_bulk"] for found in result.summary["parameters"].values())
    return ess / result.summary["evaluations"]


@pytest.mark.slow
def test_learning_pays_on_a_badly_scaled_posterior():
    root = np.linalg.cholesky((np.eye(8) + 9) / 10) * np.logspace(-4, 2, 8)[:, None]

    def normal(x):
        return -0.5 * np.square(np.linalg.solve(root, x.T)).sum(axis=0)

    table = {"size": 8, "start": [-1, 1]}
    assert efficiency(normal, table, "dream-mix") > 8 * efficiency(normal, table, "dream-zs")


@pytest.mark.slow
def test_the_jumps_take_over_from_a_mixture_that_is_of_no_use(monkeypatch):
    def misplaced(draws, bounds, modes):
        return fit_proposal(draws._replace(points=draws.points * 1e-3), bounds)

    monkeypatch.setattr("dream_mpi.methods.mcmc.moves.learner.fit_proposal", misplaced)
    table = {"size": 6, "start": [-3, 3]}
    ours, theirs = (
        efficiency(lambda x: -0.5 * np.square(x).sum(axis=1), table, method)
        for method in ("dream-mix", "dream-zs")
    )
    assert ours > 0.5 * theirs
