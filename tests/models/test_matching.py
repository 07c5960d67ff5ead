"""Each observation is compared with the simulated value that has its date, time and names."""

import datetime
import io

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import assert_same_result

import dream_mpi
from dream_mpi.cli import main
from dream_mpi.config.run_file import read_tables
from dream_mpi.config.validate import validate
from dream_mpi.methods.registry import schema
from dream_mpi.models.base import Model, ModelFailure, Remarks
from dream_mpi.models.evaluator import Evaluator
from dream_mpi.models.external.output import Output
from dream_mpi.models.matching.matcher import Matcher
from dream_mpi.problem.definition import define_problem
from dream_mpi.user_code import UserCode

NAN = np.nan
DATED = "date,flow\n2001-01-02,4\n2001-01-03,6\n2001-01-05,10\n"
WIDE = "date,flow,nitrate\n2001-01-01,1,10\n2001-01-02,2,NA\n2001-01-03,3,30\n"
LONG = (
    "site,variable,date,value,sd\nA,flow,2001-01-02,1,0.1\nB,flow,2001-01-01,2,0.2\n"
    "A,nitrate,2001-01-02,3,0.3\nA,flow,2001-01-01,4,0.4\n"
)
WELLS = "well,head\nW1,2\nW2,4\nW10,20\n"
DAYS = pd.date_range("2001-01-01", periods=5)
BY_DATE = {"column": "flow", "date": "date"}
BOTH = {"column": ["flow", "nitrate"], "date": "date"}
BY_ALL = {"column": "value", "date": "date", "names": ["site", "variable"]}
BY_WELL = {"column": "head", "names": "well"}


def problem_for(folder, text, data, model, likelihood=None):
    (folder / "data.csv").write_text(text)
    tables = {
        "model": model,
        "parameters": {"a": {"min": 0, "max": 1}},
        "data": {"file": folder / "data.csv"} | data,
        "likelihood": {"kind": "gaussian"} | (likelihood or {"sigma": 1}),
    }
    return define_problem(validate(read_tables(tables), schema()))


def warnings_in(remarks):
    return [remark for remark in remarks.new if isinstance(remark, str)]


def from_program(folder, text, data, written, output=None):
    """Returns the observations, what is matched with them from this output, and the warnings."""
    problem = problem_for(folder, text, data, {"command": ["true"], "output": output or {}})
    (folder / "stdout").write_text(written)
    values = Output(problem, UserCode(), remarks := Remarks()).read(folder, folder / "stdout")
    return problem.observations.values, values, warnings_in(remarks)


def from_function(folder, text, data, returned):
    problem = problem_for(folder, text, data, {"python": "m.py:f"})
    values = Matcher(problem, remarks := Remarks())(returned)
    return problem.observations.values, values, warnings_in(remarks)


def assert_matched(observed, simulated, warnings):
    """In these tests, the right simulated value is the observed one."""
    known = ~np.isnan(observed)
    np.testing.assert_array_equal(np.reshape(simulated, observed.shape)[known], observed[known])
    assert not warnings


