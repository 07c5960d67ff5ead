"""Starting the real program, and reading what it wrote."""

import contextlib
import hashlib
import json
import os
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

from dream_mpi.mpi_library import find_mpirun, without_wrapper

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
MPIRUN = without_wrapper(find_mpirun())
TIMEOUT = 150

MODEL = """
import numpy as np

def f(x):
    return -0.5 * float(np.sum((x - 1) ** 2))
"""
SLOW_MODEL = "import time\ndef f(x):\n    time.sleep(0.001)\n    return -x @ x"
RUN = """
seed = 1
[model]
python = "model.py:f"
[parameters]
a = { min = -1, max = 6 }
v = { size = 2, prior = "normal", mean = 0, sd = 3 }
[sampler]
method = "dream-zs"
chains = 6
generations = 300
"""


def public_data(name):
    """A file of the public records, which the project does not ship."""
    path = Path(os.environ.get("DREAM_MPI_DATA", ROOT.parent / "shared/data"), name)
    if not path.exists():
        reason = f"{path} is absent; point DREAM_MPI_DATA at the public records"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return path


def serial_python():
    """Under `make test-hpc`: the environment with MPICH and a serial h5py."""
    return Path(os.environ.get("SERIAL_PYTHON", ROOT / ".venv/bin/python"))


class Process:
    """A child with a time-out, which leaves no descendant behind."""

    def __init__(self, command, cwd, ranks=0, env=None, **options):
        launcher = [MPIRUN, "-n", str(ranks)] if ranks else []
        self._files = [Path(cwd, f".{name}-{id(self)}") for name in ("stdout", "stderr")]
        with self._files[0].open("w") as out, self._files[1].open("w") as err:
            self.child = subprocess.Popen(
                [*launcher, *map(str, command)],
                cwd=cwd,
                env=os.environ | (env or {}),
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
                **options,
            )

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.kill()

    @property
    def stdout(self):
        return self._files[0].read_text()

    @property
    def stderr(self):
        return self._files[1].read_text()

    @property
    def status(self):
        return self.child.returncode

    def family(self):
        """The child's process id and those of its descendants."""
        found = [self.child.pid]
        for pid in found:
            for children in Path(f"/proc/{pid}/task").glob("*/children"):
                with contextlib.suppress(OSError):
                    found += map(int, children.read_text().split())
        return found

    def kill(self):
        if self.child.poll() is None:
            for pid in self.family():
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            self.child.wait()

    def wait(self, timeout=TIMEOUT):
        with self:
            try:
                self.child.wait(timeout)
            except subprocess.TimeoutExpired:
                pytest.fail(f"still running after {timeout} s\n{self.stdout}\n{self.stderr}")
        return self

    def wait_until(self, condition, timeout=TIMEOUT):
        give_up = time.monotonic() + timeout
        while not condition():
            assert self.child.poll() is None, f"ended early\n{self.stdout}\n{self.stderr}"
            assert time.monotonic() < give_up, f"waited in vain\n{self.stdout}\n{self.stderr}"
            time.sleep(0.01)


class Project:
    """A folder with a run file and a model."""

    def __init__(self, folder):
        self.folder, self.out, self.run_file = folder, folder / "out", folder / "run.toml"
        self.write("run.toml", RUN)
        self.write("model.py", MODEL)

    def write(self, name, text):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text))
        return path

    def edit(self, name, old, new):
        text = (self.folder / name).read_text()
        assert old in text
        (self.folder / name).write_text(text.replace(old, new))

    def start(self, *arguments, python=sys.executable, **options):
        return Process([python, "-m", "dream_mpi", *arguments], self.folder, **options)

    def command(self, *arguments, status=0, **options):
        done = self.start(*arguments, **options).wait()
        assert done.status == status, f"{done.stdout}\n{done.stderr}"
        return done

    def run(self, *settings, **options):
        return self.command("run.toml", *(["--set", *settings] if settings else []), **options)

    def summary(self, folder="out"):
        return json.loads((self.folder / folder / "summary.json").read_text())


def contents(folder):
    """Every array of a result file, by its path."""
    found = {}
    with h5py.File(Path(folder, "result.nc")) as file:
        file.visititems(found.__setitem__)
        return {name: item[()] for name, item in found.items() if isinstance(item, h5py.Dataset)}


def assert_same_result(one, other):
    """Bit for bit, and in everything but the timings."""
    arrays = contents(one), contents(other)
    assert arrays[0].keys() == arrays[1].keys()
    assert any(name.startswith("posterior/") for name in arrays[0])
    for name, array in arrays[0].items():
        np.testing.assert_array_equal(array, arrays[1][name], err_msg=name, strict=True)
    summaries = [json.loads(Path(folder, "summary.json").read_text()) for folder in (one, other)]
    for summary in summaries:
        del summary["seconds"], summary["time"]
    assert summaries[0] == summaries[1]


def snapshot(folder):
    """What changes if any file in the folder is touched."""
    return {
        path: (path.stat().st_mtime_ns, hashlib.sha256(path.read_bytes()).hexdigest())
        for path in Path(folder).rglob("*")
        if path.is_file()
    }
