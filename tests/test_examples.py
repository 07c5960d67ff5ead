"""The examples as shipped: their READMEs, and their results on synthetic and real data."""

import re

import numpy as np
import pytest
from reference_models import HYMOD_BOUNDS, hymod_discharge
from scipy import optimize, special, stats
from support import EXAMPLES, public_data

import dream_mpi
from benchmarks.two_sample import classifier_accuracy
from dream_mpi.cli.init import STARTERS, available

FOLDERS = sorted(path.name for path in EXAMPLES.iterdir() if path.is_dir())
# Mean and sd from posteriordb's reference posterior, hudson_lynx_hare-lotka_volterra.
LYNX_HARE = {
    "alpha": (0.5469, 0.0631),
    "beta": (0.02775, 0.00415),
    "gamma": (0.8001, 0.0894),
    "delta": (0.02409, 0.00353),
    "hare0": (34.04, 2.92),
    "lynx0": (5.936, 0.531),
    "sigma_hare": (0.2481, 0.0433),
    "sigma_lynx": (0.2510, 0.0436),
}


def run_example(project, name, *settings, ranks=0):
    done = project.command(
        available()[name] / "run.toml", "--set", "output=out", *settings, ranks=ranks
    )
    assert "Converged: " in done.stdout
    return project.summary()


@pytest.mark.parametrize("name", FOLDERS)
def test_an_example_has_a_readme_of_the_usual_shape(name):
    readme = (EXAMPLES / name / "README.md").read_text()
    assert readme.startswith("# ") and f"```sh\ndream-mpi init {name} " in readme
    assert re.findall(r"^## (.*)", readme, re.M)[:2] == ["Run it", "What to expect"]
    assert re.search(r"about\s+\d+\s+(seconds|minutes?)", readme)


def test_the_index_has_every_example():
    index = (EXAMPLES / "README.md").read_text()
    assert sorted(re.findall(r"\]\((\w+)/README\.md\)", index)) == FOLDERS
    for name in available().keys() - {*STARTERS, *FOLDERS}:
        assert f"`{name}`" in index


@pytest.mark.slow
@pytest.mark.mpi
def test_lynx_hare_matches_the_reference_posterior(project):
    found = run_example(project, "lynx_hare", ranks=4)["parameters"]
    assert list(found) == list(LYNX_HARE)
    assert 'id="fit"' in dream_mpi.report(project.out).read_text()  # as `make demo` ends
    for name, (mean, sd) in LYNX_HARE.items():
        # With over 1,000 effective draws, each limit is more than four standard errors.
        assert found[name]["ess_bulk"] > 1000 and found[name]["rhat"] < 1.02
        assert abs(found[name]["mean"] - mean) < 0.15 * sd
        assert abs(found[name]["sd"] / sd - 1) < 0.15


@pytest.mark.slow
@pytest.mark.mpi
def test_hymod_on_the_leaf_river_matches_an_independent_optimiser(project):
    path = public_data("leaf_river/bound.txt")
    summary = run_example(project, "hymod", f"data.file={path}", ranks=4)
    record = np.loadtxt(path)
    days = len(record) - 64

    def squares(columns):
        flow = 22.5 * hymod_discharge(columns.T, record[:, 5:].sum(axis=1), record[:, 4])
        return np.square(flow - record[:, 3])[:, 64:].sum(axis=1)

    best = optimize.differential_evolution(
        squares, HYMOD_BOUNDS, seed=1, tol=1e-6, vectorized=True, updating="deferred", polish=False
    )
    highest = special.gammaln(days / 2) - np.log(2) - days / 2 * np.log(np.pi * best.fun)
    # The best of over a thousand independent draws in five dimensions is this near the mode.
    assert -0.01 < highest - summary["best"]["log_likelihood"] < 0.5
    for (name, found), optimum in zip(summary["parameters"].items(), best.x, strict=True):
        assert abs(summary["best"]["parameters"][name] - optimum) < found["sd"]


@pytest.mark.long
def test_two_modes_have_their_weights(project):
    run_example(project, "two_modes", "sampler.generations=40000")
    small = (dream_mpi.load(project.out).posterior["x"] < 0).mean(axis=0)
    shares = small.reshape(20, -1).mean(axis=1)
    assert abs(shares.mean() - 1 / 6) < 5 * stats.sem(shares) < 0.03