def frame(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("text", "data", "written", "output"),
    [
        (DATED, BY_DATE, "day,q\n2001-01-05,10\n2001-01-04,0\n2001-01-03,6\n2001-01-02,4\n", {}),
        (DATED, {"column": "flow"}, "DATE,flow\n2001-01-05,10\n2001-01-03,6\n2001-01-02,4\n", {}),
        (
            DATED,
            BY_DATE,
            "5/1/2001 10 0\n2/1/2001 4 0\n3/1/2001 6 0\n",
            {"column": 2, "date": 1, "date_format": "%d/%m/%Y"},
        ),
        (DATED, BY_DATE, "y m d q\n2001 1 5 10\n2001 1 2 4\n2001 1 3 6\n", {"date": [1, 2, 3]}),
        ("date,flow\n2001-01-05,10\n2001-01-02,4\n2001-01-02,4\n", BY_DATE, DATED, {}),
        ("date,flow\n2001-01-03 10:35,6\n", BY_DATE | {"match": "day"}, DATED, {}),
        ("t,q\n0.3,1\n0.6,2\n", {"column": "q", "time": "t"}, "t,y\n0.6,2\n0,9\n0.3,1\n", {}),
        (WELLS, BY_WELL, "id,h\nw10,20\nW3,0\nw1,2\nw2,4\n", {"names": "id"}),
        (
            "date,T,q\n2001-01-03,9.5,6\n",
            {"column": "q"},
            "date,T,q\n2001-01-02,7,4\n2001-01-03,8,6\n",
            {},
        ),
        (WELLS, BY_WELL, "W10,W3,W2,W1\n20,0,4,2\n", {}),
        ("id,h\n2,4\n1,2\n", {"column": "h", "names": "id"}, "id,h\n1,2\n2,4\n", {}),
        (WIDE, {"column": ["flow", "nitrate"]}, "nitrate,flow\n10,1\n20,2\n30,3\n", None),
        (
            WIDE,
            BOTH,
            "date,nitrate,flow\n2001-01-03,30,3\n2001-01-02,20,2\n2001-01-01,10,1\n",
            {"column": ["nitrate", "flow"]},
        ),
        (
            WIDE,
            BOTH,
            "date,what,v\n2001-01-03,Flow,3\n2001-01-02,Flow,2\n2001-01-01,Flow,1\n"
            "2001-01-01,Nitrate,10\n2001-01-03,Nitrate,30\n",
            {},
        ),
        (LONG, BY_ALL, "\n".join([LONG.split()[0], *LONG.split()[:0:-1]]), {"column": "value"}),
        (LONG, BY_ALL | {"group": "variable"}, LONG.lower(), {}),
        (LONG, {"column": "value", "date": "date", "group": ["site", "variable"]}, LONG, {}),
        (
            LONG,
            BY_ALL,
            "date,site,nitrate,flow\n2001-01-01,B,0,2\n2001-01-01,A,0,4\n2001-01-02,A,3,1\n",
            {},
        ),
    ],
)
def test_a_program_is_matched(tmp_path, text, data, written, output):
    observed, simulated, warnings = from_program(tmp_path, text, data, written, output)
    assert_matched(observed, simulated, warnings if output is not None else [])


FLOWS = pd.Series(2.0 * np.arange(1, 6), DAYS)
TWO = pd.DataFrame({"nitrate": 10.0 * np.arange(1, 6), "Flow": np.arange(1, 6)}, DAYS)
CUBE = frame(LONG, parse_dates=["date"]).set_index(["variable", "date", "site"])["value"]


@pytest.mark.parametrize(
    ("text", "data", "returned"),
    [
        (DATED, BY_DATE, FLOWS[::-1]),
        (DATED, {"column": "flow"}, FLOWS),
        (DATED, BY_DATE, FLOWS.tz_localize("Etc/GMT+5")),
        (DATED, BY_DATE, FLOWS.to_period("D")),
        (DATED, BY_DATE, FLOWS.to_dict()),
        (DATED, BY_DATE, {datetime.date(2001, 1, day): 2 * day for day in range(5, 0, -1)}),
        (DATED, BY_DATE, {"date": DAYS.to_numpy(), "flow": FLOWS.to_numpy(), "store": np.ones(5)}),
        (DATED, BY_DATE, xr.DataArray(FLOWS.to_numpy(), {"time": DAYS})),
        (DATED, BY_DATE, FLOWS.rename("flow").rename_axis("date").reset_index().to_records(False)),
        (WELLS, BY_WELL, {"w10": 20, "w2": 4.0, "w1": 2, "w7": 0}),
        (WELLS, BY_WELL, frame(WELLS)[::-1]),
        (WELLS, BY_WELL, xr.DataArray([20, 4, 2], {"id": ("n", ["W10", "W2", "W1"])}, "n")),
        ("t,q\n5,1\n9,2\n", {"column": "q", "time": "t"}, pd.Series([2, 0, 1], [9, 7, 5])),
        (WIDE, BOTH, TWO),
        (WIDE, BOTH, {"nitrate": TWO.nitrate[::2], "flow": TWO.Flow[:3]}),
        (WIDE, BOTH, TWO.rename_axis("time").to_xarray()),
        (WIDE, BOTH, TWO.rename_axis("time").to_xarray().to_dataarray()),
        (WIDE, BOTH, TWO.stack()),
        (WIDE, BOTH | {"inputs": {"u": "flow"}}, {"nitrate": [10, 20, 30], "flow": [1, 2, 3]}),
        ("a,b\n1,2\n", {"column": ["a", "b"]}, {"b": 2, "a": 1}),
        (LONG, BY_ALL, CUBE[::-1]),
        (LONG, BY_ALL | {"group": "site"}, CUBE.to_xarray()),
        (LONG, BY_ALL, CUBE.to_dict()),
        (LONG, BY_ALL | {"group": "variable", "inputs": {"site": "site"}}, [1, 2, 3, 4]),
    ],
)
def test_a_function_is_matched(tmp_path, text, data, returned):
    assert_matched(*from_function(tmp_path, text, data, returned))


