"""A model that is itself parallel runs on teams of ranks, under a real mpirun."""

import os
import shutil
import signal
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st
from local_slurm import wait_for
from support import Process, assert_same_result
from teams import ALONE, FEW_RUNS, FUNCTION, MPICC, is_alive, well_field

import dream_mpi
from dream_mpi.models.teams.placement import Location, assign_teams

pytestmark = pytest.mark.mpi
slow = pytest.mark.slow
TEAMS = "model.ranks=2", "sampler.generations=20"
LIBRARY = """
#include <mpi.h>
#include <stdint.h>
int f(int64_t nx, const double *x, int64_t nu, const double *u, int64_t ny, double *y, int64_t seed,
      int64_t team)
{
    double own = 0;
    for (int64_t j = 0; j < nx; j++)
        own += (x[j] - 1) * (x[j] - 1);
    own *= -0.25;
    return MPI_Allreduce(&own, y, 1, MPI_DOUBLE, MPI_SUM, COMMUNICATOR);
}
"""


@given(st.lists(st.integers(1, 9), min_size=1, max_size=5), st.integers(1, 12), st.randoms())
def test_teams_are_on_one_node_where_they_fit(sizes, size, random):
    hosts = [f"node{n}" for n, count in enumerate(sizes) for _ in range(count)]
    random.shuffle(hosts)
    workers = {
        rank: Location(host, "first", frozenset([rank])) for rank, host in enumerate(hosts, 1)
    }
    teams = assign_teams(workers, size)
    members = [min(place.cores) for team in teams.values() for place in team.places]
    assert len(members) == len(set(members)) == len(workers) // size * size
    assert sum(len(team.hosts) == 1 for team in teams.values()) == sum(n // size for n in sizes)
    assert all(team.places[0].cores == {leader} for leader, team in teams.items())
    assert len(sizes) == 1 or all(p.node == p.host for team in teams.values() for p in team.places)


def alone(project, model=ALONE):
    project.write("alone.py", model)
    keys = {"model": {"python": f"{project.folder}/alone.py:f"}, "sampler.generations": 20}
    return dream_mpi.run(project.run_file, keys | {"output": project.folder / "alone"}, quiet=True)


def assert_same_draws(project, expected):
    found = dream_mpi.load(project.out).posterior
    assert found.keys() == expected.posterior.keys()
    assert all((found[name] == own).all() for name, own in expected.posterior.items())


def build(project, communicator):
    project.write("model.c", LIBRARY)
    flags = ["-shared", "-fPIC", f"-DCOMMUNICATOR={communicator}", "model.c", "-o", "model.so"]
    subprocess.run([MPICC, *flags], cwd=project.folder, check=True, timeout=60)
    project.edit("run.toml", 'python = "model.py:f"', 'library = "model.so:f"')


@pytest.mark.openmpi
@pytest.mark.parametrize("ranks", [6, pytest.param(3, marks=slow), pytest.param(0, marks=slow)])
def test_a_function_gives_the_same_draws_on_any_number_of_teams(project, ranks):
    project.write("model.py", FUNCTION)
    done = project.run(*TEAMS, ranks=ranks)
    assert (
        ("2 teams of 2" in done.stdout)
        == ("leave 1 of the 6 ranks over" in done.stderr)
        == (ranks == 6)
    )
    assert_same_draws(project, alone(project))


@pytest.mark.openmpi
def test_what_a_team_prints_is_shown_but_not_the_launchers_banner_at_its_end(project):
    project.write("model.py", "def f(x, comm):\n    print('hello from', comm.rank)\n    return 0.0")
    done = project.command("check", "run.toml", "--set", "model.ranks=2")
    assert "hello from 0" in done.stdout
    assert "BAD TERMINATION" not in done.stdout + done.stderr


@slow
def test_a_team_times_out_while_nobody_reads_what_it_prints(project):
    project.write("model.py", "def f(x, comm):\n    while True:\n        print('x' * 1000)")
    flags = ["--quiet", "--set", "model.ranks=2", "model.timeout=1s", "model.on_error=abort"]
    command = [sys.executable, "-m", "dream_mpi", "run.toml", *flags]
    with subprocess.Popen(command, cwd=project.folder, stdout=subprocess.PIPE) as run:
        try:
            wait_for(lambda: (project.out / "failures/abort").exists(), lambda: "no time-out", 60)
        finally:
            run.kill()


@slow
@pytest.mark.openmpi
def test_a_library_gets_the_handle_of_its_team(project):
    expected = alone(project, "def f(x): return -0.5 * sum((a - 1) * (a - 1) for a in x.tolist())")
    build(project, "MPI_Comm_f2c((MPI_Fint)team)")
    project.run(*TEAMS, ranks=5)
    assert_same_draws(project, expected)


@slow
@pytest.mark.openmpi
@pytest.mark.parametrize(
    ("trouble", "cause", "words"),
    [
        ("raise KeyError('mesh')", "exception", "in process 1 of the team:\nTraceback"),
        ("os.kill(os.getpid(), signal.SIGSEGV)", "crash", "Segmentation fault"),
        ("time.sleep(600)", "timeout", "took over"),
    ],
)
def test_trouble_in_one_process_costs_one_evaluation(project, trouble, cause, words):
    project.write("model.py", FUNCTION)
    keys = *TEAMS, f'model.options.trouble="{trouble}"', "model.timeout=6s"
    project.run(*keys, "output=once", ranks=3)  # a second team might overtake the first
    assert (
        project.summary("once")["failures"]
        == project.summary("once")["failures_by_cause"][cause]
        == 1
    )
    assert words in (project.folder / "once/run.log").read_text()
    assert not is_alive((project.folder / "trouble").read_text())
    (project.folder / "trouble").unlink()
    project.run(*keys, "model.retries=1", ranks=5)
    assert_same_draws(project, alone(project))


@slow
def test_a_team_outlasts_errors_that_all_its_processes_raise(project):
    model = "import os\ndef f(x, rng):\n    assert x[0] < 2\n    return -x @ x + rng.normal(){}"
    expected = alone(project, model.format(""))
    project.write("model.py", model.format(", {'process': os.getpid()}"))
    project.run(*TEAMS, ranks=3)
    result = dream_mpi.load(project.out)
    assert result.summary["failures"] == expected.summary["failures"] > 0
    assert (result.posterior["a"] == expected.posterior["a"]).all()
    assert result.summary["parameters"]["process"]["sd"] == 0


@slow
def test_a_stop_ends_the_teams_and_the_run_resumes_on_others(project):
    project.write("model.py", FUNCTION)
    keys = *TEAMS, 'model.options.trouble="time.sleep(600)"'
    with project.start("run.toml", "--set", *keys, ranks=5) as run:
        run.wait_until((project.folder / "trouble").exists)
        family = run.family()
        run.child.send_signal(signal.SIGUSR1)
        assert run.wait().status == 75, run.stderr
    assert not any(map(is_alive, family)) and not project.summary()["failures"]
    project.run(*keys, ranks=3)
    assert_same_draws(project, alone(project))


@slow
def test_a_team_shares_one_copy_of_the_folder_and_has_its_own_world(project):
    project.write("files/input.txt", "0")
    project.write(
        "model.py",
        """
        from pathlib import Path
        from mpi4py.MPI import COMM_WORLD as world
        assert world.size == 2
        def f(x):
            assert Path("input.txt").read_text() == "0"
            world.Barrier()
            if world.rank == 1:
                Path("input.txt").write_text(repr(-0.5 * float(((x - 1) ** 2).sum())))
            world.Barrier()
            return float(Path("input.txt").read_text()), {"processes": 2}
        """,
    )
    project.run(*TEAMS, "model.folder=files", ranks=5)
    assert_same_draws(project, alone(project))


@slow
@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
def test_each_process_of_a_live_function_runs_on_the_cores_of_its_rank(project):
    script = """
        import os, sys
        import dream_mpi
        cores = list(map(int, sys.argv[1:]))
        os.sched_setaffinity(0, [cores[int(os.environ["PMI_RANK"]) % 2]])
        def f(x, comm):
            mine = sum(1 + cores.index(core) for core in os.sched_getaffinity(0))
            return -x @ x, {"cores": comm.allgather(mine)}
        settings = dict(method="dream-zs", generations=4, output="out")
        dream_mpi.sample(f, {"a": (0, 1)}, model={"ranks": 2}, **settings)
    """
    cores = map(str, sorted(os.sched_getaffinity(0)))  # a launcher may bind each rank to one
    command = [sys.executable, project.write("script.py", script), *cores]
    done = Process(command, project.folder, 3).wait()
    assert done.status == 0, done.stderr
    assert (dream_mpi.load(project.out).posterior["cores"] == [2, 1]).all()


@slow
@pytest.mark.openmpi
def test_the_example_survives_a_crash_and_is_the_same_on_any_number_of_teams(project):
    well_field(project)
    project.run(FEW_RUNS, ranks=7)
    assert (project.summary()["retries"], project.summary()["failures"]) == (1, 0)
    shutil.rmtree(project.folder / "crashed")
    project.run(FEW_RUNS, "output=one", "sampler.lookahead=false", ranks=3)
    assert_same_result(project.out, project.folder / "one")


@pytest.mark.long
def test_the_example_recovers_its_truth(project):
    well_field(project)
    assert "Converged: " in project.start("run.toml", ranks=5).wait(280).stdout
    for found, truth in zip(
        project.summary()["parameters"].values(), (500, 1e-3, 5e5), strict=True
    ):
        assert abs(found["mean"] - truth) < 4 * found["sd"] < 0.2 * truth


@slow
@pytest.mark.parametrize("is_program", [False, True])
def test_a_launcher_that_fails_is_named_and_fails_no_point(project, is_program):
    project.write("model.py", FUNCTION)
    if is_program:
        well_field(project)
    launcher = "model.launcher=['sh', '-c', 'echo no steps for {ranks} >&2; exit 1']"
    done = project.run("model.ranks=2", launcher, ranks=3, status=1 if is_program else 2)
    assert "did not start the team" in done.stderr and "\n  no steps for 2" in done.stderr
    assert "Traceback" not in done.stderr and not (project.out / "failures").exists()


def test_too_few_ranks_are_refused(project):
    done = project.run("model.ranks=3", ranks=3, status=2)
    assert "at least 4 ranks. It has only 3" in done.stderr


@slow
@pytest.mark.openmpi
@pytest.mark.parametrize("where", ["function", "import", "library"])
def test_a_wait_on_the_world_gets_a_message(project, where):
    wait = (
        "from mpi4py.MPI import COMM_WORLD as world\ndef f(x):\n    return world.allreduce(x[0])\n"
    )
    project.write("model.py", wait + "world.Barrier()" * (where == "import"))
    if where == "library":
        build(project, "MPI_COMM_WORLD")
    assert "Set model.ranks" in project.run(ranks=3, status=2).stderr


@slow
def test_a_long_computation_is_no_wait(project):
    project.write(
        "model.py",
        """
        import time
        from mpi4py import MPI
        def f(x):
            while time.process_time() < 11:
                sum(range(100_000))
            return MPI.COMM_SELF.allreduce(-x @ x)
        """,
    )
    project.run("sampler.generations=4", ranks=2)
