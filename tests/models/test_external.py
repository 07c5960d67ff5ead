"""Programs, shared libraries and isolated functions: hangs, crashes, and what is left behind."""

import contextlib
import json
import os
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support import EXAMPLES, assert_same_result, contents

import dream_mpi
from dream_mpi import InputError

PROGRAM = r"""
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

/* Reads two numbers from in.txt and writes them back; with an argument, fails in parts of a. */
int main(int count, char **words)
{
    double a, b;
    FILE *file = fopen("in.txt", "r");
    if (fscanf(file, "%lf %lf", &a, &b) != 2)
        return 9;
    int fault = count > 1 && a > 1.6 ? (int)((a - 1.6) / 0.08) : -1;
    if (count > 2 && !access(words[2], F_OK))
        fault = 0;
    if (fault == 0) {
        if (!fork())
            setsid(); /* out of our process group */
        pause();
    }
    if (fault == 1)
        raise(SIGSEGV);
    if (fault == 2)
        return fprintf(stderr, "no convergence\n"), 3;
    if (fault != 3)
        fprintf(fopen("out.txt", "w"), fault == 4 ? "a,b\n****,1\n" : "a,b\n%.17g,%.17g\n", a, b);
    return 0;
}

int echo(int64_t nx, const double *x, int64_t nu, const double *u, int64_t ny, double *y,
         int64_t seed)
{
    if (x[0] > 1.6 && x[0] < 1.8)
        raise(SIGSEGV);
    y[0] = x[0], y[1] = x[1];
    return x[0] > 1.8 || nx != 2 || ny != 2 || nu || u == y || seed < 1;
}
"""
MODEL = """
import ctypes, os, time

def echo(x):
    return x

def frail(x):
    if x[0] > 1.6:
        raise ValueError
    return x

def wild(x):
    fault = int((x[0] - 1.6) / 0.1) if x[0] > 1.6 else -1
    if fault == 0:
        time.sleep(1000)
    if fault == 1:
        ctypes.string_at(0)
    if fault == 2:
        os._exit(0)
    return frail(x)

def wild_rows(x):
    return [wild(row) for row in x]

def parse(path):
    return [float(word) for word in path.read_text().split()[1].split(",")]
"""
RUN = """
seed = 1
parameters = { a = { min = -2, max = 2 }, b = { min = -2, max = 2 } }
data.values = [[1.0, 0.0]]
likelihood = { kind = "gaussian", sigma = 0.6 }
sampler = { method = "dream-zs", chains = 6, generations = 60 }

[model]
command = ["./echo"]
folder = "the model"
templates = ["in.txt.tpl"]
output = { file = "out.txt", column = ["a", "b"] }
"""


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("built")
    (folder / "echo.c").write_text(PROGRAM)
    for flags in (["-o", "echo"], ["-shared", "-fPIC", "-o", "echo.so"]):
        subprocess.run(["cc", "echo.c", *flags], cwd=folder, check=True, timeout=60)
    return folder


@pytest.fixture
def lab(project, built, monkeypatch):
    project.write("run.toml", RUN)
    project.write("model.py", MODEL)
    project.write("the model/in.txt.tpl", "{a} {b}\n")
    project.write("the model/out.txt", "a,b\n1,0\n")  # stale, and a perfect fit
    for name in ("echo", "echo.so"):
        (project.folder / "the model" / name).hardlink_to(built / name)
    monkeypatch.chdir(project.folder)
    monkeypatch.setenv("OUR_RUN", str(project.folder))
    return project


def run(output="out", **settings):
    overrides = {key.replace("__", "."): value for key, value in settings.items()}
    return dream_mpi.run("run.toml", {"output": output, **overrides}, quiet=True)


def assert_nothing_is_left(lab):
    """Our processes are known by their environment, or by their parent if they are mere forks."""
    mark, left = os.fsencode(f"OUR_RUN={lab.folder}\0"), []
    for path in Path("/proc").glob("[0-9]*/environ"):
        try:
            if mark in path.read_bytes():
                left.append((path.parent / "cmdline").read_text())
        except OSError:
            pass
    assert not left and not Path(f"/proc/self/task/{os.getpid()}/children").read_text()
    assert not list(lab.folder.rglob(".dream_mpi-scratch-*"))


