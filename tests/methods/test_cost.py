"""A run that leaves most of its ranks idle is led to better settings, with both times."""

import re

import pytest
from support import SLOW_MODEL

from dream_mpi.cli import main
from dream_mpi.driver.planning import plan_against_output
from dream_mpi.driver.request import RunRequest
from dream_mpi.methods.cost import compare_times

EMULATOR = "--set sampler.method=emulator sampler.batch=255"


def submit(project, capsys, ranks, *settings):
    words = ["submit", str(project.run_file), "--dry-run", "--launcher=mpirun", "-n", str(ranks)]
    assert main([*words, *(f"--set={setting}" for setting in settings)]) == 0
    return capsys.readouterr().err


def test_submit_gives_both_times_as_multiples_of_a_model_run(project, capsys):
    warning = submit(project, capsys, 256, "sampler.generations=5000")
    slow, quick = re.findall(r"about ([\d,]+) times as long", warning)
    assert EMULATOR in warning and int(quick) < 15 and int(slow.replace(",", "")) > 500
    assert "emulator" not in submit(project, capsys, 10)
    assert "Warning: these" not in submit(project, capsys, 256, *EMULATOR.split()[1:])
    assert "sampler.batch=1999" in submit(project, capsys, 2000, *EMULATOR.split()[1:])


@pytest.mark.parametrize(
    "setting", ["model.stochastic=true", "parameters.p={size=3,prior='permutation'}"]
)
def test_no_method_is_recommended_that_would_refuse_the_problem(project, capsys, setting):
    warning = submit(project, capsys, 2000, setting, "sampler.generations=5000")
    assert "With --set sampler.method=smc" in warning


def test_the_emulator_is_not_recommended_for_a_quick_model(project):
    plan, _ = plan_against_output(
        RunRequest(project.run_file, [(("sampler", "generations"), 9000)])
    )
    assert "emulator" not in compare_times(plan, 256, 0.005)
    assert re.search(
        rf"about \dd\d\dh. With {EMULATOR}, .* about 1h", compare_times(plan, 256, 600)
    )


def test_check_says_that_most_ranks_would_be_idle(project, capsys):
    project.write("model.py", SLOW_MODEL)
    assert (
        main(
            [
                "check",
                str(project.run_file),
                "--ranks=30",
            ]
        )
        == 0
    )
    assert "Warning: these settings can fully use 7 ranks" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.mpi
def test_a_run_says_so_at_once_and_again_when_it_has_timed_the_model(project):
    project.write("model.py", SLOW_MODEL.replace("0.001", "0.5"))
    settings = "sampler.chains=1", "sampler.generations=50000"
    with project.start("run.toml", "--set", *settings, ranks=5) as job:
        job.wait_until(lambda: "per model run" in job.stdout)
    assert "times as long as one model run. With --set sampler.method=emulator" in job.stderr
    assert re.search(r"At 5\d\d ms per model run, this run takes about 2h.*emulator", job.stdout)
