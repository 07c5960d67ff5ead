"""The emulator on posteriors that are known, also when its regression is wrong or useless.

An error is measured in the standard errors that the run's own weights give.
"""

import itertools
import math

import numpy as np
import pytest
from scipy import stats
from support import contents

import dream_mpi
from benchmarks.verdicts.targets import target
from dream_mpi.methods.emulator import planner, sampler
from dream_mpi.methods.emulator.basins import collection
from dream_mpi.methods.emulator.exact import ExactMoves
from dream_mpi.methods.emulator.surrogate.of_likelihood import LikelihoodEmulator

LIMIT = 4.5  # standard errors


@pytest.fixture(autouse=True)
def fits_may_not_fail_by_a_slip(monkeypatch):
    monkeypatch.setattr(collection, "FIT_ERRORS", (np.linalg.LinAlgError, FloatingPointError))


@pytest.fixture
def sample(tmp_path):
    folders = (tmp_path / str(number) for number in itertools.count())

    def sample(function, parameters, seed=1, **options):
        options |= {"method": "emulator", "seed": seed, "quiet": True, "output": next(folders)}
        return dream_mpi.sample(function, parameters, **options)

    return sample


def errors(result, statistics, exact):
    """Of the weighted means of `statistics`, which takes rows of points."""
    found = contents(result.folder)
    weights = found["runs/weight"]
    values = statistics(found["runs/point"][weights > 0]).astype(float)
    weights = weights[weights > 0]
    means = weights @ values
    return (means - exact) / np.sqrt(np.square(weights) @ np.square(values - exact))


def evidence_error(result, exact):
    evidence = result.summary["evidence"]
    return (evidence["log_z"] - exact) / evidence["standard_error"]


def moments(x):
    return np.hstack((x, x**2))


def on_a_grid(log_likelihood, *axes):
    """Returns the moments and the log of the mean likelihood, over every combination of values."""
    x = np.array(list(itertools.product(*axes)))
    mass = np.exp(np.nan_to_num([log_likelihood(point) for point in x], nan=-np.inf))
    return np.average(moments(x), axis=0, weights=mass), math.log(mass.mean())


def assert_right(result, exact, log_z=None):
    assert result.converged, result.summary["verdict"]
    assert np.abs(errors(result, moments, exact)).max() < LIMIT
    assert log_z is None or abs(evidence_error(result, log_z)) < LIMIT


def ridge(x):
    return -(x[0] ** 2 - 1.7 * x[0] * x[1] + x[1] ** 2) / (2 * (1 - 0.85**2))


def raises(x):
    if x[0] > 0.4:
        raise RuntimeError("the solver has diverged")
    return ridge(x)


SQUARE = {"x": {"size": 2, "min": -6, "max": 6}}
MIDDLES = np.arange(-6, 6, 0.05) + 0.025
EDGES = {
    "failures": raises,
    "nan": lambda x: ridge(x) if x[0] < 0.4 else np.nan,
    "zero likelihood": lambda x: ridge(x) if abs(x[0]) < 0.8 else -np.inf,
    "floor": lambda x: ridge(x) if x[1] > -0.3 else -1e100,
    "cliff": lambda x: ridge(x) - 40 * (x[1] < -0.3),
    "step": lambda x: ridge(x) - 1.5 * (x[1] < -0.3),
    "against a bound": lambda x: ridge(x - 6.2),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "failures")) for n in EDGES]
)
def test_edges_are_ordinary(sample, name):
    exact = on_a_grid(EDGES["nan" if name == "failures" else name], MIDDLES, MIDDLES)
    result = sample(EDGES[name], SQUARE)
    assert_right(result, *exact)
    assert result.summary["rounds"] <= 12


def test_the_evidence_allows_for_what_a_constraint_cuts_off(sample):
    result = sample(ridge, {"a": (-6, 6), "b": (-6, 6)}, prior={"constraints": "a > 0.5"})
    assert_right(result, *on_a_grid(ridge, MIDDLES[MIDDLES > 0.5], MIDDLES))


@pytest.mark.slow
def test_the_evidence_under_a_prior_of_the_users_own_comes_with_a_warning(sample):
    prior = {"python": lambda x: -(x[0] ** 2 + math.log(2 * math.pi)) / 2}
    result = sample(lambda x: -(x[0] ** 2) / 2, {"a": {"start": [-2, 2]}}, prior=prior, evidence={})
    assert_right(result, [0, 0.5], -math.log(2) / 2)
    assert "the evidence takes prior.python to be normalised." in result.summary["warnings"]


