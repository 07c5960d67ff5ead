"""Which changes a checkpoint accepts, and which it refuses."""

import pytest
from resuming import run
from support import assert_same_result, snapshot

import dream_mpi
from dream_mpi.cli import main
from dream_mpi.storage.checkpoint import read_checkpoint
from dream_mpi.storage.identity import identify

FITTED = """
import helper

def f(x, t, k=1):
    import late
    return helper.line(x, t) * k
"""


@pytest.fixture
def fitted(project):
    """A finished run with data, options, and a model in three files."""
    project.write("model.py", FITTED)
    project.write("helper.py", "def line(x, t):\n    return x[0] + x[1] * t")
    project.write("late.py", "UNUSED = 1")
    project.write("q.csv", "t,q\n0,1.2\n1,0.9\n2,0.7\n")
    tables = "[data]\nfile = 'q.csv'\ncolumn = 'q'\ninputs.t = 't'\n[likelihood]\nkind = 'gaussian'"
    project.edit("run.toml", "[sampler]", f"{tables}\nsigma = 1\n[sampler]")
    run(project)
    project.edit("run.toml", "generations = 300", "generations = 320")
    return project


@pytest.mark.parametrize(
    ("file", "old", "new", "named"),
    [
        ("run.toml", "sd = 3", "sd = 4", "parameters.v.sd: was 3, is now 4"),
        ("run.toml", "seed = 1", "seed = 2", "seed: was 1, is now 2"),
        pytest.param(
            "run.toml",
            "chains = 6",
            "chains = 7\nthin = 2",
            "sampler.thin: was 1, is now 2",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "run.toml",
            "chains = 6",
            "chains = 6\nwarmup = 10",
            "sampler.warmup: was 150",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "run.toml", "sigma = 1", "sigma = 2", "likelihood.sigma", marks=pytest.mark.slow
        ),
        ("run.toml", "[model]", "[model]\noptions.k = 2", "model.options.k: was not set"),
        pytest.param(
            "run.toml",
            "[data]",
            "[data]\nspinup = 1",
            "the observations (changed)",
            marks=pytest.mark.slow,
        ),
        ("q.csv", "0.9", "0.8", "the observations (changed)"),
        pytest.param("q.csv", "2,0.7", "3,0.7", "input t (changed)", marks=pytest.mark.slow),
        ("model.py", "k=1", "k=1.5", "the model's file (changed)"),
        ("helper.py", "x[0] +", "x[0] -", "helper.py (changed)"),
        pytest.param("late.py", "1", "2", "late.py (changed)", marks=pytest.mark.slow),
    ],
)
def test_a_change_that_affects_the_draws_is_refused(fitted, capsys, file, old, new, named):
    before = snapshot(fitted.out)
    fitted.edit(file, old, new)
    assert main([str(fitted.run_file)]) == 2
    assert named in capsys.readouterr().err
    if not file.endswith(".py"):
        assert main([str(fitted.run_file), "--accept-model-change"]) == 2
    assert snapshot(fitted.out) == before


def test_comments_places_and_intervals_are_no_change(fitted):
    fitted.edit("model.py", "    import late", '    """Now with words."""\n\n    import late  # so')
    fitted.edit("q.csv", "t,q\n0,1.2", "# remark\nt, q\n0, 1.20")
    fitted.edit("run.toml", "sd = 3 }", "sd = 3.0 }  # as before")
    fitted.edit("run.toml", "[model]", "checkpoint = {every = 5, walltime = '1h'}\n[model]")
    moved = fitted.folder.rename(fitted.folder.with_name("moved"))
    assert dream_mpi.run(moved / "run.toml", {"model.on_error": "abort"}).summary["draws"] == 170


def test_a_harmless_edit_can_be_accepted_and_is_recorded(fitted, capsys):
    fitted.edit("model.py", "* k", "* k + 0")
    assert main([str(fitted.run_file), "--accept-model-change"]) == 0
    assert "edited model" in capsys.readouterr().err
    assert read_checkpoint(fitted.out / "checkpoint").record["model_edits"] == [300]
    run(fitted, "unbroken", sampler__warmup=150)
    assert_same_result(fitted.out, fitted.folder / "unbroken")


NAMED = """
seed = 1
model.python = "model.py:f"
parameters.a = { min = -1, max = 6 }
data = { file = "wells.csv", column = "head", names = "well" }
likelihood = { kind = "gaussian", sigma = 1 }
sampler = { method = "dream-zs", generations = 20 }
"""


@pytest.fixture
def named(project):
    project.write("run.toml", NAMED)
    project.write("model.py", "def f(x): return [x[0], 2 * x[0]]")
    project.write("wells.csv", "well,other,head\nnorth,south,1\nsouth,north,2\n")
    return project


def assert_names_are_guarded(project):
    before = snapshot(project.out)
    for names in ("other", None):
        with pytest.raises(dream_mpi.InputError, match="the names of the rows"):
            run(
                project,
                data={"file": project.folder / "wells.csv", "column": "head"}
                | ({"names": names} if names else {}),
            )
    assert snapshot(project.out) == before
    assert run(project, sampler__generations=30).summary["generations"] == 30
    project.edit("wells.csv", "north,south,1\nsouth", "south,south,1\nnorth")
    with pytest.raises(dream_mpi.InputError, match=r"the names of the rows \(changed\)"):
        run(project, sampler__generations=40)


def test_a_resume_notices_other_names_of_the_rows(named):
    run(named)
    assert_names_are_guarded(named)


def test_a_checkpoint_without_a_digest_of_the_names_is_judged_by_their_column(named, monkeypatch):
    def without_names(*arguments):
        return {key: value for key, value in identify(*arguments).items() if "the rows" not in key}

    with monkeypatch.context() as patch:
        patch.setattr("dream_mpi.driver.planning.identify", without_names)
        run(named)
    assert_names_are_guarded(named)


@pytest.mark.parametrize(
    "keys",
    [
        {"names": "well", "group": "well", "time": "day"},
        {"names": ["well", "day"], "group": "well"},
        {"names": "well", "time": "day"},
        {"group": "well"},
    ],
)
def test_a_run_on_a_long_table_resumes(project, keys):
    table = project.write("long.csv", "well,day,head\nA,1,1\nA,2,2\nB,2,3\n")
    project.write("model.py", "def f(x):\n    return x")
    settings = {
        "data": {"file": table, "column": "head", "match": "position", **keys},
        "likelihood": {"kind": "gaussian", "sigma": 1},
    }
    run(project, **settings, sampler__generations=20)
    assert run(project, **settings, sampler__generations=30).summary["generations"] == 30


def test_a_run_with_named_inputs_and_no_observations_resumes(project):
    table = project.write("d.csv", "id,y\na,1\nb,2\n")
    project.write("model.py", "def f(x, y):\n    return -x @ x")
    data = {"file": table, "names": "id", "match": "position", "inputs": {"y": "y"}}
    run(project, data=data, sampler__generations=20)
    assert run(project, data=data, sampler__generations=30).summary["generations"] == 30
