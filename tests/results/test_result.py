"""result.nc, summary.json, and what is printed."""

import csv
import json
import re

import arviz
import numpy as np
import pytest
from support import assert_same_result

import dream_mpi
from dream_mpi.cli import main


def test_arviz_opens_the_result_and_agrees(project):
    project.write("q.csv", "t,q\n0,1.2\n1,NA\n2,0.7\n3,1.1\n")
    project.write("model.py", "def f(x, t): return x[0] + x[1] * t + 0 * x[2] / int(x[3] < 0.9)")
    settings = {
        "data": {"file": project.folder / "q.csv", "column": "q", "inputs": {"t": "t"}},
        "likelihood": {"kind": "gaussian", "sigma": {"min": 0, "max": 1}},
        "parameters.'<b>&x é'": {"min": 0, "max": 1},
        "sampler": {"chains": 4, "generations": 2000, "warmup": 800, "thin": 2},
    }
    with np.errstate(all="ignore"):
        result = dream_mpi.run(project.run_file, settings)
    data = arviz.from_netcdf(project.out / "result.nc")
    names = ["a", "v", "<b>&x é", "likelihood.sigma"]
    assert list(data.posterior.data_vars) == list(result.posterior) == names
    assert data.posterior["v"].dims == ("chain", "draw", "v_dim_0")
    assert data.posterior["v"].shape == (4, 600, 2)
    assert data.warmup_posterior["a"].shape == (4, 400)
    np.testing.assert_array_equal(data.observed_data["observed"], [1.2, np.nan, 0.7, 1.1])
    assert data.failures["point"].sel(parameter="<b>&x é").min() >= 0.9

    table = arviz.summary(data, round_to="none")
    summary = project.summary()
    assert list(table.index) == list(summary["parameters"])
    for label, found in summary["parameters"].items():
        for ours in ("mean", "sd", "rhat", "ess_bulk", "ess_tail", "mcse_mean"):
            theirs = table.loc[label, "r_hat" if ours == "rhat" else ours]
            assert found[ours] == pytest.approx(theirs, rel=1e-6), (label, ours)


def test_lp_is_the_normalised_log_prior_plus_the_log_likelihood(project):
    result = dream_mpi.run(project.run_file)
    a, v = result.posterior["a"], result.posterior["v"]
    prior = -np.log(7) - np.log(2 * np.pi * 9) - (v**2).sum(axis=2) / 18
    likelihood = -0.5 * ((a - 1) ** 2 + ((v - 1) ** 2).sum(axis=2))
    assert result.sample_stats["lp"] == pytest.approx(prior + likelihood)
    assert result.summary["best"]["lp"] >= result.sample_stats["lp"].max()


def test_the_recorded_settings_repeat_a_run_that_drew_its_own_seed(project, capsys):
    project.edit("run.toml", "seed = 1", "")
    first = dream_mpi.run(project.run_file)
    assert f"seed {first.summary['seed']}," in capsys.readouterr().out
    dream_mpi.run(first.settings, {"output": project.folder / "again"})
    assert_same_result(project.out, project.folder / "again")
    other = dream_mpi.run(project.run_file, {"output": project.folder / "other"})
    assert not np.array_equal(first.posterior["a"], other.posterior["a"])


def test_the_advice_of_an_unconverged_run_leads_to_convergence(project, capsys):
    result = dream_mpi.run(project.run_file, {"sampler.generations": 600})
    assert not result.converged and "NOT CONVERGED" in capsys.readouterr().out
    for _ in range(3):
        if not result.converged:
            advice = re.search(r"--set (sampler.generations=\d+)$", result.summary["verdict"])
            assert main([str(project.run_file), "--set", advice[1]]) == 0
            result = dream_mpi.load(project.out)
    assert result.converged
    capsys.readouterr()
    assert main(["summary", str(project.out)]) == 0
    assert capsys.readouterr().out == f"{result}\n"
    assert main(["summary", str(project.out), "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == project.summary()


def test_a_chain_left_in_a_minor_mode_is_named_as_the_cause():
    def two_wells(x):
        return max(-((x[0] - 5) ** 2) * 50, -40 - (x[0] + 5) ** 2 * 50)

    options = {"initial": [[5], [5], [5], [-5]], "unit_jump": 0, "snooker": 0, "jump_scale": 0.01}
    result = dream_mpi.sample(two_wells, {"a": (-9, 9)}, seed=1, method="dream-zs", **options)
    assert not result.converged and "1 chain stayed far below" in result.summary["verdict"]


def test_too_few_draws_give_valid_json_and_no_verdict_of_convergence(project):
    dream_mpi.run(project.run_file, {"sampler.generations": 1, "sampler.chains": 1})
    summary = json.loads((project.out / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["converged"] is False and summary["parameters"]["a"]["rhat"] is None


def test_the_estimates_as_csv_keep_names_as_text(project):
    project.edit("run.toml", "\na = ", '\n"=a" = ')
    result = dream_mpi.run(project.run_file, quiet=True)
    text = project.command("summary", "out", "--csv").stdout.removeprefix("\ufeff")
    first = next(csv.DictReader(text.splitlines()))
    assert first["parameter"] == "'=a"
    assert float(first["mean"]) == result.summary["parameters"]["=a"]["mean"]