def test_one_parameter_with_a_skewed_posterior(sample):
    prior = {"rate": {"prior": "gamma", "a": 2, "scale": 10}}
    result = sample(lambda x: np.log(x[0]) - 3 * x[0], prior)
    exact = stats.gamma(3, scale=1 / 3.1)
    assert_right(result, [exact.moment(1), exact.moment(2)], math.log(2 / 100 / 3.1**3))


@pytest.mark.slow
def test_discrete_parameters_and_a_simplex(sample):
    parameters = {
        "n": {"prior": "binom", "n": 3, "p": 0.5},
        "w": {"size": 3, "prior": "dirichlet", "alpha": [2, 1, 2]},
        "y": {"min": -7, "max": 10},
    }
    result = sample(lambda x: stats.norm.logpdf(x[4] - x[0]) + 2 * np.log(x[3]), parameters)
    exact = [1.5, 2 / 7, 1 / 7, 4 / 7, 1.5, 3, 6 / 56, 2 / 56, 20 / 56, 4]
    assert_right(result, exact, math.log(6 / 30 / 17))
    assert set(result.posterior["n"].ravel()) == {0, 1, 2, 3}


@pytest.mark.slow
def test_a_simulation_with_an_inferred_sigma_takes_few_rounds_in_twenty_dimensions(sample):
    rng = np.random.default_rng(0)
    design = rng.standard_normal((120, 20))
    observed = design @ rng.standard_normal(20) + 0.3 * rng.standard_normal(120)
    result = sample(
        lambda x: design @ x,
        {"x": {"size": 20, "prior": "normal", "mean": 0, "sd": 1}},
        observed=observed,
        likelihood={"kind": "gaussian", "sigma": {"min": 0.1, "max": 2.1}},
    )
    logs, each = [], []  # given sigma, the posterior is normal
    for sigma in np.arange(0.1, 2.1, 0.004) + 0.002:
        covariance = np.linalg.inv(np.eye(20) + design.T @ design / sigma**2)
        mean = covariance @ design.T @ observed / sigma**2
        each.append([*mean, sigma, *(mean**2 + np.diag(covariance)), sigma**2])
        spread = design @ design.T + sigma**2 * np.eye(120)
        logs.append(stats.multivariate_normal.logpdf(observed, cov=spread))
    mass = np.exp(logs)
    assert_right(result, np.average(each, axis=0, weights=mass), math.log(mass.mean()))
    assert result.summary["rounds"] <= 7


@pytest.mark.slow
def test_a_narrow_basin_is_kept_and_gets_its_weight(sample):
    def modes(x):
        narrow, wide = stats.norm.logpdf(x[:, None], [-5, 4], [0.3, 1.2]).sum(axis=0)
        return np.logaddexp(narrow + math.log(0.7), wide + math.log(0.3))

    result = sample(modes, {"x": {"size": 4, "min": -10, "max": 10}})
    assert_right(result, [-2.3] * 4 + [0.7 * 25.09 + 0.3 * 17.44] * 4, -4 * math.log(20))
    assert result.summary["emulator"]["basins"] == pytest.approx([0.7, 0.3], abs=0.1)
    assert "2 basins" in str(result)


@pytest.mark.slow
def test_a_longer_search_finds_a_basin_that_owns_a_five_hundredth_of_the_prior(sample):
    def modes(x):
        return np.logaddexp(*stats.norm.logpdf(x[:, None], [-4, 3], [0.5, 1.5]).sum(axis=0))

    result = sample(modes, {"x": {"size": 8, "min": -10, "max": 10}}, search=5000, batch=1000)
    assert_right(result, [-0.5] * 8 + [13.75] * 8, math.log(2) - 8 * math.log(20))


