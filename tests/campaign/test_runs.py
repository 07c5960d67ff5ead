"""Whole campaigns, through the real command."""

import os
import signal
import socket
import time
from pathlib import Path

import pytest
from campaigns import FIFTY, assert_equals_alone, assert_equals_the_runs_alone, statuses, table
from support import EXAMPLES, snapshot

from dream_mpi.storage.files import read_json

# The variable PAUSE slows it without changing its values.
MODEL = """
import ctypes, os, time

def f(x, fate=""):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    if fate == "hangs" and x[0] > 4:  # one or two of the six starts
        time.sleep(600)
    if fate in ("raises", "hangs") and not os.path.exists("mended"):
        raise ValueError("=no water")
    if fate == "crashes":
        ctypes.string_at(0)
    if fate == "exits":
        os._exit(0)
    return -x @ x
"""
START = 'base = "run.toml"\nset.sampler.generations = 60\n'
SEEDS = f"{START}grid.seed = [1, 2, 3]\n"
SHORT = {"sampler.generations": 60}


@pytest.fixture
def project(project):
    project.write("model.py", MODEL)
    return project


def campaign(project, *flags, **options):
    return project.command("campaign", "campaign.toml", *flags, **options)


def start(project, *flags, **options):
    return project.start("campaign", "campaign.toml", *flags, **options)


def saved(project):
    return list(project.out.glob("runs/*/checkpoint/manifest.json"))


@pytest.mark.slow
def test_failures_stop_no_other_run_and_are_tried_again(project):
    fates = 'grid.model.options.fate = ["crashes", "exits", "raises", 3.5]\n'
    project.write("campaign.toml", START + fates)
    done = campaign(project, status=1)
    assert "3 of 4 runs failed" in done.stderr
    crashes, exits, raises, fine = table(project).values()
    assert "SIGSEGV" in crashes["message"] and "model.py" in crashes["message"]
    assert "ended with status 0" in exits["message"] and "=no water" in raises["message"]
    assert statuses(project) == {"failed": 3, "finished": 1}
    error = project.out / "runs" / raises["name"] / "error.txt"
    assert "ValueError: =no water" in error.read_text()

    before = snapshot(project.out / "runs" / fine["name"])
    project.write("mended", "")
    campaign(project, status=1)
    assert statuses(project) == {"failed": 2, "finished": 2} and not error.exists()
    assert snapshot(project.out / "runs" / fine["name"]) == before
    assert_equals_alone(project, fine["name"], SHORT | {"model.options.fate": 3.5})


@pytest.mark.slow
@pytest.mark.mpi
def test_a_signal_to_one_rank_stops_all_and_teams_finish_the_runs(project):
    project.write("campaign.toml", f'{SEEDS}set.checkpoint.every = "0.1s"')
    with start(project, ranks=2, env={"PAUSE": "0.2"}) as job:
        job.wait_until(lambda: len(saved(project)) == 2)
        os.kill(rank_ids(job)[-1], signal.SIGUSR1)
        assert job.wait(30).status == 75 and "Stopped by SIGUSR1" in job.stdout
    assert statuses(project) == {"stopped": 2, "waiting": 1}
    project.edit("campaign.toml", "base =", "ranks = 3\nbase =")
    assert "1 team of up to 3" in campaign(project, ranks=4).stdout
    for seed in (1, 2, 3):
        assert_equals_alone(project, f"seed={seed}", SHORT | {"seed": seed})
    assert "Resuming from" in (project.out / "runs/seed=2/run.log").read_text()


@pytest.mark.slow
@pytest.mark.mpi
def test_a_frozen_rank_is_named_with_its_node_when_the_job_ends(project):
    project.write("campaign.toml", f"{START}grid.seed = [1]")  # which rank 0 makes by itself
    with start(project, ranks=2, env={"PAUSE": "0.005"}) as job:
        job.wait_until((project.out / "runs/seed=1/run.log").exists)
        os.kill(max(rank_ids(job)), signal.SIGSTOP)
        job.wait(60)
        assert f"through MPI: rank 1 on {socket.gethostname()}." in job.stderr
    assert statuses(project) == {"finished": 1}


