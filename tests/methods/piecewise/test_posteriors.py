"""Piecewise ABC against posteriors and evidences that are known exactly."""

import math

import numpy as np
import pytest
from scipy import stats

import dream_mpi
from benchmarks import markov_cases
from benchmarks.markov_cases import Exact, by_quadrature
from dream_mpi.methods.piecewise.factors import lattice
from dream_mpi.methods.piecewise.factors.pseudo_prior import PseudoPrior

LIMIT = 5  # reported errors
NORMAL = {"prior": "normal", "mean": 0, "sd": 2}
GRID = np.linspace(-8, 8, 8001)


def scores(summary, exact):
    """The errors of the evidence, the means and the sds, over those that were reported."""
    log_z, means, sds = markov_cases.errors(summary, exact)
    found = summary["parameters"].values()
    reported = [[p[key] / p["sd"] for p in found] for key in ("mcse_mean", "mcse_sd")]
    draws = 1 / math.sqrt(2 * min(p["ess_bulk"] for p in found))
    each = means / reported[0], sds / np.hypot(reported[1], draws)
    return np.abs([log_z / summary["evidence"]["standard_error"], *np.concatenate(each)])


def sample(step, parameters, data, epsilon, seed=1, **more):
    more = {"samples": 2000, "vectorized": True, "abc": {}} | more
    more["abc"] = more["abc"] | {"epsilon": epsilon}
    return dream_mpi.sample(
        step, parameters, observed=data, method="pw-abc", seed=seed, quiet=True, **more
    )


def box(data, means, epsilon, sd=1):
    """The log likelihood of normal errors, as a tolerance smooths it."""
    gaps = -np.abs(np.asarray(data).reshape(-1, *[1] * np.ndim(means)) - means)
    within = stats.norm.cdf(gaps + epsilon, 0, sd) - stats.norm.cdf(gaps - epsilon, 0, sd)
    with np.errstate(divide="ignore"):
        return np.log(within / (2 * epsilon)).sum(axis=0)


def shifted(x, state, dt, rng):
    return x[:, 0] + rng.standard_normal(len(x))


DATA = np.random.default_rng(1).normal(1, 1, 12)
EXACT = by_quadrature(box(DATA, GRID, 0.2) + stats.norm.logpdf(GRID, 0, 2), GRID)


@pytest.mark.parametrize("refine", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("density", ["mixture", "gaussian", "kernel"])
def test_every_product_with_and_without_refinement(density, refine):
    q = 0.3 if density == "kernel" and not refine else None  # whose smoothing would show
    result = sample(
        shifted, {"a": NORMAL}, DATA, 0.2, iid=True, density=density, refine=refine, q=q
    )
    assert scores(result.summary, EXACT).max() < LIMIT and not result.summary["warnings"]
    assert ("covariance" in result.density) == (density == "gaussian")
    if density != "gaussian":
        cells = result.density
        mean = cells["probability"] @ cells["point"][:, 0]
        peak = stats.norm.logpdf(0, 0, EXACT.sds[0])
        assert abs(mean - result.posterior["a"].mean()) < 0.05 * EXACT.sds[0]
        assert abs(cells["log_density"].max() - peak) < 0.4


@pytest.mark.slow
def test_dividing_a_kernel_estimate_by_the_sharp_pseudo_prior_would_be_noticed(monkeypatch):
    data = np.random.default_rng(2).normal(1, 1, 60)
    exact = by_quadrature(box(data, GRID, 0.5) + stats.norm.logpdf(GRID, 0, 2), GRID)
    settings = {"iid": True, "density": "kernel", "samples": 4000, "q": 3.0}
    assert (
        scores(sample(shifted, {"a": NORMAL}, data, 0.5, **settings).summary, exact).max() < LIMIT
    )
    sharp = PseudoPrior.log_density
    monkeypatch.setattr(PseudoPrior, "log_density", lambda self, y, blur=None: sharp(self, y))
    wrong = sample(shifted, {"a": NORMAL}, data, 0.5, **settings).summary
    assert abs(markov_cases.errors(wrong, exact)[2][0]) > 0.5  # in the posterior sd


@pytest.mark.long
def test_the_reported_errors_are_honest():
    runs = [
        sample(shifted, {"a": NORMAL}, DATA, 0.2, seed, iid=True, samples=1000)
        for seed in range(30)
    ]
    squares = np.square([scores(run.summary, EXACT) for run in runs]).mean(axis=0)
    low, high = stats.chi2.ppf([1e-4, 1 - 1e-4], 30) / 30
    assert (low < squares).all() and (squares < high).all()


@pytest.mark.parametrize(
    "case",
    [
        "binomial",
        pytest.param("cir", marks=pytest.mark.slow),
        pytest.param("inar", marks=pytest.mark.long),
    ],
)
def test_the_papers_cases(case, tmp_path):
    tables, exact = getattr(markov_cases, case)(7)
    tables["sampler"]["method"] = "pw-abc"
    summary = dream_mpi.run(tables | {"seed": 1, "output": tmp_path}, quiet=True).summary
    assert summary["converged"] and scores(summary, exact).max() < LIMIT and not summary["warnings"]
    if case == "cir":
        tables["sampler"]["density"] = "gaussian"
        again = dream_mpi.run(tables | {"seed": 1, "output": tmp_path}, quiet=True).summary
        assert again["evaluations"] == summary["evaluations"] and not again["converged"]
        assert "too far from Gaussian" in again["warnings"][0]


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(n, marks=pytest.mark.long) for n in range(2, 7))]
)
def test_refinement_keeps_two_modes_with_their_weights(seed):
    data = np.random.default_rng(seed).normal(4, 1, 20)
    prior = {"a": {"prior": "normal", "mean": 1.5, "sd": 2}}
    result = sample(
        lambda x, state, dt, rng: rng.normal(x[:, 0] ** 2),
        prior,
        data,
        0.2,
        seed,
        iid=True,
        samples=4000,
    )
    log_joint = box(data, GRID**2, 0.2) + stats.norm.logpdf(GRID, 1.5, 2)
    assert scores(result.summary, by_quadrature(log_joint, GRID)).max() < LIMIT
    weights = np.exp(log_joint - log_joint.max())
    assert abs((result.posterior["a"] < 0).mean() - weights[GRID < 0].sum() / weights.sum()) < 0.1


