"""ABC without a tolerance converges only once it is right, and a bad adjustment is warned about."""

import re

import numpy as np
import pytest

import dream_mpi
from dream_mpi.methods.abc.proposals import Nearest

SEEDS = range(5)


def sample(function, size, seed, method, abc, **more):
    prior = {"theta": {"size": size, "min": -1, "max": 1}}
    more |= {"model": {"block": 4096}, "seed": seed, "method": method, "quiet": True}
    return dream_mpi.sample(function, prior, abc=abc, vectorized=True, **more)


def normal(x, rng):
    return rng.normal(x, 0.1)


def mirrored(x, rng):
    """The second summary is noise, and so large that it alone decides the distance."""
    return np.column_stack((rng.normal(np.abs(x[:, 0]), 0.02), rng.normal(0, 1000, len(x))))


def moons(x, rng):
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2, len(x)), rng.normal(0.1, 0.01, len(x))
    shift = np.column_stack((-np.abs(x[:, 0] + x[:, 1]), x[:, 1] - x[:, 0])) / np.sqrt(2)
    return shift + np.column_stack((radius * np.cos(angle) + 0.25, radius * np.sin(angle)))


@pytest.mark.parametrize("method", ["abc-rejection", "abc-pmc"])
@pytest.mark.parametrize(("size", "budget"), [(1, 3000), (2, 4000), (6, 6000)])
def test_a_budget_that_ends_at_a_wide_tolerance_has_not_converged(method, size, budget):
    result = sample(normal, size, 1, method, {"observed": [0] * size}, budget=budget)
    assert result.posterior["theta"].std() > 0.13 and not result.converged
    assert "still moves" in result.summary["verdict"]


def test_a_summary_that_the_distance_ignores_shows_that_the_posterior_would_move():
    result = sample(mirrored, 1, 1, "abc-rejection", {"observed": [0.2, 0]}, budget=50_000)
    assert "still moves" in result.summary["verdict"]


def test_an_ignored_summary_also_shows_in_a_checkpoint_without_the_observed_ones(monkeypatch):
    progress = Nearest.progress

    def older(*arguments):
        return {k: v for k, v in progress(*arguments).items() if k != "observed_summaries"}

    monkeypatch.setattr(Nearest, "progress", older)
    result = sample(mirrored, 1, 1, "abc-rejection", {"observed": [0.2, 0]}, budget=50_000)
    assert "still moves" in result.summary["verdict"]


def test_a_weak_summary_that_the_distance_ignores_shows_that_the_mean_would_move():
    def weak(x, rng):
        """The first summary explains a tenth of the variance. At 4, it moves the mean 0.6 sd."""
        return np.column_stack((rng.normal(x[:, 0], 1.7), rng.normal(0, 1000, len(x))))

    result = sample(weak, 1, 1, "abc-rejection", {"observed": [4, 0]}, budget=20_000)
    assert (
        abs(result.posterior["theta"].mean()) < 0.1 and "still moves" in result.summary["verdict"]
    )


@pytest.mark.parametrize("method", ["abc-rejection", "abc-pmc"])
def test_a_budget_that_suffices_converges(method):
    for seed in SEEDS:
        result = sample(normal, 1, seed, method, {"observed": [0]}, budget=60_000)
        assert result.converged, result.summary["verdict"]


@pytest.mark.parametrize(
    ("method", "abc"), [("abc-rejection", {}), ("abc-rejection", {"share": 0.25}), ("abc-pmc", {})]
)
def test_following_the_advice_leads_to_the_exact_posterior(tmp_path, method, abc):
    keys, abc = {"budget": 4000}, abc | {"observed": [0, 0]}
    for _ in range(4):
        result = sample(normal, 2, 1, method, abc, **keys)
        if result.converged:
            break
        advice = re.findall(r"(\w+)\.(\w+)=([\d.e-]+)", result.summary["verdict"])
        keys |= {key: int(value) for table, key, value in advice if table == "sampler"}
        abc |= {key: float(value) for table, key, value in advice if table == "abc"}
    assert result.converged and keys["budget"] > 4000
    assert result.posterior["theta"].std() == pytest.approx(0.1, rel=0.2)


def test_a_tolerance_that_the_user_chose_is_not_judged():
    assert sample(normal, 2, 1, "abc-rejection", {"observed": [0, 0], "epsilon": 0.8}).converged


def test_an_adjustment_that_takes_the_tolerance_out_converges_without_a_warning():
    for seed in SEEDS:
        abc = {"observed": [0, 0], "adjust": True}
        result = sample(normal, 2, seed, "abc-rejection", abc, budget=10_000)
        assert result.converged and not result.summary["warnings"]


@pytest.mark.parametrize(("method", "epsilon"), [("abc-rejection", 0.1), ("abc-pmc", 0.03)])
def test_adjusting_the_two_moons_is_warned_about(method, epsilon):
    for seed in SEEDS:
        abc = {"observed": [0, 0], "epsilon": epsilon, "adjust": True}
        (warning,) = sample(moons, 2, seed, method, abc).summary["warnings"]
        assert "do not support abc.adjust" in warning