@pytest.mark.parametrize(
    "batch",
    [
        lambda x: {"date": DAYS.to_numpy(), "flow": x * FLOWS.to_numpy()},
        lambda x: pd.DataFrame(x * FLOWS.to_numpy(), columns=DAYS),
        lambda x: xr.DataArray(x * FLOWS.to_numpy(), {"time": DAYS}, ("point", "time")),
    ],
)
@pytest.mark.parametrize("count", [1, 5])
def test_a_vectorised_function_is_matched(tmp_path, batch, count):
    problem = problem_for(tmp_path, DATED, BY_DATE, {"python": "m.py:f"})
    x = np.arange(1.0, count + 1)[:, None]
    np.testing.assert_array_equal(
        Matcher(problem, Remarks()).around(batch, True)(x), x * [4, 6, 10]
    )


@pytest.mark.parametrize(
    ("text", "data", "written", "output", "message"),
    [
        (DATED, BY_DATE, DATED.replace("-02,", "-04,"), {}, "no value .* at 2001-01-02"),
        (DATED, {"column": "flow"}, DATED.replace("-05,", "-04,"), {}, "at 2001-01-05"),
        (DATED, BY_DATE, DATED.replace("2001", "1900"), {"date": 1}, "2001-01-02 and 2 more"),
        (DATED, BY_DATE, DATED + "2001-01-03,7\n", {}, "several values .* at 2001-01-03"),
        (DATED, BY_DATE, DATED.replace(",", " 12:00,")[16:], {"date": 1}, 'data.match = "day"'),
        (WELLS, BY_WELL, WELLS.replace("W10", "W-10"), {}, "W10.* Did you mean .*W-10"),
        (
            WIDE,
            BOTH,
            "date,what,v,sd\n2001-01-01,flow,1,0\n",
            {},
            "columns v, sd, and it is unclear",
        ),
        (LONG, BY_ALL, "date,value\n2001-01-01,1\n2001-01-02,2\n", {}, "no column for 'site'"),
        (DATED, BY_DATE, "date,T,q\n2001-01-02,1,4\n", {}, "columns T, q, and it is unclear"),
        (WIDE, BOTH, "nitrate,q\n1,2\n3,4\n5,6\n", {}, "no column 'flow'"),
        ("date,flow\n2001-01-05,1\n2001-01-02,4\n", BY_DATE, "1 4", {}, "line 3: 2001-01-02 does"),
    ],
)
def test_what_cannot_be_matched_is_named(tmp_path, text, data, written, output, message):
    with pytest.raises(ModelFailure, match=message):
        from_program(tmp_path, text, data, written, output)


@pytest.mark.parametrize("cell", ["inf", "*****", "failed"])
def test_a_spoilt_column_fails_that_evaluation_and_no_later_one(tmp_path, cell):
    problem = problem_for(tmp_path, "flow\n4\n6\n8\n", {}, {"command": ["true"]})
    output, path = Output(problem, UserCode(), Remarks()), tmp_path / "stdout"
    path.write_text(f"time,q\n1,{cell}\n2,{cell}\n3,{cell}\n")
    with pytest.raises(ModelFailure):
        output.read(tmp_path, path)
    path.write_text("time,q\n1,4\n2,6\n3,8\n")
    assert output.read(tmp_path, path).tolist() == [4, 6, 8]


