"""Output of earlier formats opens whole, and resumes."""

import shutil

import numpy as np
import pytest
from support import ROOT, contents

import dream_mpi
from dream_mpi.cli import main
from dream_mpi.storage.files import FORMAT_VERSION


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def old(request, tmp_path):
    return shutil.copytree(ROOT / f"tests/fixtures/format-{request.param}", tmp_path / "old")


def assert_consistent(result):
    a, slope = result.posterior["a"][..., None], result.posterior["v"]
    assert result.simulations == pytest.approx(a + slope * np.arange(3))
    squares = np.square(result.simulations - [0.5, 1, 1.5]).sum(axis=2)
    expected = -2 * squares - 1.5 * np.log(np.pi / 2)
    assert result.sample_stats["total_log_likelihood"] == pytest.approx(expected)
    assert result.summary["parameters"]["a"]["mean"] == pytest.approx(a.mean())


def test_a_finished_result_opens_and_can_be_extended(old):
    result, stored = dream_mpi.load(old / "finished"), contents(old / "finished")
    assert result.status == "finished" and result.posterior["v"].shape == (4, 30, 1)
    assert result.settings["sampler"]["method"] == "dream-mix"
    assert_consistent(result)
    assert main(["status", str(old / "finished")]) == main(["summary", str(old / "finished")]) == 0

    longer = dream_mpi.run(
        old / "run.toml", {"output": old / "finished", "sampler.generations": 200}
    )
    assert np.array_equal(longer.posterior["a"][:, :30], stored["posterior/a"])
    assert_consistent(longer)


@pytest.mark.slow
def test_a_finished_result_has_a_report(old):
    assert 'id="marginals"' in dream_mpi.report(old / "finished").read_text()


@pytest.mark.parametrize("method", ["dream-mix", "mt-dream-zs", "smc"])
def test_a_stopped_run_resumes(old, capsys, method):
    before = dream_mpi.load(old / method)
    assert before.status == "stopped" and before.summary["generations"] > 0
    assert main(["status", str(old / method)]) == 0
    word, done = "Stage" if method == "smc" else "Generation", before.summary["generations"]
    assert f"\n{word} {done} " in capsys.readouterr().out
    settings = {"output": old / method, "sampler.method": method}
    result = dream_mpi.run(
        old / "run.toml", settings | {"sampler.samples": 100 if method == "smc" else None}
    )
    assert result.status == "finished" and "Resuming from" in capsys.readouterr().out
    assert result.summary["evaluations"] > before.summary["evaluations"]
    assert_consistent(result)


@pytest.mark.parametrize(
    "sampler",
    [
        {"method": "abc-rejection", "samples": 100},
        {"method": "abc-pmc", "samples": 100},
        {"method": "dream-abc", "generations": 120},
        {"method": "pw-abc", "samples": 200, "iid": True},
    ],
)
def test_a_stopped_abc_run_resumes(old, capsys, sampler):
    folder = old / "abc" / sampler["method"]
    before = dream_mpi.load(folder).summary
    result = dream_mpi.run(old / "abc/run.toml", {"output": folder, "sampler": sampler})
    assert result.status == "finished" and "Resuming from" in capsys.readouterr().out
    assert result.summary["evaluations"] > before["evaluations"] > 0
    assert 0.3 < result.posterior["a"].mean() < 1.2  # about 0.7, to within 0.1