@pytest.mark.long
def test_the_far_ends_of_a_curved_ridge_in_a_box_are_reached(sample):
    def banana(x):
        return -(x[0] ** 2 / 100 + (x[1] + 0.1 * x[0] ** 2 - 10) ** 2 + x[2:] @ x[2:]) / 2

    box = {"x": {"size": 6, "min": [-50, -280, *[-9] * 4], "max": [50, 30, *[9] * 4]}}
    result = sample(banana, box, until={"ess": 1500})
    assert_right(result, [0] * 6 + [100, 201, 1, 1, 1, 1])
    assert abs(errors(result, lambda x: np.abs(x[:, :1]) > 25, 2 * stats.norm.sf(2.5))) < LIMIT
    assert np.abs(result.posterior["x"][..., 0]).max() > 28


@pytest.mark.long
def test_the_evidence_is_unbiased_and_its_error_honest(sample):
    def gumbels(x):
        return -np.sum(x + np.exp(-x))

    prior, seeds = {"x": {"size": 3, "min": -5, "max": 25}}, range(16)
    runs = [sample(gumbels, prior, seed, batch=128, until={"ess": 150}) for seed in seeds]
    found = np.array([evidence_error(run, -3 * math.log(30)) for run in runs])
    assert abs(found.mean()) < 4 / math.sqrt(len(seeds))
    assert 0.3 < found.std() < 1.7  # an sd from 16 runs is good to 18%


# Each takes the true emulator, and positions. Its claim of a small error is kept.
LIES = {
    "shifted": lambda predict, x: predict(x + 0.8),
    "too narrow": lambda predict, x: predict(2 * x),
    "too wide": lambda predict, x: predict(x / 2),
    "wavy": lambda predict, x: (predict(x)[0] + 2 * np.sin(4 * x[:, 0]), predict(x)[1]),
    "far off": lambda predict, x: predict(5 * (x - 3)),
}


@pytest.mark.parametrize(
    "lie", [pytest.param(n, marks=[pytest.mark.slow] * (n != "shifted")) for n in LIES]
)
def test_a_wrong_emulator_costs_runs_and_not_truth(sample, monkeypatch, lie):
    honest = LikelihoodEmulator.__call__
    monkeypatch.setattr(
        LikelihoodEmulator, "__call__", lambda self, x: LIES[lie](lambda y: honest(self, y), x)
    )
    result = sample(ridge, SQUARE, budget=5000)
    found = contents(result.folder)
    gaps = found["runs/emulated_log_likelihood"] - found["runs/total_log_likelihood"]
    assert np.nanmedian(np.abs(gaps)) > 0.5  # so the lie has taken effect
    if result.converged or lie in ("shifted", "too wide", "wavy"):
        assert_right(result, [0, 0, 1, 1], math.log(2 * math.pi * math.sqrt(1 - 0.85**2) / 144))
    else:
        assert result.summary["verdict"].startswith("NOT CONVERGED")


def test_a_first_fit_that_is_too_wide_does_not_hide_that_later_ones_widen(sample, monkeypatch):
    """So it goes in a funnel, whose neck each fit enters a little further."""
    honest, plan, is_void = LikelihoodEmulator.__call__, planner.Planner.plan, []
    widths = [None, 1.3, 0.75, 1, 1]  # of the emulated posterior, by the rounds that are known

    def noting(self, rng):
        plan(self, rng)
        is_void.append(self.ledger.first_valid == self.ledger.starts[-1])

    monkeypatch.setattr(planner.Planner, "plan", noting)
    monkeypatch.setattr(
        LikelihoodEmulator, "__call__", lambda self, x: honest(self, x / widths[len(is_void)])
    )
    sample(ridge, SQUARE, budget=4 * 255, until={"ess": 2000})
    assert is_void[1:4] == [True, False, True]


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_exact_moves_take_over_from_a_useless_emulator(sample, monkeypatch):
    def misleads(self, x):
        return -np.square(x - 4).sum(axis=1) / 0.02, np.zeros(len(x))

    monkeypatch.setattr(LikelihoodEmulator, "__call__", misleads)
    result = sample(ridge, SQUARE, batch=510)
    summary, draws = result.summary, result.posterior["x"][0]
    assert result.converged and "too little progress" in summary["warnings"][0]
    assert summary["emulator"]["exact_moves_from_round"] < summary["rounds"]
    ess = min(found["ess_bulk"] for found in summary["parameters"].values())
    found = (moments(draws).mean(axis=0) - [0, 0, 1, 1]) / np.sqrt(np.array([1, 1, 2, 2]) / ess)
    assert np.abs(found).max() < LIMIT
    assert abs(evidence_error(result, math.log(2 * math.pi * 0.5268 / 144))) < LIMIT
    plain = dream_mpi.sample(ridge, SQUARE, method="smc", seed=1, quiet=True)
    assert summary["evaluations"] < 1.5 * plain.summary["evaluations"]


