"""Real jobs on a real SLURM."""

import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import pytest
import teams
from campaigns import FIFTY, assert_equals_the_runs_alone, statuses
from local_slurm import cluster, wait_for
from support import MPIRUN, ROOT, Process, assert_same_result, serial_python

import dream_mpi
from dream_mpi.storage.files import read_json

# In one process: two clusters on a machine would give out the same job ids.
pytestmark = [pytest.mark.hpc, pytest.mark.xdist_group("slurm")]

# Crawls until SLURM has restarted the job often enough.
MODEL = """
import os, time

CRAWL = int(os.environ.get("SLURM_RESTART_COUNT", 0)) < int(os.environ.get("RESTARTS", 0))

def f(x):
    time.sleep(0.5 * CRAWL)
    return -x @ x
"""


@pytest.fixture(scope="module")
def slurm():
    with cluster() as running:
        yield running


class Job:
    def __init__(self, project, slurm, restarts, *flags, environment=(), model=MODEL):
        project.write("model.py", model)
        self.project, self.slurm = project, slurm
        environment = slurm.env | {"RESTARTS": str(restarts)} | dict(environment)
        flags = ("-n", "3", "--set", "checkpoint.every=1s", *flags)
        said = project.command("submit", "run.toml", *flags, env=environment).stdout
        self.number, log = re.search(r"job (\d+) .* log is (\S+)\.\n", said).groups()
        self._log = project.folder / log

    @property
    def log(self):
        return self._log.read_text() if self._log.exists() else ""

    def wait_for(self, condition):
        wait_for(condition, lambda: f"{self.slurm.job(self.number)}\n{self.log}")

    def wait_for_progress(self, start):
        """Until the given start of the job has made a checkpoint."""

        def saved():
            return read_json(self.project.out / "checkpoint/manifest.json")

        self.wait_for(lambda: self.log.count(" ranks.\n") == start)
        before = saved()
        self.wait_for(lambda: saved() != before)

    def wait_for_state(self, state):
        self.wait_for(lambda: self.slurm.job(self.number)["JobState"] == state)
        return self.slurm.job(self.number)

    def assert_equals_an_unbroken_run(self):
        unbroken = self.project.folder / "unbroken"
        dream_mpi.run(self.project.run_file, {"output": unbroken})
        assert_same_result(self.project.out, unbroken)


def test_signal_requeue_kill_requeue_finish_on_three_nodes(project, slurm):
    job = Job(project, slurm, 2, "--time", "10m", "--nodes", "3")
    job.wait_for_progress(start=1)
    slurm("scancel", "--batch", "--signal=USR1", job.number)  # as --signal=B:USR1 does
    job.wait_for_progress(start=2)
    assert "Stopped by SIGUSR1" in job.log and "Requeueing after status 75" in job.log
    step = slurm("squeue", "--steps", "--noheader", f"--jobs={job.number}", "--format=%i")
    slurm("scancel", "--signal=KILL", re.search(r"\d+\.\d+", step)[0])
    ended = job.wait_for_state("COMPLETED")
    assert (ended["Restarts"], ended["NodeList"]) == ("2", "node[1-3]")
    job.assert_equals_an_unbroken_run()


def test_a_job_stops_before_its_time_limit_by_itself(project, slurm):
    job = Job(project, slurm, 1, "--time", "1m", "--launcher", "mpirun")
    assert job.wait_for_state("COMPLETED")["Restarts"] == "1"
    assert "Stopped by the end of the SLURM allocation" in job.log and "TIME LIMIT" not in job.log
    job.assert_equals_an_unbroken_run()


def test_a_job_follows_a_longer_time_limit_and_submit_outranks_the_environment(project, slurm):
    flags = "--time", "1m", "--partition", "main", "--sbatch=--cpus-per-task=2"
    site = {"SBATCH_PARTITION": "other", "SBATCH_TIMELIMIT": "9"}
    job = Job(project, slurm, 1, *flags, environment=site)
    job.wait_for_progress(start=1)
    assert (slurm.job(job.number)["Partition"], slurm.job(job.number)["TimeLimit"]) == (
        "main",
        "00:01:00",
    )
    assert " CPUs=6 " in slurm("scontrol", "show", "step", f"{job.number}.0")
    slurm("scontrol", "update", f"JobId={job.number}", "TimeLimit=10")
    job.wait_for(lambda: slurm.job(job.number)["RunTime"] > "00:00:58" or "Stopped" in job.log)
    assert "Stopped" not in job.log
    slurm("scancel", job.number)
    job.wait_for_state("CANCELLED")


