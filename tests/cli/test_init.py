"""What `init` writes runs unchanged: the starters whole, and every example with a small budget."""

import subprocess
import tomllib

import pytest
from support import EXAMPLES, snapshot

import dream_mpi
from dream_mpi.cli import main
from dream_mpi.methods.mcmc.variants import VARIANTS

TRUTH = {
    "python": {"start": 10, "rate": 0.3},
    "executable": {"start": 10, "rate": 0.3},
    "abc": {"centre": 1, "spread": 0.5},
    "pw-abc": {"death": 0.25, "arrival": 2.26},
}
RUN_FILES = sorted(
    str(path.relative_to(EXAMPLES)) for path in EXAMPLES.glob("*/*.toml") if path.stem != "campaign"
)
QUICK_RUN_FILES = {"abc_toy/run.toml", "lynx_hare/run.toml", "piecewise/run.toml"}


def example_marks(run_file):
    if (EXAMPLES / run_file).with_name("CMakeLists.txt").exists():
        return [pytest.mark.hpc]
    return [] if run_file in QUICK_RUN_FILES else [pytest.mark.slow]


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "python")) for name in TRUTH],
)
def test_a_starter_converges_on_its_truth(project, name):
    assert main(["init", name, str(project.folder / "new")]) == 0
    result = dream_mpi.run(project.folder / "new/run.toml")
    assert result.converged and not result.summary["warnings"]
    for parameter, value in TRUTH[name].items():
        found = result.summary["parameters"][parameter]
        assert abs(found["mean"] - value) < 4 * found["sd"]


@pytest.mark.parametrize(
    "run_file", [pytest.param(file, marks=example_marks(file)) for file in RUN_FILES]
)
def test_a_copy_of_every_example_runs(tmp_path, run_file):
    example, name = run_file.split("/")
    assert main(["init", example, str(tmp_path)]) == 0
    for step in (
        (["-S", ".", "-B", "build"], ["--build", "build"])
        if (tmp_path / "CMakeLists.txt").exists()
        else ()
    ):
        subprocess.run(["cmake", *step], cwd=tmp_path, check=True, timeout=100)
    tables = tomllib.loads((tmp_path / name).read_text())
    method = tables.get("sampler", {}).get("method", "dream-mix")
    small = {
        "sampler.generations": 16,
        "sampler.warmup": 8,
        "prediction": {"draws": 0} if "data" in tables else None,
    }
    if method not in VARIANTS:
        small = {"sampler.samples": 100, "sampler.max_moves": 2}
    if method in ("abc-rejection", "abc-pmc", "pw-abc"):
        small |= {"sampler.budget": 1000, "sampler.refine": method != "pw-abc"}
    if tables["model"].get("ranks"):  # each of whose evaluations starts an MPI job
        small = {"sampler": {"method": "dream-zs", "chains": 3, "generations": 4}}
    result = dream_mpi.run(tmp_path / name, small, quiet=True)
    assert (
        result.status == "finished"
        and result.summary["evaluations"] > 3 * result.summary["failures"]
    )


def test_init_overwrites_nothing_and_names_what_there_is(project, capsys):
    before = snapshot(project.folder)
    assert (
        main(["init", str(project.folder)]) == main(["init"]) == main(["init", "hymodd", "x"]) == 2
    )
    errors = capsys.readouterr().err
    assert (
        "already has model.py, run.toml" in errors
        and "lynx_hare" in errors
        and "Did you mean 'hymod'" in errors
    )
    assert snapshot(project.folder) == before
