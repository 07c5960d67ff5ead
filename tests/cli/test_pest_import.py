"""A project imported from PEST poses the problem that its control file describes."""

import csv
import math
import subprocess
import tomllib

import numpy as np
import pytest
from fuzzing import CONTROL, VERSION_2
from support import public_data

from dream_mpi.cli import main
from dream_mpi.driver.planning import planned, read_settings
from dream_mpi.driver.request import RunRequest
from dream_mpi.models.evaluator import Evaluator

FIELDS = "".join(f"~{name:24}~ " for name in ("A.1", "b", "c", "d"))

# Steady flow along ten cells, with a fixed head in the first and a well in the last.
SOLVER = r"""
#include <stdio.h>
int main(void) {
    double k[10], stage;
    FILE *in = fopen("hk_Layer_1.ref", "r"), *start = fopen("strt_Layer_1.ref", "r");
    FILE *out = fopen("10par_xsec.hds", "w");
    if (!in || !start || !out || fscanf(start, "%lf", &stage) != 1) return 1;
    for (int i = 0; i < 10; i++) if (fscanf(in, "%lf", k + i) != 1) return 1;
    for (int period = 1; period <= 2; period++) {
        double head = stage;
        for (int i = 0; i < 10; i++) {
            if (i) head += 0.5 * period * (0.5 / k[i - 1] + 0.5 / k[i]);
            fprintf(out, " %.9f", head);
        }
        fprintf(out, "\n");
    }
    return fclose(out);
}
"""


@pytest.fixture
def case(project, monkeypatch):
    monkeypatch.chdir(project.folder)
    project.write("pest/case.pst", CONTROL)
    project.write("pest/in.tpl", f"jtf ~\n{FIELDS}\n")
    project.write("pest/out.ins", "jif @\nl1 !H3! !h1! !h2!\n")
    project.write(
        "pest/run.sh", "awk '{ printf \"%.17g %.17g 0\\n\", $3 + $4, $2 }' in.txt >out.txt"
    )
    return project


def imported(*flags, source="pest/case.pst"):
    assert main(["init", "--from", str(source), "new", *flags]) == 0
    with open("new/run.toml", "rb") as file:  # noqa: PTH123
        return tomllib.load(file)


def log_posterior(points):
    request = RunRequest("new/run.toml", [(("model", "scratch"), True)])
    with planned(request, read_settings(request)) as plan:
        outcome = Evaluator(plan.model, plan.problem, 0)(np.arange(len(points)), points)
        assert not outcome.failures
        return outcome.values + plan.prior.log_density(points)


def test_the_log_posterior_is_minus_half_of_the_objective_function(case):
    assert list(imported()["parameters"]) == ["a.1", "b"]
    a, b = (points := np.array([[2.0, 1], [0.3, -4], [7, 0.5], [1, 0]])).T
    misfit = (10 * (1.5 - (-2 * b + 3))) ** 2 + (2 * (3.5 - (2 * a + 15))) ** 2
    misfit += (2 * (np.log10(a) - 0.3)) ** 2 + (np.log10(a) - 2 * b - 0.5) ** 2
    assert np.ptp(log_posterior(points) + misfit / 2 + np.log(a)) < 1e-9


def test_fixing_a_parameter_keeps_what_the_equations_say_of_the_others(case):
    tables = imported("--free", "B")
    assert tables["model"]["options"] == {"a.1": 2, "c": 4, "d": 15} and "prior" not in tables
    normal = {"prior": "normal", "mean": (math.log10(2) - 0.5) / 2, "sd": 0.5, "min": -5, "max": 5}
    assert tables["parameters"] == {"b": pytest.approx(normal)}


def test_version_2_with_an_external_table(case):
    for name, text in zip(("case.pst", "P.CSV"), VERSION_2.split("\f\f"), strict=True):
        case.write(f"pest/{name}", text)
    tables = imported()
    assert tables["model"]["command"] == ["sh", "-c", "./run > log"]
    assert tables["model"]["scaled"] == {"b": {"parameter": "a", "scale": 0.5, "offset": 0}}
    assert tables["parameters"]["a"]["sdlog"] == pytest.approx(0.2 * math.log(10))


