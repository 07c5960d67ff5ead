"""Segments are merged without a change to any row, and damage never reaches a reader."""

import errno
import math
import os
import shutil
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from resuming import STOPPING, run
from support import ROOT, assert_same_result

import dream_mpi
from dream_mpi.storage import checkpoint, files, merging, segment
from dream_mpi.storage.checkpoint import CheckpointWriter, read_checkpoint, write_alone
from dream_mpi.storage.sealed import Damaged


@pytest.fixture(autouse=True)
def small(monkeypatch):
    """Small blocks and merges, so that a few rows have many."""
    monkeypatch.setattr(merging, "FAN_IN", 3)
    monkeypatch.setattr(segment, "CHECKED_BYTES", 100)
    monkeypatch.setattr("dream_mpi.storage.segment_list.BLOCK_BYTES", 250)
    monkeypatch.setattr(files, "_sync", lambda path: None)


def commit(writer, **streams):
    writer.commit({"evaluations": 0}, {}, streams, write_alone)


def counting(folder, checkpoints, writer=None, each=5):
    """Adds checkpoints in whose stream each row holds its own number."""
    writer = writer or CheckpointWriter(folder, read_checkpoint(folder))
    for _ in range(checkpoints):
        first = writer.history.length("rows")
        commit(writer, rows=np.arange(first, first + each, dtype=float)[:, None].repeat(3, 1))
    return writer


def assert_counts(history, length):
    assert history.read("rows").tolist() == [[row] * 3 for row in range(length)]


def flip(path, place):
    content = bytearray(path.read_bytes())
    content[place] ^= 0x10
    path.write_bytes(content)


@settings(max_examples=15)
@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 3), st.booleans()), min_size=1))
def test_streams_read_back_as_they_were_written(tmp_path_factory, steps):
    folder, rng = tmp_path_factory.mktemp("checkpoint"), np.random.default_rng(0)
    writer, written = CheckpointWriter(folder, None), []
    for draws, tickets, restarts in steps:
        written.append(
            {"draws": rng.random((draws, 2, 3)), "tickets": rng.integers(9, size=tickets)}
        )
        commit(writer, **written[-1])
        writer = CheckpointWriter(folder, read_checkpoint(folder)) if restarts else writer
    history = read_checkpoint(folder).history
    for name in ("draws", "tickets"):
        if len(whole := np.concatenate([streams[name] for streams in written])):
            np.testing.assert_array_equal(history.read(name), whole, strict=True)
            places = rng.integers(len(whole), size=(2, 4))
            history.segments.take(name, places, taken := np.zeros_like(whole[places]))
            np.testing.assert_array_equal(taken, whole[places])


def test_the_files_grow_with_the_logarithm_of_the_checkpoints(tmp_path):
    writer = None
    for number in range(1, 91):
        writer = counting(tmp_path, 1, writer)
        assert len(list(tmp_path.iterdir())) <= 2 * math.log(number, 3) + 8
    assert_counts(read_checkpoint(tmp_path).history, 450)