def test_a_run_that_is_typed_into_an_interactive_step_runs_alone(project, slurm):
    lines = [
        f"'{sys.executable}' -m dream_mpi run.toml",
        f"'{MPIRUN}' -n 2 '{sys.executable}' -m dream_mpi run.toml --set output=two",
    ]
    terminal, theirs = pty.openpty()
    with subprocess.Popen(
        ["srun", "--nodes=1", "--ntasks=3", "--pty", "bash", "--norc"],
        **dict.fromkeys(("stdin", "stdout", "stderr"), theirs),
        cwd=project.folder,
        env=os.environ | slurm.env,
    ) as shell:
        try:
            os.write(terminal, f"({'; '.join(lines)}) < /dev/null > said 2>&1; exit\n".encode())
            shell.wait(120)
        finally:
            shell.terminate()
            os.close(terminal)
            os.close(theirs)
    said = (project.folder / "said").read_text()
    assert ", 1 rank." in said and ", 2 ranks." in said
    assert_same_result(project.out, project.folder / "two")


def test_a_frozen_rank_does_not_fail_the_job(project, slurm):
    freeze = 'os.environ.get("SLURM_PROCID") == "2" and os.kill(os.getpid(), 19)'
    model = MODEL.replace("time.sleep(0.5 * CRAWL)", freeze)
    job = Job(project, slurm, 0, "--nodes", "3", model=model)
    assert job.wait_for_state("COMPLETED")["Restarts"] == "0"
    assert "rank 2 on node3 " in job.log and not list(project.folder.glob(".dream-mpi-*"))
    job.assert_equals_an_unbroken_run()


def test_a_cancelled_job_stays_cancelled(project, slurm):
    job = Job(project, slurm, 1)
    job.wait_for_progress(start=1)
    slurm("scancel", job.number)
    assert job.wait_for_state("CANCELLED")["Restarts"] == "0"
    assert "Not requeueing" in job.log


def test_bad_input_is_not_requeued(project, slurm):
    project.write("wrong.py", "def f(x): return x")  # found only once the model runs
    job = Job(project, slurm, 0, "--set", "model.python=wrong.py:f")
    assert job.wait_for_state("FAILED")["ExitCode"] == "2:0"
    assert job.log.count("returned shape") == 1 and "Not requeueing" in job.log


def test_srun_without_the_right_mpi_is_refused(project, slurm):
    command = ["srun", "--mpi=none", "-n", "3", serial_python(), "-m", "dream_mpi", "run.toml"]
    done = Process(command, project.folder, env=slurm.env).wait()
    assert done.status == 2 and done.stderr.count("srun, started 3 ranks") == 1
    assert not project.out.exists()


def test_a_campaign_runs_as_an_array_whose_tasks_requeue_alone(project, slurm):
    only_one = 'CRAWL = os.getenv("SLURM_ARRAY_TASK_ID") == "2" and '
    project.write("model.py", MODEL.replace("CRAWL = ", only_one))
    project.write("fifty.toml", FIFTY)
    script = project.write("array.sh", (ROOT / "jobscripts/array.sh").read_text())
    project.edit("array.sh", "launcher=(srun)", "launcher=(mpirun -n 2)")
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    command = ["sbatch", "--parsable", "--array=1-3", "--ntasks=2", script, "fifty.toml"]
    environment = slurm.env | {"RESTARTS": "1", "PATH": path}
    number = Process(command, project.folder, env=environment).wait().stdout.strip()

    def logs():
        return "\n".join(log.read_text() for log in sorted(project.folder.glob("campaign-*.log")))

    def tasks(key):
        return [slurm.job(f"{number}_{task}").get(key) for task in (1, 2, 3)]

    wait_for(lambda: tasks("JobState") == ["COMPLETED", "RUNNING", "COMPLETED"], logs)
    assert statuses(project) == {"finished": 33, "running": 2, "waiting": 15}
    slurm("scancel", "--batch", "--signal=USR1", f"{number}_2")
    wait_for(lambda: tasks("JobState") == ["COMPLETED"] * 3, logs)
    assert tasks("Restarts") == ["0", "1", "0"] and logs().count("task 1 of 3 takes 17") == 2
    assert "Stopped by SIGUSR1" in logs()
    assert_equals_the_runs_alone(project)


