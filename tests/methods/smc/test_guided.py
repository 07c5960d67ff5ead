"""After a search, `smc` shortens its stages and bridges to its evidence. Neither may mislead."""

import math

import numpy as np
import pytest
from driving import assert_any_order_gives_the_same, make_sampler
from scipy import stats

import dream_mpi
from benchmarks.verdicts.targets import target
from benchmarks.verdicts.trials import exact as exact_answer
from dream_mpi.methods.smc import guided, outliers
from dream_mpi.methods.smc.sampler import BEGAN_AT, ROUND_END

LIMIT = 4.5  # standard errors


def sample(function, parameters, seed=1, **keys):
    keys |= {"vectorized": True, "method": "smc", "seed": seed, "quiet": True}
    return dream_mpi.sample(function, parameters, **keys)


def evidence_error(result, exact):
    evidence = result.summary["evidence"]
    return abs(evidence["log_z"] - exact) / evidence["standard_error"]


@pytest.mark.slow
@pytest.mark.parametrize(("bound", "seed"), [(1e4, 1), (1e6, 2), (1e6, 4)])
def test_short_stages_that_leave_particles_far_out_in_heavy_tails_are_made_again(bound, seed):
    box = {"x": {"size": 3, "min": -bound, "max": bound}}
    result = sample(lambda x: stats.cauchy.logpdf(x).sum(axis=1), box, seed)
    outside = np.mean(np.abs(result.posterior["x"]) > stats.cauchy.ppf(0.975))
    assert abs(outside - 0.05) < LIMIT * math.sqrt(0.05 * 0.95 / 2000)
    assert evidence_error(result, -3 * math.log(2 * bound)) < LIMIT


def test_neither_order_nor_restarts_change_a_run_that_tempers_again(monkeypatch):
    def make():
        box = {"x": {"size": 2, "min": -50, "max": 50}}
        keys = {"samples": 100, "search": 100, "early_moves": 2, "correlation": 0.001}
        return make_sampler(box, method="smc", **keys)

    monkeypatch.setattr(guided, "MOST_STRANDED", -1)
    streams = assert_any_order_gives_the_same(make, lambda x: -np.square(x).sum(axis=1), 0)
    assert np.count_nonzero(streams["stages"][:, guided.TEMPERATURE] == 1) == 2


def test_neither_order_nor_restarts_change_a_pass_that_goes_on_for_outliers(monkeypatch):
    def make():
        box = {"x": {"size": 2, "min": -5, "max": 5}}
        return make_sampler(box, method="smc", samples=100, search=100)

    monkeypatch.setattr(outliers, "MOST_WIDENING", -1)
    streams = assert_any_order_gives_the_same(make, lambda x: -np.square(x).sum(axis=1), 0)
    assert streams["stages"][-1, guided.MOVES] > guided.LONGEST_PASS


def test_only_particles_that_stay_far_out_count_as_widening_an_sd():
    before, after = np.random.default_rng(0).normal(size=(2, 2000, 3))
    before[:4, 1], after[4:8, 1] = 15, 15
    assert outliers.widening(before, after).max() < 0.01
    after[:4, 1], after[4:8, 1] = 15, 0
    expected = 0, math.sqrt(1 + 4 * 15**2 / 2000) - 1, 0
    assert outliers.widening(before, after) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("leaves_after", [8, math.inf])
def test_a_pass_goes_on_while_outliers_stay_and_is_flagged_if_they_never_leave(
    monkeypatch, leaves_after
):
    def widening(self):
        moves_in_this_pass = self._counters[ROUND_END] - self._counters[BEGAN_AT]
        return np.array([0, 0.25 * (moves_in_this_pass < leaves_after)])

    monkeypatch.setattr(guided.GuidedSmc, "_widening", widening)
    box = {"x": {"size": 2, "min": -5, "max": 5}}
    result = sample(lambda x: -np.square(x).sum(axis=1), box, samples=800)
    assert result.converged == (leaves_after == 8)
    assert result.converged or "widen the sd of x[1] by 25%" in result.summary["verdict"]


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_particles_that_tempering_left_in_a_funnels_mouth_do_not_widen_the_sds():
    own = target(1051)
    result = sample(own.log_likelihood, own.parameters(), 1051)
    sds = result.posterior["x"][0].std(axis=0)
    # Those of 2,000 exact draws are known to 4% at worst.
    assert result.converged and sds == pytest.approx(exact_answer(own).sd, rel=0.04 * LIMIT)


def test_particles_that_never_settle_have_not_converged(monkeypatch):
    monkeypatch.setattr(guided, "ERRORS_ALLOWED", 0)
    box = {"x": {"size": 2, "min": -5, "max": 5}}
    result = sample(lambda x: -np.square(x).sum(axis=1), box, samples=800)
    assert not result.converged and "still drifting" in result.summary["verdict"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 5))
def test_a_draw_that_rounding_puts_on_a_bound_does_not_spoil_the_bridge(seed):
    parameters = {"x": {"size": 2, "min": -1e3, "max": 1e3}, "y": {"size": 5, "min": 1, "max": 2}}
    result = sample(lambda x: stats.t.logpdf(x[:, :2], 3).sum(axis=1), parameters, seed)
    assert evidence_error(result, -2 * math.log(2e3)) < LIMIT
    assert result.summary["evidence"]["standard_error"] < 0.05  # that of the stages is over 0.1


def test_the_evidence_does_not_depend_on_a_constant_that_the_priors_density_lacks():
    prior = {"python": lambda x: -float(x @ x) / 18, "draw": lambda rng: rng.normal(0, 3, 2)}
    result = sample(
        lambda x: stats.norm.logpdf(x, 1, 0.3).sum(axis=1),
        {"x": {"size": 2, "start": [-5, 5]}},
        prior=prior,
        samples=500,
    )
    assert evidence_error(result, 2 * stats.norm.logpdf(1, 0, math.hypot(3, 0.3))) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3, 5))
def test_the_evidence_includes_a_spike_that_the_stages_have_missed(seed):
    slab = 2 * stats.norm.logpdf(0, 0, math.hypot(1, 12))
    spike = stats.multivariate_t([1, 1], 0.0005**2, df=2)

    def slab_and_spike(x):
        """Each has half of the mass, so log Z is 0.69 too low without the spike."""
        height = slab - 2 * stats.norm.logpdf(1) + np.atleast_1d(spike.logpdf(x))
        return np.logaddexp(stats.norm.logpdf(x, 0, 12).sum(axis=1), height)

    prior = {"x": {"size": 2, "prior": "normal", "mean": 0, "sd": 1}}
    result = sample(slab_and_spike, prior, seed, search=40_000)
    assert result.summary["evidence"]["log_z"] == pytest.approx(slab + math.log(2), abs=0.1)