@pytest.mark.slow
def test_exact_moves_find_a_mode_that_the_rounds_had_missed(sample, monkeypatch):
    def two_modes(x):
        """The second has 70% of the mass, and a basin of under 1% of the box."""
        squares = np.square(x[:, 1:] + 2).sum(axis=1), np.square(x[:, 1:] - 7).sum(axis=1)
        wide, narrow = 0.3 * np.exp(-squares[0] / 4.5) / 1.5**4, 0.7 / 0.4**4
        return np.logaddexp(np.log(wide), math.log(narrow) - squares[1] / 0.32) - x[:, 0] ** 2 / 2

    monkeypatch.setattr(planner, "find_seeds", lambda *facts: [])
    monkeypatch.setattr(sampler, "is_slower_than_exact_moves", lambda *facts: facts[-1] is not None)
    parameters = {"unit": {"min": -10, "max": 10}, "x": {"size": 4, "min": -10, "max": 10}}
    result = sample(two_modes, parameters, vectorized=True)
    modes, runs = result.summary["modes"]["found"], contents(result.folder)
    assert result.converged and len(modes) == 2
    assert abs(modes[0]["weight"] - 0.7) < LIMIT * modes[0]["standard_error"]
    assert abs(evidence_error(result, 2.5 * math.log(2 * math.pi / 400))) < LIMIT
    is_early = runs["runs/round"] < result.summary["emulator"]["exact_moves_from_round"]
    assert np.abs(runs["runs/point"][is_early, 1:] - 7).max(axis=1).min() > 1
    assert np.bincount(runs["runs/round"]).max() == 255


@pytest.mark.slow
@pytest.mark.parametrize("search", [None, 0])
def test_several_modes_that_are_not_normal_get_the_search_of_the_exact_moves(
    sample, monkeypatch, search
):
    def heavy_modes(x):
        terms = [stats.multivariate_t([c, c], 0.1, df=4).logpdf(x) for c in (-3, 3)]
        return np.logaddexp(*np.atleast_1d(*terms))

    monkeypatch.setattr(sampler, "is_slow_among_basins", lambda *counts: False)
    result = sample(heavy_modes, SQUARE, vectorized=True, search=search)
    warnings = " ".join(result.summary["warnings"])
    assert result.converged and ("could not rule out a further mode" in warnings) == (search != 0)
    assert abs(np.mean(result.posterior["x"][..., 0] > 0) - 0.5) < LIMIT * 0.5 / math.sqrt(400)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2009])
def test_a_bent_mode_that_is_quickly_learned_does_not_hide_another(sample, seed):
    own = target(2009)  # the second mode has a tenth of the mass, and a basin of 3%
    result = sample(own.log_likelihood, own.parameters(), seed, vectorized=True, search=0)
    assert result.summary["emulator"]["basins"] == pytest.approx([0.9, 0.1], abs=LIMIT * 0.015)


@pytest.mark.long
def test_bent_modes_that_the_emulator_is_slow_to_climb_are_handed_over_and_weighed(sample):
    centres = np.array([[-5, -5, 0, 3], [4, -6, 4, -3], [0, -2, -5, -5]])

    def bent_modes(x):
        """Each of the three has the integral (2 pi)^2 0.15^2 0.6^2."""
        z = (x[:, None] - centres) / 0.6
        z[..., 1::2] = (z[..., 1::2] - 1.3 * (z[..., ::2] ** 2 - 1) * 0.6) * 4
        return np.logaddexp.reduce(-np.square(z).sum(axis=2) / 2, axis=1)

    result = sample(bent_modes, {"x": {"size": 4, "min": -15, "max": 15}}, vectorized=True)
    assert result.converged and result.summary["emulator"]["exact_moves_from_round"] < 40
    modes = result.summary["modes"]["found"]
    assert all(abs(mode["weight"] - 1 / 3) < LIMIT * mode["standard_error"] for mode in modes)
    assert abs(evidence_error(result, math.log(3 * (2 * math.pi * 0.09 / 900) ** 2))) < LIMIT