def test_instructions_take_their_names_from_a_file_beside_inline_values(tmp_path):
    (source := tmp_path / "stdout.ins").write_text("pif @\nl1 !w10! !w2! !w1!")
    data, output = (
        {"values": [2, 4, 20], "names": "well"},
        {"instructions": {str(source): "stdout"}},
    )
    assert_matched(*from_program(tmp_path, WELLS, data, "20 4 2", output))


def test_instructions_follow_the_names_of_the_file_that_has_the_observations(tmp_path):
    (source := tmp_path / "stdout.ins").write_text("pif @\nl1 !w1! !w2! !w10!")
    (other := tmp_path / "heads.csv").write_text("well,head\nW10,20\nW1,2\nW2,4\n")
    data = {"column": {"file": str(other), "column": "head"}, "names": "well"}
    output = {"instructions": {str(source): "stdout"}}
    assert_matched(*from_program(tmp_path, WELLS, data, "2 4 20", output))


def test_one_instruction_for_observations_of_several_dates_is_warned_about(tmp_path):
    (source := tmp_path / "stdout.ins").write_text("pif @\nl1 !w1! !w2!")
    text = "well,date,head\nW1,2001-01-01,1\nW2,2001-01-01,2\nW1,2001-01-02,3\n"
    output = {"instructions": {str(source): "stdout"}}
    _, values, [warning] = from_program(tmp_path, text, BY_WELL | {"date": "date"}, "1 2", output)
    assert values.tolist() == [1, 2, 1] and "named 'W1' differ" in warning


def test_rows_that_are_not_fitted_need_no_simulated_value(tmp_path):
    observed, simulated, _ = from_function(tmp_path, DATED, BY_DATE | {"spinup": 1}, FLOWS[2:])
    np.testing.assert_array_equal(simulated, [NAN, 6, 10])
    np.testing.assert_array_equal(observed, simulated)


@pytest.mark.parametrize(
    ("text", "data", "written", "output", "message"),
    [
        (DATED, BY_DATE, "4 6 10", {}, "and not by 'date'"),
        ("flow\n4\n6\n10\n", {}, DATED, {"column": "flow"}, "and not by its 'date'"),
        (DATED, BY_DATE, DATED.replace("2001", "1900"), {"column": 2}, "run from 1900-01-02"),
        (DATED, BY_DATE, "date,q\n1,4\n2,6\n3,10\n", {"column": "q"}, "'1' is not a date"),
        ("day,q\n1,4\n2,6\n", {"column": "q"}, "day,q\n0,4\n1,6\n", {"column": "q"}, "at day 2"),
        ("a,b\n1,2\n3,4\n", {"column": ["a", "b"]}, "x,y\n1,2\n3,4\n", {}, "the series a, b"),
    ],
)
def test_pairing_by_position_still_works_and_is_said(
    tmp_path, text, data, written, output, message
):
    observed, simulated, [warning] = from_program(tmp_path, text, data, written, output)
    assert_matched(observed, simulated, [])
    assert "by position" in warning and message in warning
    assert_matched(*from_program(tmp_path, text, data | {"match": "position"}, written, output))


def test_an_index_that_only_counts_rows_is_no_label(tmp_path):
    returned = pd.Series([5.0, 6, 7], [2, 0, 1])
    data = {"column": "q", "time": "t", "inputs": {"t": "t"}}
    assert_matched(*from_function(tmp_path, "t,q\n0,5\n1,6\n2,7\n", data, returned))


