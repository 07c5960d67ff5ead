import json
import subprocess

import numpy as np
import pytest
from scipy import signal, stats
from support import contents

import dream_mpi
from dream_mpi.cli import main
from dream_mpi.stats import gelman_rubin, within_chain

CODA = """
library(coda)
flat <- scan("draws.txt", quiet = TRUE)
chains <- mcmc.list(lapply(1:3, function(c) mcmc(array(flat, c(length(flat) / 9, 3, 3))[, , c])))
between <- gelman.diag(chains, autoburnin = FALSE)
say <- function(values) cat(format(values, digits = 15), "\\n")
say(c(between$psrf[, 1], between$mpsrf))
for (chain in chains) for (j in 1:3) {
    one <- chain[, j]
    lengths <- raftery.diag(one, r = 0.01)$resmatrix
    say(c(autocorr(one, c(1, 5, 50)), geweke.diag(one)$z, lengths[, c("M", "N")]))
}
"""


def autoregression(rng, phi, shape):
    return signal.lfilter([1], [1, -phi], rng.normal(size=shape))


@pytest.mark.hpc
def test_the_diagnostics_equal_those_of_coda(project):
    """With as many chains as parameters: coda's multivariate form has the one for the other."""
    project.edit("run.toml", "chains = 6\ngenerations = 300", "chains = 3\ngenerations = 6000")
    result = dream_mpi.run(project.run_file)
    draws = np.dstack(list(result.posterior.values()))
    np.savetxt(project.folder / "draws.txt", draws.transpose(0, 2, 1).ravel())
    command = ["Rscript", project.write("coda.R", CODA)]
    printed = subprocess.check_output(command, cwd=project.folder, text=True, timeout=60)
    between, *within = (list(map(float, line.split())) for line in printed.splitlines())

    each = [found["gelman_rubin"] for found in result.summary["parameters"].values()]
    assert [*each, result.summary["gelman_rubin"]["multivariate"]] == pytest.approx(
        between, rel=1e-9
    )
    assert result.history["convergence"]["gelman_rubin"][-1] == pytest.approx(each, rel=1e-9)
    ours = [
        [
            *own["autocorrelation"][chain, [1, 5, 50]],
            *(own[k][chain] for k in ("geweke", "burn_in", "needed")),
        ]
        for chain in range(3)
        for own in [*result.diagnose().values()]
    ]
    assert np.array(ours) == pytest.approx(np.array(within), rel=1e-7)


def test_known_answers_for_an_autoregression():
    rng = np.random.default_rng(1)
    chains = autoregression(rng, 0.8, (300, 3000))
    lags = within_chain.autocorrelation(chains)[:, [1, 5]].mean(axis=0)
    assert lags == pytest.approx([0.8, 0.8**5], abs=0.01)
    scores = [within_chain.geweke(chain) for chain in chains]
    assert abs(np.mean(scores)) < 0.3 and 0.8 < np.std(scores) < 1.3
    assert within_chain.geweke(chains[0] + np.linspace(4, 0, 3000)) > 3
    assert 0.9 < within_chain.raftery_lewis(rng.normal(size=50_000)).dependence < 1.1
    assert within_chain.raftery_lewis(chains[:10].ravel()).dependence > 3
    assert np.isnan(
        [within_chain.geweke(np.ones(99)), *within_chain.raftery_lewis(np.ones(999))]
    ).all()


def test_the_multivariate_form_sees_what_no_single_parameter_shows():
    rng = np.random.default_rng(1)
    along, across = rng.normal(size=(2, 1000, 4))
    draws = np.dstack([30 * along + sign * (across + [0, 0, 3, 3]) for sign in (1, -1)])  # noqa: RUF005
    moments, scatter = gelman_rubin.JointMoments.of(draws[:300]).merge(
        gelman_rubin.JointMoments.of(draws[300:])
    )
    assert gelman_rubin.gelman_rubin(moments).max() < 1.02
    exact = np.sqrt(1 + (1 + 1 / 4) * stats.tvar([0, 0, 3, 3]))
    assert gelman_rubin.multivariate(1000, moments.mean, scatter) == pytest.approx(exact, rel=0.05)


def test_the_history_of_a_run_and_the_command(project, capsys):
    project.write(
        "model.py",
        "def f(x):\n    return -sum(x**2) / 2 if x[0] < 500 else -900 - sum((x - 1e3)**2)",
    )
    start = [[1e3] * 3, *np.random.default_rng(1).normal(size=(7, 3)).tolist()]
    settings = {"method": "dream", "initial": start, "unit_jump": 0, "generations": 500, "thin": 2}
    result = dream_mpi.run(
        project.run_file, {"sampler": settings, "parameters": {"v": {"size": 3}}}, quiet=True
    )
    sampler, trace = result.history["sampler"], result.history["convergence"]
    assert (
        sampler["reset_generation"][0],
        sampler["reset_chain"][0],
        result.summary["resets"],
    ) == (70, 0, 1)
    assert len(sampler["acceptance"]) == 500 and sampler["crossover_probability"].shape[1] == 3
    assert trace["generation"][-1] == 500
    assert trace["gelman_rubin"][trace["generation"] > 70].max() < 20  # none from before

    stored = contents(project.out)
    chains = np.hstack((stored["warmup_posterior/v"], stored["posterior/v"])).swapaxes(0, 1)
    middle = gelman_rubin.JointMoments.of(chains[50:100]).moments
    assert trace["gelman_rubin"][trace["generation"] == 200][0] == pytest.approx(
        gelman_rubin.gelman_rubin(middle)
    )
    above = trace["generation"][trace["gelman_rubin"].max(axis=1) >= 1.2]
    assert result.summary["gelman_rubin"]["settled_at"] == above[-1] + 10

    assert main(["diagnose", str(project.out)]) == 0
    assert "below 1.2 since generation" in capsys.readouterr().out
    assert main(["diagnose", str(project.out), "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["v[2]"]["geweke"]) == 8
    assert main(["diagnose", str(project.out), "--quantile=2"]) == 2


def test_chains_that_stand_still_apart_have_not_converged():
    draws = np.random.default_rng(1).normal(size=(99, 4, 3))
    draws[..., 1], draws[..., 2] = [0.7, 0.7, 0.1, 0.1], 0.7
    moments, scatter = gelman_rubin.JointMoments.of(draws)
    each = gelman_rubin.gelman_rubin(moments)
    assert each[0] < 1.1 and each[1] == np.inf and np.isnan(each[2])
    assert gelman_rubin.multivariate(99, moments.mean, scatter) == np.inf