@pytest.mark.slow
def test_exact_moves_that_miss_what_weighted_runs_found_are_not_converged(sample, monkeypatch):
    tell = ExactMoves.tell

    def never_low(self, tickets, values):
        is_low = [self._waiting[ticket][1][1] < -0.8 for ticket in tickets]
        return tell(self, tickets, np.where(is_low, -np.inf, values))

    monkeypatch.setattr(ExactMoves, "tell", never_low)
    monkeypatch.setattr(sampler, "is_slower_than_exact_moves", lambda *facts: facts[-1] is not None)
    result = sample(ridge, SQUARE, search=255)
    assert not result.converged and "low values of x[1]" in result.summary["verdict"]


@pytest.mark.slow
def test_with_more_basins_than_it_can_keep_it_says_so(sample, monkeypatch):
    for module in (collection, planner):
        monkeypatch.setattr(module, "MOST_ALIVE", 2)
    for name in ("SEARCH_WITH_SEVERAL", "SEARCH_AFTER_FIND"):  # so that it ends within the budget
        monkeypatch.setattr(planner, name, 0)

    def modes(x):
        return np.logaddexp.reduce(-np.square(x[:, None] - [-4, 0, 4]).sum(axis=0) / 0.18)

    verdict = sample(modes, SQUARE, budget=4000).summary["verdict"]
    assert "too many basins" in verdict and verdict.endswith("sampler.method=smc")


@pytest.mark.slow
def test_a_likelihood_that_is_a_floor_everywhere_is_not_converged(sample):
    assert not sample(lambda x: -1e100, SQUARE, budget=2000).converged


@pytest.mark.slow
@pytest.mark.parametrize(
    ("has_trap", "search", "well_fitted", "is_rugged"),
    [(False, 0, 0.5, False), (True, 0, 0.5, True), (True, 40, 0.5, False), (True, 40, 1.1, True)],
    ids=["no trap", "no search", "a search that fits well", "one that does not"],
)
def test_a_second_climb_that_ends_on_another_peak_needs_a_search_that_fits_well(
    sample, monkeypatch, has_trap, search, well_fitted, is_rugged
):
    def peaks(x):
        return max(-8 * (x - 3) @ (x - 3), -8 * (x + 3) @ (x + 3) - (40 if has_trap else np.inf))

    def far_run(runs, *_):
        monkeypatch.setattr(planner, "ROUGH", 0.5)  # the peak turns out smooth
        return [int(np.square(runs.positions[: runs.known] + 3).sum(axis=1).argmin())]

    for name in ("LONG_CLIMB", "LONG_CLIMB_FITS", "ROUGH"):
        monkeypatch.setattr(planner, name, 0)
    monkeypatch.setattr(planner, "left_behind", far_run)
    monkeypatch.setattr(planner.Planner, "_seeds", lambda _: [])
    monkeypatch.setattr("dream_mpi.methods.modes.found.WELL_FITTED", well_fitted)
    result = sample(peaks, SQUARE, batch=40, search=search, until={"ess": 100})
    own = result.summary["emulator"]
    assert result.converged != is_rugged and (search or own["ess"] >= 100)
    assert ("The likelihood is rugged" in result.summary["verdict"]) == is_rugged
    assert (own["exact_moves_from_round"] is not None) == bool(search)


@pytest.mark.slow
@pytest.mark.parametrize("rise", [0, 30])
def test_an_easy_peak_does_not_spare_a_higher_one_its_second_climbs(sample, monkeypatch, rise):
    def peaks(x):
        return max(-8 * (x - 3) @ (x - 3), rise - 8 * (x + 3) @ (x + 3))

    def late_seed(self):
        """Finds the lower peak first, at once, and the other when the climb counts as long."""
        if len(self.ledger.starts) != 8:
            return []
        return [int(np.square(self._runs.positions[:40] + 3).sum(axis=1).argmin())]

    asked = []
    monkeypatch.setattr(planner, "ROUGH", 0)
    monkeypatch.setattr(planner, "LONG_CLIMB", 7 * 40)
    monkeypatch.setattr(planner, "left_behind", lambda *_: asked.append(1) or [])
    monkeypatch.setattr(planner.Planner, "_seeds", late_seed)
    monkeypatch.setattr(planner, "draw_near", lambda *a: a[4].normal(-3, 0.3, (a[5], 2)))
    box = {"x": {"size": 2, "min": -6, "max": 6, "start": [1, 5]}}
    result = sample(peaks, box, batch=40, budget=16 * 40, until={"ess": 2000})
    assert result.posterior["x"].min() < -2
    assert bool(asked) == bool(rise)