def rank_ids(job):
    """Our own processes that MPI's launcher started; their helpers lead sessions of their own."""

    def is_python(pid):
        return Path(f"/proc/{pid}/comm").read_text().startswith("python")

    def parent(pid):
        return int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])

    return [pid for pid in job.family() if is_python(pid) and not is_python(parent(pid))]


@pytest.mark.mpi
def test_a_mistake_in_all_runs_is_said_once_and_nothing_is_written(project):
    project.write("campaign.toml", f"{SEEDS}set.sampler.chain = 4")
    done = campaign(project, ranks=2, status=2)
    assert done.stderr.count("Did you mean 'chains'") == 1 and not project.out.exists()


def test_check_lists_the_runs_and_writes_nothing(project):
    project.write("campaign.toml", f'{START}grid.model.python = ["model.py:f", "model.py:g"]')
    good, bad = campaign(project, "--check", status=2).stdout.split("\n", 1)
    assert "waiting; dream-zs" in good and "has no function 'g'" in bad
    assert not project.out.exists()


def test_check_with_fresh_ignores_the_checkpoints_that_would_be_moved_aside(project):
    project.run("output=out/runs/seed=1", "sampler.generations=60")
    project.write("campaign.toml", f"{SEEDS}set.sampler.chains = 8")
    assert "seed=1: CANNOT START" in campaign(project, "--check", status=2).stdout
    assert "seed=1: waiting" in campaign(project, "--check", "--fresh").stdout


@pytest.mark.slow
@pytest.mark.mpi
def test_fifty_runs_killed_halfway_and_resumed_on_other_ranks_equal_the_runs_alone(project):
    def finished():
        paths = project.out.glob("runs/*/summary.json")
        return [path.parent for path in paths if read_json(path)["status"] == "finished"]

    project.write("campaign.toml", FIFTY)
    with start(project, ranks=3, env={"PAUSE": "0.001"}) as job:
        job.wait_until(lambda: len(saved(project)) - 2 >= len(finished()) >= 25, timeout=200)
    before = {folder: snapshot(folder) for folder in finished()}
    assert 25 <= len(before) < 35
    campaign(project, ranks=5)
    assert all(snapshot(folder) == files for folder, files in before.items())
    assert any("Resuming from" in log.read_text() for log in project.out.glob("runs/*/run.log"))
    assert_equals_the_runs_alone(project)


@pytest.mark.slow
@pytest.mark.mpi
def test_in_a_team_neither_a_crash_nor_a_busy_worker_stops_another_run(project):
    fates = 'grid.model.options.fate = ["hangs", "crashes", "exits", "fine"]\n'
    project.write("campaign.toml", f'ranks = 7\n{START}{fates}set.model.on_error = "abort"')
    done = campaign(project, ranks=8, status=1)
    assert statuses(project) == {"failed": 3, "finished": 1} and "through MPI" not in done.stderr
    assert_equals_alone(project, "model.options.fate=fine", SHORT | {"model.options.fate": "fine"})


@pytest.mark.slow
@pytest.mark.mpi
def test_a_signal_to_rank_0_reaches_teams_that_are_deep_in_the_model(project):
    project.write("campaign.toml", f"ranks = 2\n{SEEDS}")
    with start(project, ranks=5, env={"PAUSE": "600"}) as job:
        job.wait_until(lambda: len(list(project.out.glob("runs/*/run.log"))) == 2)
        ranks = rank_ids(job)
        before = cpu_seconds(ranks)
        time.sleep(3)
        assert cpu_seconds(ranks) - before < 1  # five ranks that spun would use every core
        os.kill(min(ranks), signal.SIGUSR1)
        assert job.wait(9).status == 75 and "through MPI" not in job.stderr
    assert statuses(project) == {"stopped": 2, "waiting": 1}


def cpu_seconds(pids):
    fields = [Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids]
    return sum(int(own[11]) + int(own[12]) for own in fields) / os.sysconf("SC_CLK_TCK")


