"""Every way of stopping saves and exits, and a live run can be read."""

import json
import os
import signal
import time

import pytest
from support import assert_same_result

import dream_mpi
from dream_mpi.cli import main
from dream_mpi.driver import deadline
from dream_mpi.engine.stop import Stop
from dream_mpi.storage.lock import holder

# After a while, each process sinks into an evaluation that would take an hour.
SINKING = """
import ctypes, glob, os, subprocess, time

calls = []

def sink(how):
    if how == "python":
        time.sleep(3600)
    elif how == "compiled":  # waits on a locked mutex, which no signal ends
        mutex = ctypes.create_string_buffer(64)
        for _ in range(2):
            ctypes.CDLL(None).pthread_mutex_lock(mutex)
    else:
        try:
            subprocess.run(["sleep", "3600"], check=True)
        except BaseException:
            pass  # and then returns a value that must not be believed

def f(x):
    calls.append(x)
    if "SINK" in os.environ and (len(calls) > 40 or glob.glob("sunk-*")):
        with open(f"sunk-{os.getpid()}", "w") as file:
            print(x.tolist(), file=file)
        sink(os.environ["SINK"])
        return 0.0
    return -x @ x
"""
BOTH_MPIS = [pytest.mark.mpi, pytest.mark.openmpi]


def sunk(project):
    return [path for path in project.folder.glob("sunk-*") if path.read_text()]


def assert_resumes_exactly(project):
    assert project.summary()["status"] == "stopped" and project.summary()["evaluations"] > 0
    dream_mpi.run(project.run_file)
    dream_mpi.run(project.run_file, {"output": project.folder / "unbroken"})
    assert_same_result(project.out, project.folder / "unbroken")


@pytest.mark.parametrize(
    ("ranks", "number", "how", "to"),
    [
        pytest.param(0, signal.SIGUSR1, "python", "launcher", marks=pytest.mark.slow),
        pytest.param(0, signal.SIGTERM, "compiled", "launcher", marks=pytest.mark.slow),
        pytest.param(0, signal.SIGINT, "careless", "all", marks=pytest.mark.slow),
        pytest.param(3, signal.SIGUSR1, "python", "launcher", marks=BOTH_MPIS),
        pytest.param(
            3, signal.SIGUSR1, "compiled", "launcher", marks=[*BOTH_MPIS, pytest.mark.slow]
        ),
        pytest.param(3, signal.SIGTERM, "careless", "ranks", marks=[*BOTH_MPIS, pytest.mark.slow]),
        pytest.param(
            3, signal.SIGINT, "python", "one worker", marks=[*BOTH_MPIS, pytest.mark.slow]
        ),
    ],
)
def test_a_signal_stops_a_run_that_is_deep_in_the_model(project, ranks, number, how, to):
    project.write("model.py", SINKING)
    with project.start("run.toml", ranks=ranks, env={"SINK": how}) as job:
        job.wait_until(lambda: len(sunk(project)) == max(ranks - 1, 1))
        workers = [int(path.name.removeprefix("sunk-")) for path in sunk(project)]
        first = json.loads((project.out / ".lock").read_text())["pid"]
        targets = {
            "launcher": [job.child.pid],
            "all": job.family(),
            "ranks": [first, *workers],
            "one worker": workers[:1],
        }
        for pid in targets[to]:
            os.kill(pid, number)
        assert job.wait().status == 75, job.stderr
    assert job.stdout.count("Stopped by") == 1 and "Traceback" not in job.stderr
    assert_resumes_exactly(project)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [0, pytest.param(3, marks=pytest.mark.mpi)])
def test_walltime(project, ranks):
    project.write("model.py", SINKING)
    done = project.run("checkpoint.walltime=18s", ranks=ranks, env={"SINK": "python"}, status=75)
    assert "Stopped by checkpoint.walltime" in done.stdout and "inside" not in done.stderr
    assert_resumes_exactly(project)


def test_the_end_of_the_allocation_is_found_without_being_told(project, monkeypatch, capsys):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + 3))
    assert main([str(project.run_file), "--set", "sampler.generations=100000000"]) == 75
    assert "Stopped by the end of the SLURM allocation" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("listing", "seconds"),
    [("7 5:09", 309), ("8 1:00\n7 1-02:03:04", 93784), ("7 UNLIMITED", None), ("", None)],
)
def test_older_slurm_is_asked_for_the_time_left(project, monkeypatch, listing, seconds):
    project.write("bin/squeue", f"#!/bin/sh\necho '{listing}'").chmod(0o755)
    monkeypatch.setenv("PATH", str(project.folder / "bin"))
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    assert deadline.slurm_seconds_left() == seconds


