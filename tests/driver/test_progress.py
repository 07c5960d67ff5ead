"""Progress as a log and a terminal show it."""

import os
import pty
import re
import subprocess
import sys

import pytest
from support import MPIRUN, SLOW_MODEL, TIMEOUT

from dream_mpi.text import duration


def test_a_time_that_rounds_up_takes_the_next_unit():
    times = (9.994e-4, 9.996e-4, 0.9994, 0.9996)
    assert [duration(seconds) for seconds in times] == ["999 us", "1 ms", "999 ms", "1 s"]


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [0, pytest.param(2, marks=pytest.mark.mpi)])
def test_a_log_gets_plain_lines_and_a_terminal_a_bar(project, ranks):
    project.write("model.py", SLOW_MODEL)
    log = project.run("progress=0.1", ranks=ranks).stdout
    assert re.search(
        r"^Generation \d+ of 300 .* acceptance \S+%, R-hat \d\S+, .* s left$", log, re.M
    )
    assert "\r" not in log and "\x1b" not in log

    screen, terminal = pty.openpty()
    launcher = [MPIRUN, "-n", str(ranks)] if ranks else []
    command = [*launcher, sys.executable, "-m", "dream_mpi", "run.toml", "--fresh"]
    subprocess.run(
        command, cwd=project.folder, stdin=subprocess.DEVNULL, stdout=terminal, timeout=TIMEOUT
    )
    os.close(terminal)
    shown = os.read(screen, 2**16).decode(errors="replace")
    os.close(screen)
    assert re.search(r"\rwarm-up +\d+% \|.*\| acceptance", shown) and "Generation" not in shown