def assert_same_draws(lab, other):
    ours, theirs = contents(lab.out), contents(lab.folder / other)
    for name in ("posterior/a", "posterior/b", "sample_stats/lp"):
        assert np.array_equal(ours[name], theirs[name])


@pytest.mark.slow
@pytest.mark.mpi
def test_a_program_gets_its_own_parameters_and_gives_the_posterior_of_python(lab):
    lab.run("model.store=true", ranks=4)
    assert_nothing_is_left(lab)
    result = dream_mpi.load(lab.out)
    assert np.array_equal(result.simulations[:, :, 0], np.dstack(list(result.posterior.values())))
    run("python", model={"python": "model.py:echo", "store": True})
    assert_same_result(lab.out, lab.folder / "python")


@pytest.mark.parametrize(
    "model",
    [
        {"command": "echo {a} {b}"},
        pytest.param({"command": ["cat"], "stdin": "{a},{b}"}, marks=pytest.mark.slow),
        pytest.param({"command": ["sh", "script.sh", "{b}", "{a}"]}, marks=pytest.mark.slow),
        pytest.param(
            {
                "command": ["./echo"],
                "folder": "the model",
                "templates": {"pest.tpl": "in.txt"},
                "output": {"instructions": "out.txt.ins"},
            },
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {
                "command": ["./the model/echo"],
                "templates": {"pest.tpl": "in.txt"},
                "output": {"file": "out.txt", "python": "model.py:parse"},
            },
            marks=pytest.mark.slow,
        ),
    ],
    ids=["arguments", "stdin", "script", "pest", "function"],
)
def test_every_way_in_and_out(lab, model):
    lab.write("script.sh", 'echo "Model run"; echo "a b"; echo $2 $1')
    lab.write("pest.tpl", "ptf #\n#A" + " " * 24 + "# #b" + " " * 24 + "#\n")
    lab.write("out.txt.ins", "pif @\n@a,b@\nl1 !a! !b!\n")
    run(model=model, sampler__generations=20)
    run("python", model={"python": "model.py:echo"}, sampler__generations=20)
    assert_same_result(lab.out, lab.folder / "python")


def test_observations_are_matched_with_instructions_by_name(lab):
    lab.write("out.txt.ins", "pif @\nl2 !First! !second!\n")
    lab.write("seen.csv", "name,value\nSECOND,0\nfirst,1\n")
    data = {"file": "seen.csv", "column": "value", "names": "name"}
    run(data=data, model__output={"instructions": ["out.txt.ins"]})
    run("python", model={"python": "model.py:echo"}, data__values=[1.0, 0.0])
    assert_same_draws(lab, "python")


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [0, pytest.param(4, marks=pytest.mark.mpi)])
def test_a_program_that_hangs_crashes_and_writes_garbage(lab, ranks):
    (scratch := lab.folder / "node").mkdir()
    lab.edit("run.toml", '"./echo"', '"./echo", "faulty"')
    lab.edit("run.toml", "= 60", "= 150")
    done = lab.run(
        "model.timeout=0.4", "model.scratch=$NODE", ranks=ranks, env={"NODE": str(scratch)}
    )
    assert_nothing_is_left(lab)
    run("python", model={"python": "model.py:frail"})
    assert_same_draws(lab, "python")

    failed = contents(lab.folder / "python")["failures/point"][:, 0]
    hangs, crashes, exits, silent, garbage = np.bincount(((failed - 1.6) / 0.08).astype(int))
    counts = {cause: n for cause, n in lab.summary()["failures_by_cause"].items() if n}
    assert counts == {
        "timeout": hangs,
        "crash": crashes,
        "status": exits,
        "output": silent + garbage,
    }
    assert min(silent, garbage) > 0 and "leaves out where it fails" in done.stdout

    kept = sorted((lab.out / "failures").iterdir(), key=lambda path: int(path.name))
    assert [path.name for path in kept] == list(map(str, range(1, 11)))
    for path in kept:
        about = json.loads((path / "failure.json").read_text())
        assert (path / "folder/in.txt").read_text() == "{a} {b}\n".format(**about["parameters"])
        assert ("no convergence" in (path / "stderr").read_text()) == (about["cause"] == "status")
        assert ("status 3" in about["message"]) == (about["cause"] == "status")