@pytest.mark.slow
def test_a_second_climb_that_finds_no_room_is_tried_again(sample, monkeypatch):
    begin, tries = planner.Planner._begin_basin, []

    def lacks_room_at_first(self, rng, seed, count):
        tries.append(seed)
        if len(tries) > planner.WAVES:
            begin(self, rng, seed, count)

    for name in ("LONG_CLIMB", "LONG_CLIMB_FITS", "ROUGH"):
        monkeypatch.setattr(planner, name, 0)
    monkeypatch.setattr(planner, "left_behind", lambda *_: [len(tries)])
    monkeypatch.setattr(planner.Planner, "_seeds", lambda _: [])
    monkeypatch.setattr(planner.Planner, "_begin_basin", lacks_room_at_first)
    assert sample(ridge, SQUARE, batch=40, until={"ess": 100}).converged
    assert len(tries) == 2 * planner.WAVES


@pytest.mark.slow
def test_exact_moves_take_over_if_no_weighted_run_can_be_proposed(sample, monkeypatch):
    def fails(*_):
        raise FloatingPointError

    monkeypatch.setattr(planner, "covering_pool", fails)
    result = sample(ridge, SQUARE, batch=510, budget=200_000)
    assert result.converged and "too little progress" in result.summary["warnings"][0]


@pytest.mark.slow
def test_a_high_basin_that_cannot_be_fitted_is_not_dropped(sample, monkeypatch):
    surrogate = collection.Surrogate

    def fails_on_the_left(space, runs, tickets, cloud, *rest):
        if cloud[:, 0].mean() < -2:
            raise FloatingPointError
        return surrogate(space, runs, tickets, cloud, *rest)

    def modes(x):
        return np.logaddexp(*-np.square(x[:, None] - [-4, 4]).sum(axis=0) / 0.18)

    monkeypatch.setattr(collection, "Surrogate", fails_on_the_left)
    result = sample(modes, SQUARE, batch=510)
    assert result.converged and 0.4 < np.mean(result.posterior["x"][..., 0] < 0) < 0.6


@pytest.mark.slow
def test_one_wild_estimate_of_a_basins_mass_does_not_drop_the_others(sample, monkeypatch):
    def two_modes(x):
        return np.logaddexp(-8 * (x - 3) @ (x - 3), -8 * (x + 3) @ (x + 3))

    note, wild = collection.Basins._note, []

    def note_wildly(self, basin, *facts):
        note(self, basin, *facts)
        if not wild and len(self.alive) > 1 and all(map(self.has_peaked, self.all[:2])):
            wild.append(basin)
            basin.log_mass += 100

    drop, dropped = collection.Basins._drop_empty, []

    def watched_drop(self):
        drop(self)
        dropped.extend(self.having(collection.Standing.EMPTY))

    monkeypatch.setattr(collection.Basins, "_note", note_wildly)
    monkeypatch.setattr(collection.Basins, "_drop_empty", watched_drop)
    result = sample(two_modes, SQUARE)
    assert wild and not dropped and len(result.summary["emulator"]["basins"]) == 2


@pytest.mark.parametrize("edge", [1.0, 3.5])
def test_mass_where_the_emulator_is_unsure_prevents_convergence(sample, monkeypatch, edge):
    """So it goes at the ends of a thin ridge. Of this posterior, 16% or 0.02% is past the edge."""
    honest = LikelihoodEmulator.__call__

    def unsure(self, x):
        values, expected_errors = honest(self, x)
        return values, expected_errors + 2.2 * (x[:, 0] > edge)

    monkeypatch.setattr(LikelihoodEmulator, "__call__", unsure)
    result = sample(ridge, SQUARE, budget=8 * 255)
    is_much = stats.norm.sf(edge) > planner.MOST_UNSURE
    assert result.converged != is_much, result.summary["verdict"]
    assert ("too unsure" in result.summary["verdict"]) == is_much