def test_the_array_script_requeues_a_killed_task_but_not_a_failed_run(project, slurm):
    project.write("model.py", MODEL)
    project.write("campaign.toml", 'base = "run.toml"\ngrid.sampler.chains = [6, 0, 8]')
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    script = project.write("array.sh", (ROOT / "jobscripts/array.sh").read_text())
    project.edit("array.sh", "launcher=(srun)", "launcher=(srun --mpi=pmix)")
    command = ["sbatch", "--parsable", "--array=0-1", "--ntasks=2", script]
    environment = slurm.env | {"RESTARTS": "1", "PATH": path}
    number = Process(command, project.folder, env=environment).wait().stdout.strip()

    def tasks(key):
        return [slurm.job(f"{number}_{task}").get(key) for task in (0, 1)]

    wait_for((project.out / "runs/sampler.chains=6/run.log").exists, lambda: tasks("JobState"))
    slurm("scancel", "--signal=KILL", f"{number}_0.0")
    wait_for(lambda: tasks("JobState") == ["COMPLETED", "FAILED"], lambda: tasks("JobState"))
    assert tasks("Restarts") == ["1", "0"] and statuses(project) == {"finished": 2, "failed": 1}


def run_on_teams(project, slurm, ranks, *flags):
    said = project.command("submit", "run.toml", "-n", str(ranks), *flags, env=slurm.env).stdout
    number, log = re.search(r"job (\d+) .* log is (\S+)\.\n", said).groups()
    log = project.folder / log
    states = ("COMPLETED", "FAILED")
    wait_for(lambda: slurm.job(number)["JobState"] in states, log.read_text)
    assert slurm.job(number)["JobState"] == "COMPLETED", log.read_text()
    return log.read_text()


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--nodes", "3", "--sbatch=--distribution=cyclic"], "2 teams of 2, 1 of them on more"),
        (["--nodes", "1", "--launcher", "mpirun"], "2 teams of 2."),
    ],
    ids=["srun", "mpirun"],
)
def test_a_program_runs_on_teams_and_survives_a_crash(project, slurm, flags, said):
    teams.well_field(project)
    project.edit("crash.sh", 'exec "$@"', 'echo "$SLURM_STEP_ID" >> "$CRASHED.steps"; exec "$@"')
    keys = teams.FEW_RUNS, "sampler.lookahead=false"
    assert said in run_on_teams(project, slurm, 5, *flags, "--set", *keys)
    assert (project.summary()["retries"], project.summary()["failures"]) == (1, 0)
    steps = set((project.folder / "crashed.steps").read_text().split())
    assert len(steps) >= project.summary()["evaluations"]
    (project.folder / "crashed").rmdir()
    project.run(*keys, "output=alone")
    assert_same_result(project.out, project.folder / "alone")


@pytest.mark.parametrize("trouble", ["raise KeyError", "time.sleep(600)"])
def test_a_function_runs_on_teams_and_leaves_no_step_behind(project, slurm, trouble):
    project.write("model.py", teams.FUNCTION)
    keys = "model.ranks=2", "model.retries=1", "model.timeout=8s", "sampler.generations=20"
    keys += (f'model.options.trouble="{trouble}"',)
    log = run_on_teams(project, slurm, 5, "--set", *keys)
    is_overtaken = "sleep" in trouble and "has not answered" in log  # before its time-out
    assert not teams.is_alive((project.folder / "trouble").read_text())
    assert project.summary()["retries"] == 1 or is_overtaken
    assert project.summary()["failures"] == 0
    if project.summary()["retries"]:  # then the run to compare with needs one too
        (project.folder / "trouble").unlink()
    project.run(*keys, "output=alone")
    assert_same_result(project.out, project.folder / "alone")
