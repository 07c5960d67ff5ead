"""The ABC methods against posteriors that are known exactly."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import dream_mpi
from dream_mpi.methods.abc.importance import Importance
from dream_mpi.problem.prior import Prior

LIMIT = 5  # standard errors
NORMAL = {"theta": {"prior": "normal", "mean": 0, "sd": 1}}
GRID = np.linspace(-12, 12, 24001)
EPSILON = 0.3
KERNELS = {
    "box": stats.uniform(-EPSILON, 2 * EPSILON),
    "gaussian": stats.norm(0, EPSILON),
    "laplace": stats.laplace(0, EPSILON),
}
CHAINS = {"chains": 32, "generations": 700, "warmup": 200}


def noisy(x, rng):
    return x[:, 0] + rng.standard_normal(len(x))


def toy(x, rng):
    return x[:, 0] + rng.standard_normal(len(x)) * np.where(rng.random(len(x)) < 0.5, 0.1, 1)


def sample(function, parameters, seed, method, abc, **more):
    more.setdefault("model", {"block": 1024})
    return dream_mpi.sample(
        function, parameters, abc=abc, vectorized=True, seed=seed, method=method, quiet=True, **more
    )


def exact(kernel):
    """The evidence and the density, for one observation of 2 under the normal prior."""
    offsets = (np.arange(2000) + 0.5) / 2000
    likelihood = stats.norm.pdf(2 + KERNELS[kernel].ppf(offsets)[:, None] - GRID[::10]).mean(axis=0)
    joint = np.interp(GRID, GRID[::10], likelihood) * stats.norm.pdf(GRID)
    return (evidence := integrate.trapezoid(joint, GRID)), joint / evidence


def scores(results, density, functions, name="theta"):
    """For each function, the error of its mean over all runs, in standard errors."""
    effective = sum(r.summary["parameters"][name]["ess_bulk"] for r in results)
    found = []
    for function in functions:
        mean = integrate.trapezoid(function(GRID) * density, GRID)
        variance = integrate.trapezoid((function(GRID) - mean) ** 2 * density, GRID)
        each = [function(r.posterior[name]).mean() for r in results]
        # Weights and sticky tails make some functions vary more than the bulk ESS says.
        error = max(math.sqrt(variance / effective), stats.sem(each))
        found.append((np.mean(each) - mean) / error)
    return np.abs(found)


MOMENTS = (lambda t: t, lambda t: (t - 1) ** 2, lambda t: t < 0)


@pytest.mark.parametrize(
    ("method", "kernel", "settings"),
    [
        *(
            pytest.param(
                "abc-rejection", kernel, {}, marks=[pytest.mark.slow] * (kernel != "gaussian")
            )
            for kernel in KERNELS
        ),
        ("abc-pmc", "box", {}),
        pytest.param("abc-pmc", "gaussian", {}, marks=pytest.mark.slow),
        ("smc", "box", {"samples": 500}),
        pytest.param("smc", "gaussian", {"samples": 500}, marks=pytest.mark.slow),
        pytest.param("smc", "laplace", {"samples": 500}, marks=pytest.mark.slow),
        ("dream-abc", "box", CHAINS),
        pytest.param("dream", "box", CHAINS, marks=pytest.mark.long),
        pytest.param("dream-zs", "gaussian", CHAINS, marks=pytest.mark.slow),
    ],
)
def test_a_prior_that_is_not_flat(method, kernel, settings):
    abc = {"observed": [2.0], "epsilon": EPSILON, "kernel": kernel}
    results = [sample(noisy, NORMAL, seed, method, abc, **settings) for seed in range(4)]
    evidence, density = exact(kernel)
    assert scores(results, density, MOMENTS).max() < LIMIT
    if method in ("abc-rejection", "smc"):
        found = [result.summary["evidence"] for result in results]
        errors = [(e["log_z"] - math.log(evidence)) / e["standard_error"] for e in found]
        assert abs(np.mean(errors)) < LIMIT / 2


@pytest.mark.slow
def test_the_check_notices_pmc_without_its_weights(monkeypatch):
    abc = {"observed": [2.0], "epsilon": EPSILON}
    for name, fake in (("the prior", Prior), ("the proposal", Importance)):
        with monkeypatch.context() as patch:
            if fake is Prior:
                patch.setattr(Prior, "log_density", lambda self, x: np.zeros(len(x)))
            else:
                patch.setattr(Importance, "log_density", lambda self, x: np.zeros(len(x)))
            results = [sample(noisy, NORMAL, seed, "abc-pmc", abc) for seed in range(4)]
        assert scores(results, exact("box")[1], MOMENTS).max() > LIMIT, name


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("abc-rejection", {}),
        pytest.param("abc-pmc", {}, marks=pytest.mark.slow),
        pytest.param("smc", {"samples": 500}, marks=pytest.mark.long),
        pytest.param("dream-abc", {"chains": 60, "generations": 3000}, marks=pytest.mark.long),
    ],
)
def test_the_toy_keeps_its_tails(method, settings):
    abc, parameters = {"observed": [0.0], "epsilon": 0.025}, {"theta": (-10, 10)}
    results = [sample(toy, parameters, seed, method, abc, **settings) for seed in range(8)]
    within = [
        stats.norm.cdf((0.025 - GRID) / sd) - stats.norm.cdf((-0.025 - GRID) / sd)
        for sd in (0.1, 1)
    ]
    density = sum(within) / 0.1
    assert math.sqrt(integrate.trapezoid(GRID**2 * density, GRID)) == pytest.approx(0.711, abs=5e-4)
    functions = (lambda t: t, np.square, lambda t: abs(t) > 2, lambda t: abs(t) < 0.1)
    assert scores(results, density, functions).max() < LIMIT


@pytest.mark.parametrize("method", ["abc-rejection", "abc-pmc"])
def test_counts_discrete_parameters_and_constraints(method):
    def successes(x, rng):
        return rng.binomial(x[:, 0].astype(int), x[:, 1])

    parameters = {"n": {"min": 1, "max": 30, "step": 1}, "p": stats.beta(2, 3)}
    abc, prior = {"observed": 6, "epsilon": 0}, {"constraints": "n * p < 7"}
    results = [sample(successes, parameters, seed, method, abc, prior=prior) for seed in range(4)]
    n, p = np.meshgrid(np.arange(1, 31), (np.arange(4000) + 0.5) / 4000)
    weights = stats.binom.pmf(6, n, p) * stats.beta.pdf(p, 2, 3) * (n * p < 7)
    effective = sum(result.summary["abc"]["ess"] for result in results)
    for name, values in (("n", n), ("p", p)):
        mean = np.average(values, weights=weights)
        error = math.sqrt(np.average((values - mean) ** 2, weights=weights) / effective)
        assert abs(np.mean([r.posterior[name].mean() for r in results]) - mean) < LIMIT * error


def test_regression_adjustment_takes_the_tolerance_out():
    abc = {"observed": [2.0], "epsilon": 2.0}
    plain = sample(noisy, NORMAL, 1, "abc-rejection", abc, samples=4000)
    moved = sample(noisy, NORMAL, 1, "abc-rejection", abc | {"adjust": True}, samples=4000)
    density = stats.norm.pdf(GRID, 1, math.sqrt(0.5))
    # The slope's own error about doubles the variance of the mean.
    assert (
        scores([moved, moved], density, MOMENTS).max()
        < 2 * LIMIT
        < scores([plain, plain], density, MOMENTS).max()
    )
    np.testing.assert_array_equal(moved.particles["point"][:, 0], plain.posterior["theta"][0])


@pytest.mark.parametrize("bounds", [{"min": 1.5, "max": 2.2}, {"min": 1.5}, {"max": 1.0}])
def test_regression_adjustment_respects_bounds(bounds):
    abc = {"observed": [4.0], "epsilon": 5.0, "adjust": True}
    result = sample(noisy, {"theta": NORMAL["theta"] | bounds}, 1, "abc-pmc", abc)
    draws = result.posterior["theta"]
    assert bounds.get("min", -np.inf) < draws.min() and draws.max() < bounds.get("max", np.inf)
    assert not result.summary["warnings"]
    assert draws.mean() > np.average(
        result.particles["point"][:, 0], weights=result.particles["weight"]
    )


@pytest.mark.parametrize("kernel", ["box", "gaussian"])
@pytest.mark.slow
def test_diagnostic_bayes_multiplies_the_likelihood_by_the_kernel(kernel):
    data = np.array([-1.0, 0.0, 0.2, 3.0])
    results = [
        dream_mpi.sample(
            lambda x: np.full(4, x[0]),
            NORMAL,
            observed=data,
            likelihood={"kind": "gaussian", "sigma": 1},
            abc={"summary": "median", "epsilon": EPSILON, "kernel": kernel},
            method="dream-zs",
            generations=1500,
            seed=seed,
            quiet=True,
        )
        for seed in range(3)
    ]
    joint = stats.norm.pdf(GRID) * stats.norm.pdf(data[:, None] - GRID).prod(axis=0)
    joint *= KERNELS[kernel].pdf(GRID - 0.1)
    functions = (lambda t: t, lambda t: (t - 0.2) ** 2)
    assert scores(results, joint / integrate.trapezoid(joint, GRID), functions).max() < LIMIT


def test_posterior_predictive_draws_and_p_values():
    def pair(x, rng):
        return x + rng.standard_normal((len(x), 2))

    abc = {"observed": [0.0, 3.0], "epsilon": 0.2}
    result = sample(pair, {"theta": (-6, 9)}, 1, "abc-pmc", abc, prediction={})
    # The posterior is normal about 1.5 with variance 1/2, to which a new draw adds 1.
    expected = stats.norm.sf([0, 3], 1.5, math.sqrt(1.5))
    found = list(result.summary["prediction"]["p_values"].values())
    assert np.abs(found - expected).max() < LIMIT * math.sqrt(
        0.11 * 0.89 / result.summary["abc"]["ess"]
    )
    assert result.posterior_predictive["observed"].shape == (1, 1000, 2)


def test_the_pointwise_pseudo_likelihood_is_the_kernel_of_each_summary():
    def triple(x, rng):
        return x + rng.standard_normal((len(x), 3))

    abc = {"observed": [0.0, 1.0, 2.0], "epsilon": [0.5, 1.0, 2.0], "kernel": "gaussian"}
    result = sample(triple, NORMAL, 1, "smc", abc, samples=200)
    expected = stats.norm.logpdf(result.abc["simulated"], abc["observed"], abc["epsilon"])
    np.testing.assert_allclose(result.log_likelihood, expected)
    np.testing.assert_allclose(expected.sum(axis=2), result.sample_stats["total_log_likelihood"])


def own_normal(x):
    return -20 - 0.5 * ((x[0] - 4000) / 3000) ** 2


@pytest.mark.parametrize(
    "prior", [{}, {"python": own_normal, "draw": lambda rng: [round(rng.normal(4000, 3000))]}]
)
def test_pmc_finds_new_values_on_a_fine_grid(prior):
    parameters, abc = (
        {"a": {"min": -20_000, "max": 100_000, "step": 1}},
        {"observed": 5000, "epsilon": 10},
    )
    result = sample(lambda x, rng: rng.normal(x, 30), parameters, 1, "abc-pmc", abc, prior=prior)
    draws, effective, sd = (
        result.posterior["a"],
        result.summary["abc"]["ess"],
        math.sqrt(900 + 100 / 3),
    )
    assert effective > 300 and abs(draws.mean() - 5000) < LIMIT * sd / math.sqrt(effective)
    assert abs(draws.std() / sd - 1) < LIMIT / math.sqrt(2 * effective)


def test_pmc_on_permutations():
    def first_two(x, rng):
        return x[:, :2] + rng.integers(2, size=(len(x), 2))

    parameters = {"order": {"size": 6, "prior": "permutation"}}
    result = sample(first_two, parameters, 1, "abc-pmc", {"observed": [3, 4], "epsilon": 0})
    share = np.mean(result.posterior["order"][..., 0] == 3)  # one of (2, 3), (2, 4) and (3, 4)
    assert abs(share - 1 / 3) < LIMIT * math.sqrt(2 / 9 / result.summary["abc"]["ess"])


def test_the_closest_share_keeps_all_that_tie():
    abc = {"observed": 3, "share": 0.01}
    result = sample(
        lambda x, rng: rng.poisson(x), {"a": (0, 10)}, 1, "abc-rejection", abc, budget=50_000
    )
    found, exact = result.summary["evidence"], math.log(stats.gamma.cdf(10, 4) / 10)
    assert abs(found["log_z"] - exact) < LIMIT * found["standard_error"] < 0.1


def test_rare_trouble_in_a_summary_and_frequent_nan_cost_only_their_own_simulations():
    def mostly_extinct(x, rng):
        return np.where(x > 0.97, x + rng.normal(0, 0.01, x.shape), np.nan)

    def summary(y):
        return 1 / 0 if y[0] > 1.01 else y

    abc = {"observed": 0.98, "epsilon": 0.01, "summary": summary}
    result = sample(mostly_extinct, {"a": (0, 1)}, 1, "abc-rejection", abc, samples=100)
    assert 0.96 < result.summary["failures"] / result.summary["evaluations"] < 0.98
