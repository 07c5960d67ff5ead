"""Discrete and joint priors, a user's own, and constraints."""

import numpy as np
import pytest
from driving import make_problem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import dream_mpi
from dream_mpi import InputError
from dream_mpi.problem.expressions import parse_constraint
from dream_mpi.problem.layout import make_layout

COV = [[2, 0.9], [0.9, 1]]


@pytest.mark.parametrize(
    ("table", "values", "weights"),
    [
        ({"min": -0.2, "max": 0.35, "step": 0.1}, [-0.2, -0.1, 0, 0.1, 0.2, 0.3], np.ones_like),
        ({"prior": "poisson", "mu": 3, "min": 1.5}, range(2, 40), stats.poisson(3).pmf),
        ({"prior": "geom", "p": 0.1, "min": 50, "max": 60}, range(50, 61), stats.geom(0.1).pmf),
        (
            {"prior": "normal", "mean": 1, "sd": 2, "step": 2.5},
            np.arange(-9, 9) * 2.5,
            stats.norm(1, 2).pdf,
        ),
        ({"prior": "gamma", "a": 0.5, "step": 1, "min": 1}, range(1, 60), stats.gamma(0.5).pdf),
        ({"prior": "cauchy", "step": 1}, range(-(10**6), 10**6), stats.cauchy.pdf),
        ({"min": 1, "max": 10**6, "step": 1}, range(1, 10**6 + 1), np.ones_like),
    ],
    ids=lambda case: str(case) if isinstance(case, dict) else "",
)
def test_a_discrete_prior_has_these_masses_and_draws(table, values, weights):
    prior, values = make_problem({"p": table}).prior(), np.array(values, dtype=float)
    masses = weights(values) / weights(values).sum()
    assert np.allclose(np.exp(prior.log_density(values[:, None])), masses, rtol=2e-6, atol=0)
    draws = prior.draw(np.random.default_rng(1), 20_000)[:, 0]
    assert np.isin(draws, values).all()
    shares = np.searchsorted(np.sort(draws), values, side="right") / len(draws)
    assert np.abs(shares - np.cumsum(masses)).max() < 2.5 / np.sqrt(len(draws))  # 1 in 100,000


@pytest.mark.parametrize(
    ("table", "exact"),
    [
        (
            {"prior": "multivariate_normal", "mean": [1, -1], "cov": COV},
            stats.multivariate_normal([1, -1], COV),
        ),
        (
            {"prior": "multivariate_t", "loc": 0, "shape": COV, "df": 4},
            stats.multivariate_t([0, 0], COV, 4),
        ),
        ({"prior": "dirichlet", "alpha": [2, 0.7]}, stats.dirichlet([2, 0.7])),
    ],
)
def test_a_joint_prior_matches_scipy(table, exact):
    prior = make_problem({"a": {"min": 0, "max": 2}, "v": {"size": 2, **table}}).prior()
    points, theirs = prior.draw(np.random.default_rng(1), 5000), exact.rvs(5000, random_state=1)
    v = points[:, 1:]
    expected = exact.logpdf(v.T if "alpha" in table else v) - np.log(2)
    assert prior.log_density(points) == pytest.approx(expected)
    for direction in ([1, 0], [0, 1], [1, -1]):
        assert stats.ks_2samp(v @ direction, theirs @ direction).pvalue > 1e-5


def test_a_simplex_and_a_permutation_are_normalised():
    tables = {
        "w": {"size": 4, "prior": "simplex"},
        "p": {"size": 4, "prior": "permutation", "values": [1, 1, 2, 3]},
    }
    prior = make_problem(tables).prior()
    assert prior.log_density(prior.draw(np.random.default_rng(1), 3)) == pytest.approx(
        np.log(6 / 12)
    )


LAYOUT = make_layout({"a": {}, "b": {}, "v": {"size": 3}}).followed_by({"likelihood.sigma": None})


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("a < b", lambda a, b, v, s: a < b),
        (" -1 < a + 2 * b <= 0.5", lambda a, b, v, s: -1 < a + 2 * b <= 0.5),
        ("diff(v) > 0", lambda a, b, v, s: v[0] < v[1] < v[2]),
        ("sum(v**2) < 2 or not v[-1] > a", lambda a, b, v, s: v @ v < 2 or v[2] <= a),
        (
            "max(abs(v)) > likelihood.sigma and log(a) < 0",
            lambda a, b, v, s: max(abs(v)) > s and 0 < a < 1,
        ),
    ],
)
def test_constraints_mean_what_they_say(text, meaning):
    points = np.random.default_rng(1).normal(size=(200, 6))
    expected = [meaning(x[0], x[1], x[2:5], x[5]) for x in points]
    assert parse_constraint(text, LAYOUT)(points).tolist() == expected and 0 < sum(expected) < 200


