"""What a checkpoint costs, and what survives damage or a failed write."""

import os
import resource
import shutil

import pytest
from resuming import STOPPING, run
from support import assert_same_result

import dream_mpi


def truncate(path):
    os.truncate(path, path.stat().st_size // 2)


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[-9] ^= 0x80
    path.write_bytes(content)


@pytest.mark.parametrize(
    "damage",
    [
        pytest.param(truncate, marks=pytest.mark.slow),
        flip_a_bit,
        pytest.param(os.unlink, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("kind", ["state", "segment", "manifest"])
def test_a_damaged_newest_checkpoint_falls_back(project, monkeypatch, capsys, kind, damage):
    project.write("model.py", STOPPING)
    run(project, "unbroken")
    monkeypatch.setenv("CALLS", "400")
    first, second = (run(project).summary["generations"] for _ in range(2))
    damage(max((project.out / "checkpoint").glob(f"{kind}*")))
    monkeypatch.delenv("CALLS")
    capsys.readouterr()
    run(project)
    said = capsys.readouterr()
    assert f"Resuming from generation {second if kind == 'manifest' else first}." in said.out
    assert "Falling back" in said.err or (kind, damage) == ("manifest", os.unlink)
    assert_same_result(project.out, project.folder / "unbroken")


def test_damage_that_leaves_no_checkpoint_is_named_and_the_result_still_loads(project):
    run(project)
    flip_a_bit(segment := next((project.out / "checkpoint").glob("segment*")))
    with pytest.raises(dream_mpi.InputError, match=f"{segment.name} is truncated or corrupted"):
        run(project, sampler__generations=400)
    shutil.rmtree(project.out / "checkpoint")
    assert dream_mpi.load(project.out).posterior["a"].shape == (6, 150)


def test_a_newer_format_is_refused(project):
    run(project)
    project.edit("out/checkpoint/manifest.json", '"format_version": 2', '"format_version": 99')
    with pytest.raises(dream_mpi.InputError, match="Upgrade"):
        run(project, sampler__generations=400)


@pytest.mark.parametrize(
    ("share", "file"), [(0.3, "segment"), pytest.param(0.9, "result.nc", marks=pytest.mark.slow)]
)
def test_a_write_that_fails_leaves_the_last_checkpoint_whole(project, share, file):
    """A limit on file size stands in for a full disk; test_parallel_hdf5.py fills a real one."""
    run(project, sampler__generations=150, sampler__warmup=20)
    run(project, "unbroken", sampler__warmup=20)
    limit = int(share * (project.folder / "unbroken/result.nc").stat().st_size)

    def restrict():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    done = project.run(status=1, preexec_fn=restrict)
    assert file in done.stderr and "Free some space" in done.stderr
    assert "Traceback" not in done.stderr and not list(project.out.rglob("*.tmp"))
    run(project)
    assert_same_result(project.out, project.folder / "unbroken")


@pytest.mark.slow
def test_a_checkpoint_costs_its_new_draws_and_not_the_length_of_the_run(project, monkeypatch):
    project.write("model.py", STOPPING)
    monkeypatch.setenv("CALLS", "500")
    sizes = []
    for _ in range(12):
        before = set((project.out / "checkpoint").glob("*.h5"))
        run(project, sampler__generations=10**6, sampler__warmup=50)
        after = set((project.out / "checkpoint").glob("*.h5"))
        sizes.append(sum(path.stat().st_size for path in after - before))
    assert max(sizes) < 1.3 * min(sizes)
    assert len(list((project.out / "checkpoint").glob("state*"))) == 2