@pytest.mark.parametrize(
    ("density", "refine"),
    [
        ("mixture", True),
        pytest.param("kernel", True, marks=pytest.mark.slow),
        pytest.param("gaussian", False, marks=pytest.mark.slow),
    ],
)
def test_a_posterior_against_a_bound(density, refine):
    grid = np.linspace(1.4, 5, 4000, endpoint=False) + 0.00045
    exact = by_quadrature(box(DATA, grid, 0.2) - math.log(3.6), grid)
    result = sample(shifted, {"a": (1.4, 5)}, DATA, 0.2, iid=True, density=density, refine=refine)
    assert scores(result.summary, exact).max() < LIMIT and result.posterior["a"].min() > 1.4


@pytest.mark.slow
def test_a_constraint_and_a_parameter_that_the_data_say_nothing_about():
    first, second = np.linspace(-2, 3, 500), np.linspace(-9, 9, 1801)
    log_joint = (box(DATA, first, 0.2) + stats.norm.logpdf(first, 0, 2))[
        :, None
    ] + stats.norm.logpdf(second, 0, 2)
    exact = by_quadrature(
        np.where(second > first[:, None], log_joint + math.log(2), -np.inf), first, second
    )
    result = sample(
        shifted,
        {"a": NORMAL, "b": NORMAL},
        DATA,
        0.2,
        iid=True,
        prior={"constraints": "b > a"},
    )
    assert (
        scores(result.summary, exact).max() < LIMIT
        and (result.posterior["b"] > result.posterior["a"]).all()
    )


@pytest.mark.slow
@pytest.mark.parametrize("density", ["gaussian", pytest.param("mixture", marks=pytest.mark.slow)])
def test_four_dimensions_with_vector_states(density):
    data = np.random.default_rng(3).normal(0.5, 1, (6, 4))
    parameters, abc = {"v": NORMAL | {"size": 4}}, {"distance": "max"}
    result = sample(
        lambda x, state, dt, rng: rng.normal(x),
        parameters,
        data,
        1.0,
        iid=True,
        abc=abc,
        density=density,
    )
    each = [
        by_quadrature(box(series, GRID, 1.0) + stats.norm.logpdf(GRID, 0, 2), GRID)
        for series in data.T
    ]
    log_z, means, sds = (np.array(part).ravel() for part in zip(*each, strict=True))
    assert scores(result.summary, Exact(log_z.sum(), means, sds)).max() < LIMIT
    assert len(result.posterior["v"]) == (1 if density == "gaussian" else 50)


@pytest.mark.parametrize(
    ("span", "vectorized"), [pytest.param(1, False, marks=pytest.mark.slow), (2, True)]
)
def test_uneven_times_gaps_and_blocks_of_observations(span, vectorized, tmp_path):
    def arrivals(x, state, dt, rng):
        return state + rng.poisson(x[..., 0] * dt)

    times, counts = [0, 0.5, 2, 2.3, 4, 4.5, 7, 8], np.array([3, 4, np.nan, 7, 9, 9, np.nan, 15])
    tables = {
        "model": {"python": arrivals, "vectorized": vectorized},
        "parameters": {"rate": {"prior": "gamma", "a": 2}},
        "data": {"values": counts, "time": times},
        "sampler": {"method": "pw-abc", "samples": 1000, "span": span},
    }
    result = dream_mpi.run(tables | {"seed": 1, "output": tmp_path}, quiet=True)
    known, grid = ~np.isnan(counts), np.linspace(0.001, 8, 8000)
    steps = np.diff(counts[known])[:, None], np.diff(np.array(times)[known])[:, None] * grid
    exact = by_quadrature(
        stats.poisson.logpmf(*steps).sum(axis=0) + stats.gamma.logpdf(grid, 2), grid
    )
    assert scores(result.summary, exact).max() < LIMIT
    assert result.factors["row"].tolist() == ([2, 4, 5, 6, 8] if span == 1 else [4, 6, 8])