@pytest.mark.parametrize(
    ("model", "causes"),
    [
        ({"python": "model.py:wild", "timeout": 0.3}, {"timeout", "crash", "exception"}),
        pytest.param(
            {"python": "model.py:wild_rows", "vectorized": True, "timeout": 0.1},
            {"timeout", "crash", "exception"},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"library": "the model/echo.so:echo", "isolate": True},
            {"crash", "status"},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["python", "vectorised", "library"],
)
def test_an_isolated_crash_costs_one_evaluation(lab, model, causes):
    summary = run(model=model).summary
    assert_nothing_is_left(lab)
    assert (
        run("python", model={"python": "model.py:frail"}).summary["failures"] == summary["failures"]
    )
    assert_same_draws(lab, "python")
    assert {cause for cause, n in summary["failures_by_cause"].items() if n} == causes
    assert "SIGSEGV" in (lab.out / "run.log").read_text()


def test_a_live_function_keeps_its_random_numbers_when_isolated():
    def noisy(x, rng):
        return -(x[0] ** 2) + rng.normal() + np.random.normal()

    options = {"method": "dream-zs", "generations": 30, "seed": 1, "quiet": True}
    apart, here = (
        dream_mpi.sample(noisy, {"a": (-2, 2)}, model={"isolate": isolate}, **options)
        for isolate in (True, False)
    )
    assert np.array_equal(apart.sample_stats["lp"], here.sample_stats["lp"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "number"),
    [
        (0, signal.SIGTERM),
        (0, signal.SIGKILL),
        pytest.param(3, signal.SIGUSR1, marks=pytest.mark.mpi),
    ],
)
def test_a_stop_leaves_nothing_and_changes_nothing(lab, ranks, number):
    """The signal goes to every process, as a scheduler's may; SIGKILL only to the rank."""
    lab.write("the model/in.txt.tpl", "-{a} {b}\n")
    lab.edit("run.toml", "a = { min = -2,", "a = { min = 0,")
    lab.edit("run.toml", '"./echo"', '"./echo", "faulty", "{here}/hang"')
    hang = lab.write("hang", "")
    with lab.start("run.toml", ranks=ranks) as job:

        def named(name):
            found = []
            for pid in job.family():
                with contextlib.suppress(OSError):
                    found += [pid] * Path(f"/proc/{pid}/exe").readlink().match(name)
            return found

        job.wait_until(lambda: len(named("echo")) == 2 * max(ranks - 1, 1))
        for pid in (
            [job.child.pid] if number == signal.SIGKILL else named("echo") + job.family()[:1]
        ):
            os.kill(pid, number)
        assert job.wait().status == (-number if number == signal.SIGKILL else 75)
    hang.unlink()
    if number != signal.SIGKILL:
        assert_nothing_is_left(lab)
    assert run().summary["failures"] == 0
    assert_nothing_is_left(lab)
    run("unbroken")
    assert_same_result(lab.out, lab.folder / "unbroken")


INSPECT = """
env | grep -E '^(OMPI|PMI|PMIX|HYDRA)_' >&2 && exit 1
kill -USR1 $$
test -L grid.big -a ! -L state.txt -a ! -e notes.log -a ! -e new -a "$SITE" = leaf || exit 2
test "$(cat state.txt sub/deep.txt)" = cleanclean || exit 3
printf dirty > state.txt; rm -r sub; mkdir new; touch new/file
echo $1 $3 >> "$4"
echo $1 $2
"""


@pytest.mark.slow
@pytest.mark.mpi
def test_each_evaluation_has_a_clean_folder_a_seed_and_no_launcher(lab):
    for name in ("state.txt", "sub/deep.txt", "grid.big", "notes.log"):
        lab.write(f"the model/{name}", "clean")
    lab.write("the model/inspect.sh", INSPECT)
    model = """[model]
        command = ["sh", "inspect.sh", "{a}", "{b}", "{seed}", "{here}/seeds"]
        folder = "the model"
        link = "*.big"
        exclude = ["*.log"]
        environment = { SITE = "leaf" }
    """
    lab.write("run.toml", RUN.partition("[model]")[0].replace("= 60", "= 12") + model)
    lab.run("parameters.b.step=1", ranks=3)
    assert lab.summary()["failures"] == 0
    on_ranks = sorted((lab.folder / "seeds").read_text().splitlines())
    (lab.folder / "seeds").unlink()
    run("alone", parameters__b__step=1)
    assert sorted((lab.folder / "seeds").read_text().splitlines()) == on_ranks
    assert len({line.split()[1] for line in on_ranks}) == lab.summary()["evaluations"]

    lab.write("the model/sub/deep.txt", "other")
    with pytest.raises(InputError, match=r"sub/deep.txt \(changed\)"):
        run(parameters__b__step=1)


@pytest.mark.slow
def test_a_retry_mends_a_fault_of_the_moment(lab):
    lab.write("flaky.sh", 'if rm "$3$1"; then echo $1 $2; else touch "$3$1"; exit 1; fi')
    model = {"command": ["sh", "flaky.sh", "{a}", "{b}", "{here}/tried"], "retries": 1}
    summary = run(model=model, sampler__generations=10).summary
    assert summary["failures"] == 0 and summary["retries"] == summary["evaluations"] > 0


def test_a_program_that_never_works_ends_the_run_with_its_own_words(lab):
    lab.write("broken.sh", "echo cannot open grid.dat >&2; exit 7")
    with pytest.raises(InputError, match=r"(?s)status 7.*cannot open grid.dat.*failures"):
        run(model={"command": "sh broken.sh {a} {b}"})
    assert_nothing_is_left(lab)


def build_example(project, name):
    folder = project.folder / "build"
    for arguments in (["-S", EXAMPLES / name, "-B", folder], ["--build", folder]):
        subprocess.run(["cmake", *arguments], check=True, timeout=120, capture_output=True)
    return folder


@pytest.mark.hpc
def test_the_c_and_fortran_libraries_give_one_posterior(project):
    folder, results = build_example(project, "shared_library"), []
    for language in ("c", "fortran"):
        library = f"{folder}/libdecay_{language}.so:decay"
        settings = {"model.library": library, "output": project.folder / language}
        results.append(dream_mpi.run(EXAMPLES / "shared_library/run.toml", settings))
    for name, truth in (("amount", 10), ("rate", 0.3)):
        one, other = (result.summary["parameters"][name] for result in results)
        assert abs(one["mean"] - other["mean"]) < 7 * one["mcse_mean"]
        assert abs(one["mean"] - truth) < 4 * one["sd"] and results[0].converged


@pytest.mark.hpc
def test_the_soil_water_example_finds_its_truth(project):
    program = build_example(project, "soil_water") / "soil_water"
    command = f"model.command=[{json.dumps(str(program), ensure_ascii=False)}]"
    project.command(EXAMPLES / "soil_water/run.toml", "--set", "output=out", command, ranks=3)
    summary = project.summary()
    truth = {"theta_s": 0.44, "log10_alpha": -2.25, "log10_ks": -0.9, "bottom_head": -120}
    for name, value in truth.items():
        assert (
            abs(summary["parameters"][name]["mean"] - value) < 4 * summary["parameters"][name]["sd"]
        )
    assert summary["parameters"]["log10_ks"]["sd"] < 0.27 * 0.9 and summary["failures"] == 0


def test_a_redirection_without_a_shell_is_warned_about(project):
    model = "model={command=['sh', '-c', 'echo 0', '{a}', '{v}', '>', 'log.txt']}"
    done = project.command("check", "run.toml", "--set", model)
    assert "gets '>' as an argument" in done.stdout + done.stderr