@pytest.mark.long
def test_the_student_t_settles_within_the_papers_budget(project):
    project.command(EXAMPLES / "student_100/run.toml", "--set", "output=out")
    result = dream_mpi.load(project.out)
    assert result.summary["gelman_rubin"]["largest"] < 1.2
    pairs = np.corrcoef(result.posterior["x"].reshape(-1, 100).T)[np.triu_indices(100, 1)]
    # What all parameters share has some 150 effective draws, and so is known to 12% in variance.
    assert abs(pairs.mean() - 0.5) < 5 * 0.25 * 0.12 and pairs.std() < 0.06


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("hymod", {"Cmax": 260, "b": 0.4, "alpha": 0.8, "Rs": 0.02, "Rq": 0.46}),
        ("straight_line", {"intercept": 1, "slope": 0.5, "likelihood.sigma": 0.8}),
        ("model_averaging", {"weight[1]": 0.2, "weight[6]": 0.25, "weight[7]": 0.35}),
        ("glue_predator_prey", {"alpha": 0.5471, "beta": 0.0281, "gamma": 0.8439, "delta": 0.0266}),
        ("soil_temperature", {"mean": 20, "amplitude": 5, "phase": 8, "damping_depth": 20}),
        ("abc_toy", {"theta": 0}),
        ("abc_gaussian", {"mu": 0, "sigma": 1}),
        ("moving_average", {"theta1": 0.6, "theta2": 0.2}),
    ],
)
def test_synthetic_examples_recover_their_truth(project, name, truth):
    found = run_example(project, name)["parameters"]
    for parameter, value in truth.items():
        assert abs(found[parameter]["mean"] - value) < 4 * found[parameter]["sd"]


FRENCH_BROAD = (
    "data={{file='{}', format='mopex', column='discharge', dates=[1960-01-01, 1966-12-31], "
    "spinup=730, inputs={{rain='rain', evaporation='evaporation'}}}}"
)


@pytest.mark.long
def test_dream_abc_in_twenty_dimensions_within_the_papers_budget(project):
    summary = run_example(project, "abc_20d")
    result = dream_mpi.load(project.out)
    assert summary["evaluations"] < 200_000 and summary["gelman_rubin"]["largest"] < 1.2
    assert result.abc["distance"].max() <= 0.025
    # Uniform in a ball, and blurred by the noise of a mean of 50.
    variance = 20 * 0.025**2 / 22 + 0.01**2 / 50
    squares = np.square(result.posterior["mu"] - result.abc["observed"]).mean(axis=(1, 2))
    assert abs(squares.mean() - variance) < 5 * stats.sem(squares) < 0.02 * variance


@pytest.mark.long
def test_sacsma_meets_the_signatures_of_the_french_broad(project):
    data = FRENCH_BROAD.format(public_data("mopex/03451500.dly"))
    run_file = EXAMPLES / "streamflow_signatures/run.toml"
    project.command(run_file, "--set", "output=out", data, "sampler.generations=1500")
    result = dream_mpi.load(project.out)
    assert "sampler.screen = true" in result.summary["warnings"][0]
    found = result.abc
    np.testing.assert_allclose(found["observed"], [0.4844, 0.7801, 0.7381, 3.3423], atol=1e-4)
    assert np.abs(found["simulated"] - found["observed"]).max() <= 0.025


@pytest.mark.long
def test_g_and_k_in_buenos_aires_matches_the_book(project):
    path = public_data("buenos_aires/air_pollution_bsas.csv")
    found = run_example(project, "g_and_k", f"data.file={path}")["parameters"]
    book = {"a": (0.505, 0.099), "b": (0.196, 0.070), "g": (0.451, 0.288), "k": (0.145, 0.087)}
    for name, (mean, sd) in book.items():
        # With over 1,500 effective draws on either side, these are four standard errors.
        assert (
            abs(found[name]["mean"] - mean) < 0.15 * sd and abs(found[name]["sd"] / sd - 1) < 0.12
        )


@pytest.mark.slow
def test_a_classifier_cannot_tell_two_moons_from_the_reference(project):
    reference = public_data("two_moons/reference_posterior_samples.csv.bz2")
    assert run_example(project, "two_moons")["evaluations"] <= 100_000
    draws = dream_mpi.load(project.out).posterior["theta"][0]
    assert classifier_accuracy(draws, np.loadtxt(reference, delimiter=",", skiprows=1)) <= 0.6