@pytest.mark.slow
def test_the_wall_time_counts_for_the_whole_campaign(project):
    project.write(
        "campaign.toml", f"{START}grid.seed = {[*range(40)]}\nset.checkpoint.walltime = 15"
    )
    began = time.monotonic()
    done = campaign(project, status=75, env={"PAUSE": "0.003"})
    assert time.monotonic() - began < 15 and "Stopped by checkpoint.walltime" in done.stdout
    assert statuses(project)["finished"] and statuses(project)["waiting"]


@pytest.mark.slow
def test_no_run_outlives_a_killed_campaign(project):
    project.write("campaign.toml", SEEDS)
    with start(project, env={"PAUSE": "600"}) as job:
        job.wait_until((project.out / "runs/seed=1/run.log").exists)
        job.child.kill()
        job.child.wait()
    campaign(project)  # which a living run's lock would make fail
    assert statuses(project) == {"finished": 3}


@pytest.mark.slow
def test_tasks_side_by_side_leave_one_whole_table(project):
    project.write("campaign.toml", f"{SEEDS}set.model.timeout = 60")
    project.edit("campaign.toml", "grid.seed", "grid.model.options.fate")
    project.edit("run.toml", "seed = 1", "")
    with (
        start(project, "--task=0", "--tasks=2") as one,
        start(project, "--task=1", "--tasks=2") as other,
    ):
        assert one.wait().status == other.wait().status == 0
    assert (one.stdout.count("finished in"), other.stdout.count("finished in")) == (2, 1)
    assert statuses(project) == {"finished": 3}
    assert len({row["seed"] for row in table(project).values()}) == 3


@pytest.mark.long
def test_an_edited_campaign_extends_refuses_or_starts_afresh(project):
    project.write("campaign.toml", SEEDS)
    campaign(project)
    project.edit("campaign.toml", "= 60", "= 80")
    project.edit("campaign.toml", "3]", "3, -4]")
    assert "seed=-4 failed: seed: must be at least 0" in campaign(project, status=1).stderr
    assert project.summary("out/runs/seed=3")["generations"] == 80

    project.edit("run.toml", "chains = 6", "chains = 8")
    before = snapshot(project.out / "runs/seed=1")
    assert "sampler.chains" in campaign(project, status=2).stderr
    assert snapshot(project.out / "runs/seed=1").items() > before.items()
    project.edit("campaign.toml", ", -4]", "]")
    campaign(project, "--fresh")
    assert project.summary("out/previous/1/seed=1")["chains"] == 6
    assert project.summary("out/runs/seed=1")["chains"] == 8


@pytest.mark.long
@pytest.mark.mpi
def test_the_example_prefers_the_line_that_made_its_data(project):
    for name in ("campaign", "straight_line"):
        for path in (EXAMPLES / name).glob("*.*"):
            project.write(f"{name}/{path.name}", path.read_text())
    project.command("campaign", "campaign/campaign.toml", ranks=2)
    project.out = project.folder / "campaign/out"
    whole = [row for row in table(project).values() if row["data.rows"] == "[1, 20]"]
    line, again, parabola, _ = (float(row["log_z"]) for row in whole)
    assert abs(line - again) < 0.5 and line > parabola + 1


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [2, 7])
def test_a_program_beside_the_campaign_file_serves_alone_and_in_teams(project, ranks):
    program = project.write("study/square.sh", 'awk "BEGIN { print -($1) * ($1) }" > value.txt\n')
    project.write(
        "study/campaign.toml",
        """
        base = "../run.toml"
        set.sampler.generations = 20
        grid.seed = [1, 2]
        output = "../out"
        [[grid.model]]
        command = ["sh", "square.sh", "{a}", "{v[0]}", "{v[1]}"]
        output.file = "value.txt"
        """,
    )
    project.command("campaign", "study/campaign.toml", ranks=ranks)
    command = ["sh", str(program), "{a}", "{v[0]}", "{v[1]}"]
    model = {"command": command, "output": {"file": "value.txt"}}
    for seed, name in enumerate(table(project), start=1):
        assert_equals_alone(
            project, name, {"sampler.generations": 20, "seed": seed, "model": model}
        )