def test_large_segments_and_other_shapes_are_left_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(merging, "LARGE_BYTES", 20 * merging.FILE_BYTES)
    writer = counting(tmp_path, 2)
    commit(writer, large=np.zeros(merging.LARGE_BYTES // 8))
    for width in (1, 1, 2, 2, 2, 2, 2, 2):
        commit(writer, other=np.zeros((1, width)))
    lengths = [len(part.checkpoints) for part in writer.history.segments.parts]
    assert lengths == [2, 1, 2, 3, 1, 1, 1]


def test_a_reader_follows_the_merges_of_a_live_run(tmp_path):
    writer = counting(tmp_path, 8)
    history = read_checkpoint(tmp_path).history
    paths, blocks = [part.path for part in history.segments.parts], history.blocks("rows")
    first = next(blocks)
    counting(tmp_path, 25, writer)
    assert not any(path.exists() for path in paths)
    assert np.vstack([first, *blocks])[:, 0].tolist() == list(range(40))


def test_a_reader_never_takes_the_rows_of_another_run(tmp_path):
    counting(folder := tmp_path / "checkpoint", 2)
    history = read_checkpoint(folder).history
    shutil.rmtree(folder)
    counting(folder, 4, each=6)
    with pytest.raises(Damaged, match="is missing"):
        history.read("rows")


@settings(max_examples=150)
@given(share=st.floats(0, 1, exclude_max=True), is_cut=st.booleans())
def test_damage_to_any_byte_is_found(tmp_path_factory, share, is_cut):
    streams = {"a": np.arange(300.0), "b": np.arange(200).reshape(-1, 4)}
    path = write_alone(tmp_path_factory.mktemp("one") / "segment-000001", streams).path
    (os.truncate if is_cut else flip)(path, int(share * path.stat().st_size))
    with pytest.raises(Damaged, match="truncated or corrupted"):
        segment.open_segment(path).check(math.inf)


def damage_oldest(folder, stream):
    part = read_checkpoint(folder).history.segments.parts[0]
    flip(part.path, part.streams[stream].offset + part.streams[stream].size - 1)
    return part.path


def test_old_rows_are_checked_when_they_are_read_and_when_they_are_merged(tmp_path):
    counting(tmp_path, 6)
    path = damage_oldest(tmp_path, "rows")
    history = (resumed := read_checkpoint(tmp_path)).history
    history.segments.take("rows", np.array([0]), np.zeros((1, 3)))  # from another block
    for read in (
        lambda: history.read("rows"),
        lambda: history.segments.take("rows", np.array([14]), np.zeros((1, 3))),
        lambda: counting(tmp_path, 4, CheckpointWriter(tmp_path, resumed)),
    ):
        with pytest.raises(dream_mpi.InputError, match=f"{path.name} is truncated or corrupted"):
            read()
    assert read_checkpoint(tmp_path).history.length("rows") == 50


def test_a_damaged_merge_costs_one_checkpoint(tmp_path):
    counting(tmp_path, 4)
    assert "000001-000003" in damage_oldest(tmp_path, "rows").name
    assert_counts(read_checkpoint(tmp_path).history, 15)


@pytest.mark.parametrize("trouble", ["stop", "full disk"])
def test_a_merge_can_wait(tmp_path, monkeypatch, trouble):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(merging, "HURRIED_SECONDS", 0)
        if trouble == "full disk":
            patch.setattr(merging.SegmentList, "blocks", fail)
        writer = counting(tmp_path, 7, CheckpointWriter(tmp_path, None, lambda: trouble == "stop"))
    assert len(writer.history.segments) == 7 and not list(tmp_path.glob("*.tmp"))
    counting(tmp_path, 2)
    assert len(list(tmp_path.iterdir())) == 6
    assert_counts(read_checkpoint(tmp_path).history, 45)


def test_segments_of_the_first_format_are_merged_too(tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/format-1/finished/checkpoint", tmp_path / "old")
    old = read_checkpoint(folder).history
    before, (path,) = old.read("draws"), folder.glob("segment*")
    counting(folder, 5)
    assert not path.exists()
    for history in (old, read_checkpoint(folder).history):
        np.testing.assert_array_equal(history.read("draws"), before)


def test_a_long_run_resumes_without_its_draws_and_damage_reaches_no_result(project, monkeypatch):
    monkeypatch.setattr("dream_mpi.methods.monitor.MOST_REPLAYED", 0)
    monkeypatch.setattr(segment, "CHECKED_BYTES", 2**22)
    monkeypatch.setattr("dream_mpi.storage.segment_list.BLOCK_BYTES", 2**24)
    monkeypatch.setattr(merging, "FAN_IN", 16)
    project.write("model.py", STOPPING)
    run(project, "unbroken", sampler__warmup=20)
    monkeypatch.setenv("CALLS", "300")
    for _ in range(2):
        run(project, sampler__warmup=20)
    moments = read_checkpoint(project.out / "checkpoint").state
    assert moments["monitor/draws/size"].sum() == dream_mpi.load(project.out).summary["draws"]
    shutil.copytree(project.out, project.folder / "whole")
    damage_oldest(project.out / "checkpoint", "draws")
    monkeypatch.delenv("CALLS")
    with pytest.raises(dream_mpi.InputError, match="is damaged"):
        run(project, sampler__warmup=20)
    assert not (project.out / "result.nc").exists()
    assert checkpoint.read_checkpoint(project.out / "checkpoint", False).record["generation"] == 300
    run(project, "whole", sampler__warmup=20)
    assert_same_result(project.folder / "whole", project.folder / "unbroken")


def test_slow_allocation_is_given_up(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(files, "_slow_devices", set())
    monkeypatch.setattr(
        os, "posix_fallocate", lambda *own: (asked.append(own[2]), time.sleep(0.11))
    )
    for _ in range(2):
        files.require_space(tmp_path / "trial", 2**27)
    assert asked == [2**18] and not list(tmp_path.iterdir())
