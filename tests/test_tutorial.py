"""The tutorial's commands on a real SLURM, and its claims against an independent calculation."""

import contextlib
import re

import numpy as np
import pytest
from local_slurm import cluster, wait_for
from manual import Transcript, save_figure, snippets
from scipy import special, stats
from support import EXAMPLES

import dream_mpi

PAGE, EXAMPLE = "docs/tutorial.md", EXAMPLES / "pumping_test"
FIGURES = {
    "fit": ("out", "fit"),
    "residuals": ("out", "residuals"),
    "innovations": ("out-confined", "residuals"),
    "leaky": ("leaky", "fit"),
}


def test_the_run_files_are_as_shown():
    files = "".join(path.read_text() for path in EXAMPLE.glob("*.toml"))
    shown = snippets(PAGE, "toml")
    assert len(shown) > 5 and [part for part in shown if part not in files] == []


def log_likelihood(transmissivity, storativity, leakance, sigma, phi):
    """Of many points at once, by Hantush and Jacob's integral and an AR(1) with gaps."""
    table = np.genfromtxt(EXAMPLE / "readings.csv", delimiter=",", names=True, dtype=None)
    steps = np.searchsorted(np.unique(table["minute"]), table["minute"])
    nodes, weights = special.roots_legendre(60)
    total, before = 0, {}
    for (well, minute, observed), step in zip(table, steps, strict=True):
        days = minute / 1440 * np.exp(7 * (nodes[:, None] - 1))
        spreading = float(well[1:]) ** 2 * storativity / (4 * transmissivity * days)
        integral = 7 * weights @ np.exp(-spreading - days * leakance / storativity)
        error = observed - 788 / (4 * np.pi * transmissivity) * integral
        last, last_step = before.get(well, (0, -np.inf))
        kept = phi ** (step - last_step)
        total += stats.norm.logpdf(
            error, kept * last, sigma * np.sqrt((1 - kept**2) / (1 - phi**2))
        )
        before[well] = error, step
    return total


def reference(result):
    """The log evidence and the transmissivity's mean, by importance sampling of the exact model."""
    ranges = {"transmissivity": 1e3, "storativity": 1e4, "leakance": 1e5, "likelihood.sigma": 1e3}
    names = [name for name in ranges if name in result.posterior]
    draws = [np.log(result.posterior[name].ravel()) for name in names]
    draws.append(special.logit(result.posterior["likelihood.phi"].ravel()))
    proposal = stats.multivariate_t(np.mean(draws, axis=1), 1.5 * np.cov(draws), df=5, seed=1)
    points = proposal.rvs(30_000)
    points = points[np.abs(points - proposal.loc).max(axis=1) < 12]  # beyond, there is no mass
    values, phi = dict(zip(names, np.exp(points.T), strict=False)), special.expit(points[:, -1])
    logs = log_likelihood(*(values.get(name, 0) for name in ranges), phi) - proposal.logpdf(points)
    logs += np.log(phi * (1 - phi)) - sum(np.log(np.log(ranges[name])) for name in names)
    mean = special.softmax(logs) @ values["transmissivity"]
    return special.logsumexp(logs) - np.log(30_000), mean


@pytest.mark.hpc
@pytest.mark.xdist_group("slurm")
@pytest.mark.timeout(900)
def test_the_study_goes_as_told(tmp_path):
    study = tmp_path / "pumping"
    with cluster() as slurm:
        transcript = Transcript(PAGE, tmp_path, slurm.env)

        def log():
            return "".join(path.read_text() for path in study.glob("*.log"))

        for step in transcript.steps:  # with the waits that the text asks of the reader
            if step.command.startswith("dream-mpi status"):
                wait_for(lambda: "\nRound " in log(), log)
            if re.match("cat leaky|dream-mpi compare", step.command):
                wait_for(lambda: not slurm("squeue", "--noheader"), log, 400)
            transcript.run(step)

    runs = {
        name: dream_mpi.load(study / name) for name in ("out", "out-confined", "confined", "leaky")
    }
    assert all(result.converged for result in runs.values())
    log_z = {name: result.summary["evidence"]["log_z"] for name, result in runs.items()}
    assert round(log_z["out-confined"] - log_z["out"]) == 118
    assert round(log_z["leaky"] - log_z["confined"]) == 9
    for name in ("confined", "leaky"):
        # Five standard errors of the evidence, and four of the mean.
        exact, mean = reference(runs[name])
        found = runs[name].summary["parameters"]["transmissivity"]
        assert abs(log_z[name] - exact) < 0.1 and abs(found["mean"] - mean) < 0.2 * found["sd"]
    np.testing.assert_allclose(
        [found[q] for q in ("q2.5", "q50", "q97.5")], [380, 410, 450], atol=10
    )

    with contextlib.chdir(study):
        exec(*snippets(PAGE, "python"), found := {})
    assert 1000 < found["low"] < found["median"] < found["high"] < 6000
    assert (study / "leaky/figures/fit.pdf").exists()
    for image, (run, name) in FIGURES.items():
        save_figure(dream_mpi.figures(runs[run], name)[name], f"tutorial-{image}.png")