def test_a_second_order_series(tmp_path):
    data, grid = [4, 2, 5, 3, 3, 6, 2, 4, 3], np.linspace(0.0005, 0.9995, 1000)
    tables = {
        "model": {"builtin": "inar", "options": {"alpha": [0.1, 0.6]}},
        "parameters": {"lambda": {"min": 0, "max": 4}},
        "data": {"values": data},
        "sampler": {"method": "pw-abc", "samples": 2000, "order": 2},
    }
    log_joint = np.full(1000, -math.log(4))
    for older, newer, count in zip(data, data[1:], data[2:], strict=False):
        kept = np.convolve(
            stats.binom.pmf(range(9), newer, 0.1), stats.binom.pmf(range(9), older, 0.6)
        )
        log_joint += np.log(kept @ stats.poisson.pmf(count - np.arange(17)[:, None], 4 * grid))
    summary = dream_mpi.run(tables | {"seed": 1, "output": tmp_path}, quiet=True).summary
    assert scores(summary, by_quadrature(log_joint, 4 * grid)).max() < LIMIT


def test_a_tolerance_on_counts_is_a_number_of_points():
    data = np.array([3, 7, 4, 5])
    grid = np.linspace(0.005, 19.995, 2000)
    near = sum(stats.poisson.pmf(data[:, None] + shift, grid) for shift in (-1, 0, 1)) / 3
    result = sample(
        lambda x, state, dt, rng: rng.poisson(x[:, 0]), {"a": (0, 20)}, data, 1.7, iid=True
    )
    assert (
        scores(result.summary, by_quadrature(np.log(near).sum(axis=0) - math.log(20), grid)).max()
        < LIMIT
    )


@pytest.mark.slow
def test_a_factor_that_conflicts_with_the_rest_is_named():
    data = np.append(DATA, -4.6)
    summary = sample(
        shifted, {"a": {"min": -12, "max": 12}}, data, 0.3, iid=True, refine=False
    ).summary
    assert (
        summary["piecewise"]["conflicts"] == [13]
        and "data row 13 (time 12)" in summary["warnings"][0]
    )


def test_a_gaussian_product_that_is_not_positive_definite_says_so():
    # Each factor has two modes, and so is wider than the prior.
    squared, prior = (
        lambda x, state, dt, rng: rng.normal(x[:, 0] ** 2),
        {"a": NORMAL | {"sd": 1}},
    )
    result = sample(
        squared, prior, [4.5] * 6, 0.5, iid=True, density="gaussian", refine=False, samples=500
    )
    assert "not positive definite" in result.summary["verdict"] and not result.posterior


@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_lattice_finds_two_narrow_modes_in_a_wide_box(d):
    rng, scale = np.random.default_rng(d), 1e-4 * (0.1 * np.eye(d) + 0.9)
    modes = [stats.multivariate_normal(rng.uniform(-2, 2, d), scale) for _ in range(2)]
    found = lattice.integrate(
        lambda y: np.logaddexp(modes[0].logpdf(y), modes[1].logpdf(y) + 1) - 9000,
        rng.normal(size=(999, d)),
    )
    assert found.log_integral == pytest.approx(math.log(1 + math.e) - 9000, abs=0.01)
    near = np.linalg.norm((draws := found.draw(rng, 20_000)) - modes[0].mean, axis=1) < 0.1
    assert near.mean() == pytest.approx(1 / (1 + math.e), abs=0.02)
    np.testing.assert_allclose(draws[near].std(axis=0), 0.01, rtol=0.06)


@pytest.mark.slow
def test_a_prior_with_heavy_tails():
    grid = np.linspace(-30, 30, 30001)
    exact = by_quadrature(box(DATA, grid, 0.2) + stats.cauchy.logpdf(grid, 0, 2), grid)
    result = sample(
        shifted, {"a": stats.cauchy(0, 2)}, DATA, 0.2, iid=True, refine=False, samples=1000
    )
    assert scores(result.summary, exact).max() < LIMIT


def test_whole_data_from_a_continuous_model_have_a_continuous_ball():
    data = np.round(DATA)
    exact = by_quadrature(box(data, GRID, 0.2) + stats.norm.logpdf(GRID, 0, 2), GRID)
    assert (
        scores(sample(shifted, {"a": NORMAL}, data, [0.2], iid=True).summary, exact).max() < LIMIT
    )


@pytest.mark.parametrize(
    ("step", "prior", "warning"),
    [
        pytest.param(
            lambda x, state, dt, rng: rng.normal(10 * np.sin(x[:, 0]) - 4),
            (0, 50),
            "many modes",
            marks=pytest.mark.slow,
        ),
        (
            lambda x, state, dt, rng: np.where(x > 1.1, np.nan, rng.normal(x)),
            NORMAL,
            "fails near",
        ),
    ],
)
def test_what_the_estimates_cannot_follow_is_not_called_converged(step, prior, warning):
    summary = sample(step, {"a": prior}, DATA, 0.3, iid=True, samples=1000).summary
    assert not summary["converged"] and warning in " ".join(summary["warnings"])
