"""The package works outside the checkout, installed as users install it."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv

import pytest
from support import ROOT, Process


def call(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.skipif(not (shutil.which("git") and (ROOT / ".git").exists()), reason="needs git")
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_an_example(source, tmp_path):
    clone = tmp_path / "clone"
    listed = call("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in filter(lambda name: (ROOT / name).is_file(), listed.split("\0")):
        (clone / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, clone / name)

    pip = (sys.executable, "-m", "pip")
    if source == "wheel":
        call(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, clone, cwd=tmp_path)
        (target,) = tmp_path.glob("dream_mpi-*-abi3-*.whl")
    else:
        who = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
        for step in (("init",), ("add", "."), (*who, "commit", "-m", "All")):
            call("git", *step, cwd=clone)
        target = f"git+{clone.as_uri()}"

    # Dependencies are borrowed from this environment; its editable dream_mpi is not.
    venv.create(tmp_path / "env")
    python = tmp_path / "env/bin/python"
    call(*pip, "--python", python, "install", "--no-deps", target, cwd=tmp_path)
    (packages,) = tmp_path.glob("env/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_paths()["purelib"])
    assert "is ready" in call(
        python, "-m", "dream_mpi", "check", "examples/hymod/run.toml", cwd=clone
    )
    shutil.rmtree(clone)

    where = call(python, "-c", "from dream_mpi.native import core; print(core)", cwd=tmp_path)
    assert str(packages) in where
    for name in ("executable", "hymod"):
        call(python, "-m", "dream_mpi", "init", name, example := tmp_path / name, cwd=tmp_path)
    libraries = {"LD_LIBRARY_PATH": f"{sys.prefix}/lib"}
    command = [tmp_path / "env/bin/dream-mpi", "run.toml", "--set", "sampler.generations=400"]
    done = Process(command, example, ranks=2, env=libraries).wait()
    assert done.status == 0, done.stderr
    assert "2 ranks" in done.stdout and (example / "out/result.nc").exists()
    assert "report.html" in call(python, "-m", "dream_mpi", "report", "out", cwd=example)


def test_the_site_script_refuses_the_compiler_of_pips_mpi(tmp_path):
    (tmp_path / "lib/python3.11/site-packages/mpich-5.0.2.dist-info").mkdir(parents=True)
    (tmp_path / "bin").mkdir()
    (compiler := tmp_path / "bin/mpicc").touch(0o755)
    command = ["bash", ROOT / "jobscripts/setup_site.sh", tmp_path / "new"]
    variables = os.environ | {"MPICC": str(compiler), "PYTHON": "false"}
    done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=30)
    assert done.returncode == 2 and "Run deactivate" in done.stderr
