"""A function or a library works in its own copy of a folder, and a shared file is noticed."""

import subprocess

import numpy as np
import pytest
from support import assert_same_result, snapshot

import dream_mpi
from dream_mpi import InputError
from dream_mpi.cli import main

BY_FILE = """
import os, time
from pathlib import Path

def f(x):
    path = Path({name})
    with path.open("{mode}") as file:
        print(float(x[0]), file=file)
    time.sleep(0.002)
    return -0.5 * (float((path.read_text().split() or [0])[-1]) - 1) ** 2
"""
LIBRARY = r"""
#include <stdint.h>
#include <stdio.h>
#include <unistd.h>
int f(int64_t nx, const double *x, int64_t nu, const double *u, int64_t ny, double *y, int64_t seed)
{
    char name[40];
    double a = 0;
    sprintf(name, NAME, getpid());
    FILE *file = fopen(name, "w");
    fprintf(file, "%24.17e", x[0]);
    fclose(file);
    usleep(8000);
    if (fscanf(file = fopen(name, "r"), "%lf", &a) != 1) a = 0;
    fclose(file);
    y[0] = -0.5 * (a - 1) * (a - 1);
    return 0;
}
"""
SHORT = "sampler.generations=30"


def build(project, name):
    source = project.write("model.c", LIBRARY)
    flags = ["-shared", "-fPIC", f'-DNAME="{name}"', "-o", project.folder / "model.so"]
    subprocess.run(["cc", *flags, source], check=True, timeout=60)
    project.edit("run.toml", 'python = "model.py:f"', 'library = "model.so:f"')


@pytest.mark.mpi
@pytest.mark.parametrize("is_library", [False, True])
@pytest.mark.slow
def test_a_shared_file_is_named_and_a_folder_cures_it(project, is_library):
    project.write("model.py", BY_FILE.format(name="'input.txt'", mode="w"))
    if is_library:
        build(project, "input.txt")
    project.run(SHORT, "output=alone")
    assert "model.folder" in project.run(SHORT, "output=mixed", ranks=4).stderr
    assert str(project.folder / "input.txt") in project.summary("mixed")["warnings"][0]
    project.write("files/input.txt", "0")
    project.run(SHORT, "model.folder=files", ranks=4)
    assert_same_result(project.out, project.folder / "alone")
    assert (project.folder / "files/input.txt").read_text() == "0"
    assert not list(project.out.glob(".dream_mpi-scratch*"))


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["own name", "log", "library"])
def test_files_that_do_no_harm_are_not_named(project, kind):
    name, mode = ("'calls.log'", "a") if kind == "log" else ("f'in{os.getpid()}.txt'", "w")
    project.write("model.py", BY_FILE.format(name=name, mode=mode))
    if kind == "library":
        build(project, "in%d.txt")
    assert "model.folder" not in project.run(SHORT, ranks=4).stderr


def test_the_copy_is_restored_but_keeps_what_the_import_made(project, monkeypatch):
    project.write("files/data/count.txt", "1")
    project.write(
        "model.py",
        """
        from pathlib import Path
        Path("compiled.txt").write_text(Path("data/count.txt").read_text())
        def f(x):
            assert Path("data/count.txt").read_text() == Path("compiled.txt").read_text() == "1"
            assert not Path("result.txt").exists()
            Path("data/count.txt").write_text("2")
            Path("result.txt").touch()
            return -x @ x
        """,
    )
    monkeypatch.chdir(project.folder)
    before = snapshot(project.folder)
    assert main(["check", "run.toml", "--set", "model.folder=files"]) == 0
    assert snapshot(project.folder) == before and not project.out.exists()
    keys = {"model.folder": "files", "sampler.generations": 6}
    assert not dream_mpi.run("run.toml", keys, quiet=True).summary["failures"]
    project.write("files/data/count.txt", "3")
    with pytest.raises(InputError, match=r"data/count\.txt \(changed\)"):
        dream_mpi.run("run.toml", keys, quiet=True)


CATCHMENT = """
[OPTIONS]
FLOW_UNITS CMS
FLOW_ROUTING KINWAVE
START_DATE 01/01/2020
END_DATE 01/01/2020
END_TIME 02:00
REPORT_STEP 00:10:00
WET_STEP 00:01:00
ROUTING_STEP 60
[RAINGAGES]
gage INTENSITY 0:20 1.0 TIMESERIES storm
[SUBCATCHMENTS]
field gage outlet 10 {paved} {width} 0.5 0
[SUBAREAS]
field 0.012 0.15 1 3 25 OUTLET
[INFILTRATION]
field 75 10 4 7 0
[OUTFALLS]
outlet 0 FREE
[TIMESERIES]
storm 0:00 10
storm 0:20 30
storm 0:40 5
[REPORT]
SUBCATCHMENTS ALL
"""
SWMM = """
from pathlib import Path
from swmm.toolkit import output, shared_enum, solver

def f(paved, width):
    Path("model.inp").write_text(Path("catchment.txt").read_text().format(paved=paved, width=width))
    solver.swmm_open("model.inp", "model.rpt", "model.out")
    solver.swmm_start(1)
    while solver.swmm_step():
        pass
    solver.swmm_end()
    solver.swmm_close()
    output.open(handle := output.init(), "model.out")
    runoff = output.get_subcatch_series(handle, 0, shared_enum.SubcatchAttribute.RUNOFF_RATE, 0, 11)
    output.close(handle)
    return runoff
"""


@pytest.mark.slow
@pytest.mark.mpi
def test_swmm_is_calibrated_on_four_ranks_as_on_one(project, monkeypatch):
    project.write("network/catchment.txt", CATCHMENT)
    project.write("model.py", SWMM)
    monkeypatch.chdir(project.write("truth/catchment.txt", CATCHMENT).parent)
    exec(SWMM, functions := {})
    observed = functions["f"](40, 300) + np.random.default_rng(0).normal(0, 0.003, 12)
    project.write(
        "run.toml",
        f"""
        seed = 1
        model = {{ python = "model.py:f", named = true, folder = "network" }}
        parameters = {{ paved = {{ min = 5, max = 95 }}, width = {{ min = 50, max = 900 }} }}
        data.values = {observed.tolist()}
        likelihood = {{ kind = "gaussian", sigma = 0.003 }}
        sampler = {{ method = "emulator", batch = 60 }}
        """,
    )
    project.run(ranks=4)
    project.run("output=alone")
    assert_same_result(project.out, project.folder / "alone")
    summary = project.summary()
    assert summary["converged"] and not summary["failures"]
    for found, truth in zip(summary["parameters"].values(), (40, 300), strict=True):
        assert abs(found["mean"] - truth) < 4 * found["sd"] < 0.5 * truth
