"""What the verdicts judge besides R-hat and the bulk effective sample size."""

import numpy as np
import pytest

import dream_mpi
from dream_mpi.methods.mcmc.sticking import longest_stay
from dream_mpi.methods.mcmc.verdict import meets
from dream_mpi.methods.smc.groups import pooled_evidence, resample_groups
from dream_mpi.stats.weights import effective_sample_size, tail_effective_size

SHORT = {
    "dream-mix": {"generations": 600},
    "dream-zs": {"generations": 600},
    "smc": {"samples": 600, "search": 0},
    "emulator": {},
}


def sample(function, parameters, seed=1, **keys):
    return dream_mpi.sample(function, parameters, vectorized=True, seed=seed, quiet=True, **keys)


@pytest.mark.parametrize("method", SHORT)
def test_a_likelihood_that_never_varies_is_not_converged(method):
    result = sample(lambda x: np.full(len(x), -7.5), {"a": (0, 1)}, method=method, **SHORT[method])
    assert not result.converged and "-7.5 in every evaluation" in result.summary["verdict"]


def test_a_log_likelihood_of_zero_asks_for_the_prior_and_is_warned_about():
    result = sample(lambda x: np.zeros(len(x)), {"a": (0, 1)}, generations=900)
    assert result.converged and "only the prior" in result.summary["warnings"][0]


def test_a_likelihood_that_is_flat_where_it_is_highest_is_no_fault():
    def plateau(x):
        return np.where(x[:, 0] < 0.5, 0, -1e100)

    assert sample(plateau, {"a": (0, 1)}, generations=900).converged


def test_the_tails_need_their_effective_size_too():
    found, criteria = {"rhat": 1.0, "ess_bulk": 900}, {"rhat": 1.01, "ess": 400}
    assert not meets(found | {"ess_tail": 399}, criteria)
    assert meets(found | {"ess_tail": 400}, criteria) and meets(
        found | {"ess_tail": np.nan}, criteria
    )


def test_only_a_stay_that_is_far_longer_than_usual_counts():
    rng = np.random.default_rng(0)
    for acceptance in (0.01, 0.2, 0.9):
        assert not longest_stay(np.cumsum(rng.random((2500, 8)) < acceptance, axis=0))
    tickets = np.cumsum(rng.random((2500, 8)) < 0.5, axis=0)
    tickets[-300:, 3] = -1
    assert longest_stay(tickets) == 300


def test_a_funnel_gets_the_advice_to_reparameterise_and_that_works():
    def centred(x):
        return -np.square(x[:, 1:] / np.exp(x[:, :1])).sum(axis=1) / 2 - 4 * x[:, 0]

    def scaled(x):
        return -np.square(x[:, 1:]).sum(axis=1) / 2

    priors = {
        "scale": {"prior": "normal", "mean": 0, "sd": 1.5},
        "x": {"size": 4, "start": [-2, 2]},
    }
    verdict = sample(centred, priors, method="dream-zs").summary["verdict"]
    assert verdict.startswith("NOT CONVERGED") and "changes with scale" in verdict
    assert (
        "reparameterise" in verdict
        and sample(scaled, priors, method="dream-zs", until={}).converged
    )
    assert (
        "funnel"
        not in sample(scaled, priors, method="dream-zs", generations=400).summary["verdict"]
    )


def test_groups_of_particles_keep_their_own_ancestors_unless_they_have_none():
    likelihoods = np.random.default_rng(0).normal(size=100)
    likelihoods[50:75] = -np.inf
    ancestors = resample_groups(
        likelihoods, 1.0, log_means := np.zeros(4), np.random.default_rng(1)
    )
    assert (np.delete(ancestors // 25 == np.arange(100) // 25, np.s_[50:75])).all()
    assert np.isfinite(likelihoods[ancestors]).all()
    assert np.exp(pooled_evidence(log_means)[0]) == pytest.approx(np.exp(likelihoods).mean())


def test_groups_of_particles_that_end_in_different_modes_disagree(monkeypatch):
    def two_modes(x):
        return np.logaddexp(*(-np.square((x - c) / 0.1).sum(axis=1) / 2 for c in (-5, 5)))

    # With only jumps, and none at full scale, no particle can change its mode.
    monkeypatch.setattr("dream_mpi.methods.smc.sampler.fit_proposal", lambda *arguments: None)
    keys = {"method": "smc", "samples": 400, "search": 0, "unit_jump": 0, "snooker": 0}
    result = sample(two_modes, {"x": {"size": 6, "min": -10, "max": 10}}, max_moves=20, **keys)
    assert not result.converged and "groups of particles disagree" in result.summary["verdict"]


@pytest.mark.parametrize("search", [0, 64])
def test_lost_groups_count_against_a_run_whose_search_found_no_mode(monkeypatch, search):
    def slab(x):
        """The prior's draws find this slab, but the few points of the search do not."""
        return np.where(np.abs(x[:, 0] - 0.5) < 0.002, -np.square(x[:, 1] - 0.5) / 0.02, -np.inf)

    monkeypatch.setattr("dream_mpi.methods.smc.groups.LOST_GAP", 0)
    result = sample(slab, {"a": (0, 1), "b": (0, 1)}, method="smc", samples=4000, search=search)
    assert not result.summary.get("modes", {}).get("found")
    assert not result.converged and "found far less mass" in result.summary["verdict"]


def test_weights_that_are_large_in_a_tail_lower_its_effective_size():
    values, weights = np.arange(1000.0), np.ones(1000)
    assert tail_effective_size(values, weights / 1000) == pytest.approx(1000)
    weights[-2:] = 30
    weights /= weights.sum()
    assert tail_effective_size(values, weights) < 50 < 300 < effective_sample_size(weights)