def test_what_is_left_out_is_named_and_names_stay_text(case, capsys):
    case.edit("pest/case.pst", "h3 3.5 2 flows", "h3 3.5 2 less_flow\n=cmd|'x' 1 1 @g")
    case.edit("pest/case.pst", "++ tie", "* regularisation\n1 1\n++ tie")
    case.edit("pest/out.ins", "!h2!", "!=cmd|'x'!")
    imported()
    said = capsys.readouterr().out
    for words in ("group 'less_flow'", "* regularisation", "forecasts", "stated count of 3"):
        assert words in said
    rows = list(csv.reader((case.folder / "new/observations.csv").read_text().splitlines()))
    assert rows[-1][::3] == ["'=cmd|'x'", "'@g"] and rows[-2][1] == "NA"
    assert np.isfinite(log_posterior(np.ones((1, 2))))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pcf", "ptf ~", "not a PEST control file"),
        ("log factor 2.0 0.1", "log factor 2.0 0", "line 9: the bounds of 'a.1'"),
        ("c a.1\n", "c d\n", "line 11: 'c' is tied"),
        ("h1 1.5 10", "h1 1,5 10", "line 17: OBSVAL is '1,5'"),
        ("h2 2.5D0", "H1 2.5D0", "listed twice"),
        ("2.0 * b", "2.0 * e", "'e' is not a parameter"),
        ("p1 1.0 * log", "p1 log", "cannot read this as prior information"),
        ("sh run.sh\n", "", "lists no command"),
    ],
)
def test_a_flawed_control_file_writes_nothing(case, capsys, old, new, message):
    case.edit("pest/case.pst", old, new)
    assert main(["init", "--from", "pest/case.pst", "new"]) == 2
    assert message in capsys.readouterr().err and not (case.folder / "new").exists()


def test_an_import_overwrites_nothing_and_may_lie_within_the_case(case, capsys):
    for status in (0, 2):
        assert main(["init", "--from", "pest/case.pst", "pest/new"]) == status
    assert "already has run.toml" in capsys.readouterr().err
    assert len(list((case.folder / "pest/new/model").iterdir())) == 4


def test_thousands_of_parameters_come_with_advice_that_works(case, capsys):
    source = public_data("pest/mf6_freyberg/freyberg6_run.pst")
    counts = []
    for number, flags in enumerate(
        ([], ["--tie-groups"], ["--free", "rch", "--free", "*_0_000_00?"])
    ):
        counts.append(len(imported(*flags, source=source)["parameters"]))
        (case.folder / "new").rename(f"import {number}")
    assert counts == [8175, 36, 65] and capsys.readouterr().out.count("--tie-groups") == 1


def test_the_instruction_test_of_pestpp_is_imported_and_read(case):
    tables = imported(source=public_data("pest/tplins_test_1/pest.pst"))
    assert tables["model"]["options"]["k_01"] == -2.50000000001111
    case.edit("new/run.toml", '"python", "forward_run.py"', '"cp", "out1_copy.dat", "out1.dat"')
    assert main(["check", "new/run.toml"]) == 0


@pytest.mark.slow
@pytest.mark.mpi
def test_the_cross_section_of_pestpp_runs_to_its_posterior(case):
    folder = public_data("pest/ies_10par_xsec")
    imported("--free", "k_0[25]", source=folder / "pest.pst")
    solver = case.write("solver.c", SOLVER)
    subprocess.run(["cc", solver, "-o", "new/model/mfnwt"], check=True, timeout=60)
    case.command("new/run.toml", "--set", "seed=1", "sampler.warmup=300", ranks=4)
    summary = case.summary("new/out")
    assert summary["converged"]

    rng = np.random.default_rng(0)  # the answer, by weighting draws from the prior
    k = np.full((10**5, 10), 2.5)
    k[:, [1, 4]] = 0.25 * 100 ** rng.random((len(k), 2))
    heads = 1 + np.cumsum(0.25 / k[:, :-1] + 0.25 / k[:, 1:], axis=1)
    weights = np.exp(-50 * ((heads[:, 2] - 2.1) ** 2 + (heads[:, 4] - 2.5) ** 2))
    effective = weights.sum() ** 2 / np.square(weights).sum()
    for found, column in zip(summary["parameters"].values(), k.T[[1, 4]], strict=True):
        mean = np.average(column, weights=weights)
        sd = math.sqrt(np.average((column - mean) ** 2, weights=weights))
        assert abs(found["mean"] - mean) < 4 * sd * math.sqrt(1 / found["ess_bulk"] + 1 / effective)