WORDS = [*"avc1<+-()[].,'", "9e9", "**", "sum", "diff", " or ", " in "]


@settings(max_examples=600)
@given(st.lists(st.sampled_from(WORDS), max_size=8).map("".join), st.sampled_from(["", " < b"]))
def test_any_text_is_a_constraint_or_refused(text, ending):
    try:
        holds = parse_constraint(text + ending, LAYOUT)
    except InputError as error:
        assert error.key == "prior.constraints"
    else:
        assert holds(np.ones((5, 6))).shape == (5,)


def test_a_constraint_is_never_run_as_code(tmp_path):
    with pytest.raises(InputError):
        parse_constraint(f"open({str(tmp_path / 'made')!r}, 'w') != a", LAYOUT)
    assert not (tmp_path / "made").exists()


def assert_means(draws, exact):
    means = draws.reshape(40, -1, draws.shape[-1]).mean(axis=1)
    assert (np.abs(means.mean(axis=0) - exact) < 5 * stats.sem(means)).all()
    assert (stats.sem(means) < 0.06 * draws.std(axis=(0, 1))).all()


@pytest.mark.parametrize(
    "budget", [{"method": "dream", "chains": 40, "generations": 700}, {"method": "smc"}]
)
def test_an_ordering_gives_order_statistics_and_the_model_sees_no_other(budget):
    def ordered(x):
        assert (np.diff(x) > 0).all()
        return np.log(x[:, 2])

    constraints = ["v[0] < v[1]", lambda x: x[1] < x[2]]
    options = {"prior": {"constraints": constraints}, "vectorized": True, "seed": 1, "quiet": True}
    result = dream_mpi.sample(ordered, {"v": {"size": 3, "min": 0, "max": 1}}, **options, **budget)
    assert_means(result.posterior["v"], [4 / 15, 8 / 15, 4 / 5])
    assert result.summary["failures"] == 0
    if evidence := result.summary.get("evidence"):  # under the prior that is left, renormalised
        assert abs(evidence["log_z"] - np.log(3 / 4)) < 5 * evidence["standard_error"] < 0.05


OWN = """
import numpy as np

def f(x):
    return -0.5 * (x[1] - 3) ** 2

def log_prior(x):
    return -0.5 * (x[1] - x[0]) ** 2 - 0.5 * np.log(2 * np.pi)

def draw(rng):
    return np.cumsum(rng.normal(size=2))
"""


@pytest.mark.parametrize(
    "sampler", ['method = "dream-zs", chains = 40, generations = 700', 'method = "smc"']
)
def test_a_users_own_prior(project, sampler):
    project.write("model.py", OWN)
    run_file = f"""
        seed = 1
        model.python = "model.py:f"
        parameters.mu = {{ prior = "normal", mean = 0, sd = 1 }}
        parameters.theta = {{ min = -50, max = 50 }}
        prior = {{ python = "model.py:log_prior", draw = "model.py:draw" }}
        sampler = {{ {sampler} }}
    """
    result = dream_mpi.run(project.write("run.toml", run_file))
    assert_means(np.dstack(list(result.posterior.values())), [1, 2])
    if evidence := result.summary.get("evidence"):
        assert (
            abs(evidence["log_z"] - (-1.5 - np.log(3) / 2)) < 5 * evidence["standard_error"] < 0.3
        )
    project.edit("model.py", "rng.normal(size=2)", "rng.normal(0, 2, 2)")
    with pytest.raises(InputError, match=r"prior\.draw"):
        dream_mpi.run(project.run_file)


@pytest.mark.slow
def test_a_discrete_parameter_that_the_data_settle_counts_as_converged():
    parameters = {
        "n": stats.poisson(5),
        "coin": stats.bernoulli(0.5),
        "a": stats.norm(),
        "k": {"min": 0, "max": 1, "step": 0.1},
    }
    options = {"method": "dream-zs", "until": {"ess": 400}, "warmup": 300, "seed": 1, "quiet": True}
    result = dream_mpi.sample(
        lambda x: -100 * (x[0] - 7) ** 2 - 1e4 * (x[3] - 0.7) ** 2, parameters, **options
    )
    assert result.converged and (result.posterior["n"] == 7).all() and result.mode["n"] == 7


def test_constraints_count_conditions_and_hold_on_the_edge_of_a_grid():
    tenths = np.array(np.meshgrid(*[np.arange(11)] * 3)).reshape(3, -1).T
    points = np.hstack((tenths[:, :2], tenths, tenths[:, :1])) / 10
    for text, expected in (
        ("a + b <= 0.3", tenths[:, :2].sum(axis=1) <= 3),
        ("sum(v) - 1 == 0", tenths.sum(axis=1) == 10),
        ("(a > 0) + (b > 0) <= 1", tenths[:, :2].min(axis=1) == 0),
    ):
        assert np.array_equal(parse_constraint(text, LAYOUT)(points), expected), text