CELLS = [(site, f"2001-01-0{day}") for site in ("A", "b2", "Ç") for day in range(1, 6)]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.data(), st.sampled_from([{"names": "site"}, {"group": "site"}]), st.booleans())
def test_shuffling_or_adding_output_rows_never_changes_a_likelihood(
    tmp_path_factory, data, keys, is_program
):
    folder = tmp_path_factory.mktemp("shuffled")
    observed = data.draw(st.lists(st.sampled_from(CELLS), min_size=1, max_size=8))
    truth = {cell: number / 8 for number, cell in enumerate(CELLS)}
    text = "site,date,q,sd\n" + "".join(f"{s},{d},1,{1 + truth[s, d]}\n" for s, d in observed)
    model = {"command": ["true"]} if is_program else {"python": "m.py:f"}
    keys = keys | {"column": "q", "date": "date"}
    problem = problem_for(folder, text, keys, model, {"sigma": {"column": "sd"}})
    output, matcher = Output(problem, UserCode(), Remarks()), Matcher(problem, Remarks())

    def simulate(x):
        extra = data.draw(st.lists(st.sampled_from(CELLS)))
        rows = data.draw(st.permutations([*{*observed}, *(c for c in extra if c not in observed)]))
        lines = (f"{d},{s.swapcase()},{truth[s, d]}\n" for s, d in rows)
        (path := folder / "out").write_text("date,site,q\n" + "".join(lines))
        if is_program:
            return output.read(folder, path)
        return matcher(pd.read_csv(path))

    outcome = Evaluator(Model(simulate, "model"), problem, 0)(np.arange(3), np.zeros((3, 1)))
    expected = sum(stats.norm.logpdf(1, truth[cell], 1 + truth[cell]) for cell in observed)
    assert not outcome.failures and len(set(outcome.values)) == 1
    assert outcome.values[0] == pytest.approx(expected, rel=1e-12)


RUN = """
seed = 1
model = { command = ["sh", "solver.sh", "{a}"], output = { column = "flow" } }
parameters.a = { min = 0, max = 5 }
data = { file = "flow.csv", column = "flow", date = "date" }
likelihood = { kind = "gaussian", sigma = 0.1 }
sampler = { method = "dream-zs", chains = 3, generations = 10 }
"""


@pytest.fixture
def dated(project, monkeypatch):
    monkeypatch.chdir(project.folder)
    project.write("run.toml", RUN)
    project.write("flow.csv", DATED)
    project.write("solver.sh", "echo date,flow; for d in 5 3 2; do echo 2001-01-0$d,$d; done")
    return project


def test_check_shows_the_matched_rows_side_by_side(dated, capsys):
    assert main(["check", "run.toml"]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["2001-01-02", "4", "|", "line", "4:", "2001-01-02", "2"] in lines
    assert ["2001-01-05", "10", "|", "line", "2:", "2001-01-05", "5"] in lines


@pytest.mark.mpi
@pytest.mark.slow
def test_a_warning_from_a_worker_reaches_the_summary_and_outlasts_a_resume(dated):
    dated.write("solver.sh", "echo flow; echo $1; echo $1; echo $1")
    assert "paired with the data by position" in dated.run(ranks=3).stderr
    dated.run("output=alone")
    assert_same_result(dated.out, dated.folder / "alone")
    (dated.out / "summary.json").unlink()
    dated.run()
    assert dated.summary()["warnings"] == dated.summary("alone")["warnings"]
    assert sum("by position" in warning for warning in dated.summary()["warnings"]) == 1


def test_a_resume_notices_other_dates(dated):
    dream_mpi.run("run.toml", quiet=True)
    dated.edit("flow.csv", "-05", "-04")
    with pytest.raises(dream_mpi.InputError, match="the dates, times or groups of the rows"):
        dream_mpi.run("run.toml", quiet=True)


def test_a_run_that_was_paired_wrongly_is_warned_about_when_it_continues(dated, monkeypatch):
    from dream_mpi.engine.tally import Tally

    with monkeypatch.context() as patch:  # a checkpoint as the first release wrote it
        state, new = Tally.state, ("warnings", "was_by_position")
        patch.setattr(Tally, "state", lambda t: {k: v for k, v in state(t).items() if k not in new})
        dream_mpi.run("run.toml", quiet=True)
    with monkeypatch.context() as patch:  # saved again before any output is seen
        patch.setattr(Tally, "_take", lambda tally, remark: None)
        dream_mpi.run("run.toml", {"sampler.generations": 15}, quiet=True)
    result = dream_mpi.run("run.toml", {"sampler.generations": 20}, quiet=True)
    assert any("the earlier draws are wrong" in warning for warning in result.summary["warnings"])


def test_the_result_keeps_the_keys(dated):
    result = dream_mpi.run("run.toml", quiet=True)
    assert result.labels["date"].astype("M8[D]").astype(str)[-1] == "2001-01-05"
    with h5py.File(dated.out / "result.nc") as file:
        assert file["labels/date"].attrs["units"].startswith("seconds since 1970")