@pytest.mark.parametrize(("later", "is_stopped"), [("1:00:00", False), ("0:00", True)])
def test_a_changed_time_limit_reaches_every_rank(project, monkeypatch, later, is_stopped):
    project.write("bin/squeue", f"#!/bin/sh\necho 7 {later}").chmod(0o755)
    monkeypatch.setenv("PATH", str(project.folder / "bin"))
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_JOB_END_TIME", "1")
    assert deadline.slurm_seconds_left() == (0 if is_stopped else 3600)
    monkeypatch.setattr("dream_mpi.engine.stop.SHORTEST_CHECK_SECONDS", 0.01)
    monkeypatch.setattr("dream_mpi.engine.stop.LONGEST_CHECK_SECONDS", 0.1)
    asking = deadline.Allocation(
        time.time() + (600 if is_stopped else 1.5), project.folder / "note"
    )
    stops = {Stop(): asking, Stop(): asking.for_others()}
    for stop, allocation in stops.items():
        stop.set_deadlines([allocation.deadline(time.monotonic())])
    time.sleep(1.6)
    for stop in stops:
        stop.set_deadlines(())
        assert bool(stop.reason) == is_stopped
    asking.close()
    assert not asking.file.exists()


def test_a_requeued_job_does_not_start_afresh(project, monkeypatch):
    assert main([str(project.run_file), "--fresh"]) == 0
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert main([str(project.run_file), "--fresh"]) == 0
    assert not (project.folder / "out.1").exists()


def test_a_large_run_stops_with_quick_estimates_that_summary_completes(project, monkeypatch):
    project.write(
        "model.py",
        """
        import signal
        calls = []

        def f(x):
            calls.append(x)
            if len(calls) == 1200:
                signal.raise_signal(signal.SIGUSR1)
            return -x @ x
        """,
    )
    monkeypatch.setattr("dream_mpi.driver.finish.QUICK_VALUES", 10)
    quick = dream_mpi.run(project.run_file).summary["parameters"]["a"]
    full = dream_mpi.load(project.out).summary["parameters"]["a"]
    assert quick["ess_bulk"] is None and full["ess_bulk"] > 0
    assert [quick["mean"], quick["sd"]] == pytest.approx([full["mean"], full["sd"]])


@pytest.mark.parametrize(
    "ranks", [pytest.param(0, marks=pytest.mark.slow), pytest.param(2, marks=BOTH_MPIS)]
)
def test_status_names_a_stuck_rank_and_its_parameters(project, capsys, ranks):
    def status():
        assert main(["status", str(project.out)]) == 0
        return capsys.readouterr().out

    project.write("model.py", SINKING)
    settings = ("--set", "checkpoint.every=0s")
    with project.start("run.toml", *settings, ranks=ranks, env={"SINK": "python"}) as job:
        job.wait_until(lambda: sunk(project))
        a, v0, v1 = json.loads(sunk(project)[0].read_text())
        job.wait_until(lambda: f"  a={a!r}, v[0]={v0!r}, v[1]={v1!r}\n" in status())
        report = status()
        assert report.startswith("Running") and f"on rank {max(ranks - 1, 0)}" in report
        assert all(word in report for word in ("failures: none", "coordination", "Last checkpoint"))
    while holder(project.out / ".lock"):  # the kill takes a moment
        time.sleep(0.05)
    assert status().startswith("Ended without a clean stop")
    dream_mpi.run(project.run_file)
    capsys.readouterr()
    assert status().startswith("Finished")


@pytest.mark.slow
def test_reading_a_live_run_does_not_disturb_it(project, capsys):
    project.write("model.py", "import time\ndef f(x):\n    time.sleep(0.001)\n    return -x @ x")
    seen = set()
    with project.start("run.toml", "--set", "checkpoint.every=0.05s") as job:
        job.wait_until((project.out / "checkpoint/manifest.json").exists)
        while job.child.poll() is None:
            assert main(["status", str(project.out), "--json"]) == 0
            assert json.loads(capsys.readouterr().out)["saved"] is not None
            assert main(["summary", str(project.out), "--json"]) == 0
            seen.add(json.loads(capsys.readouterr().out)["generations"])
        assert job.wait().status == 0
    assert len(seen) > 1
    dream_mpi.run(project.run_file, {"output": project.folder / "unread"})
    assert_same_result(project.out, project.folder / "unread")
