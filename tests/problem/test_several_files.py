"""Forcing and series from several files are joined by their keys, and long tables are grouped."""

import numpy as np
import pytest
from scipy import stats

import dream_mpi
from dream_mpi import InputError
from dream_mpi.config.run_file import read_tables
from dream_mpi.config.validate import validate
from dream_mpi.methods.registry import schema
from dream_mpi.problem.definition import define_problem

NAN = np.nan
RAIN = {"file": "weather.csv", "column": "rain", "date": "day"}
FLOW = {"file": "flow.csv", "column": "flow", "date": "date"}
LONG = {"file": "long.csv", "column": "value", "date": "date", "group": "variable"}


def daily(header, first, last, skip=()):
    days = (day for day in range(first, last + 1) if day not in skip)
    return header + "\n" + "".join(f"2001-01-{day:02},{day}\n" for day in days)


@pytest.fixture(autouse=True)
def files(project, monkeypatch):
    monkeypatch.chdir(project.folder)
    project.write("weather.csv", daily("day,rain", 1, 9))
    project.write("pet.csv", daily("date,pet", 2, 12))
    project.write("flow.csv", "date,flow,sd,site\n2001-01-07,70,7,b\n2001-01-03,30,3,a\n")
    rows = "flow,2001-01-03,3\nNO3/l,2001-01-04,40\nflow,2001-01-02,2\nsnow,2001-01-02,NA\n"
    project.write("long.csv", "variable,date,value\n" + rows)


def problem(data, **likelihood):
    tables = {"model": {"python": "m.py:f"}, "parameters": {"a": {}}, "data": data}
    tables["likelihood"] = {"kind": "gaussian"} | likelihood
    return define_problem(validate(read_tables(tables), schema()))


def test_the_observations_get_a_row_for_each_step_that_all_forcing_covers():
    inputs = {"rain": RAIN | {"scale": 0.5}, "pet": {"file": "pet.csv", "column": "pet"}}
    inputs["day"] = RAIN | {"column": "day"}
    found = problem(FLOW | {"inputs": inputs}, sigma={"column": "sd"}).observations
    np.testing.assert_array_equal(found.values, [NAN, 30, NAN, NAN, NAN, 70, NAN, NAN])
    np.testing.assert_array_equal(found.columns["sd"], found.values / 10)
    assert found.inputs["pet"].tolist() == (2 * found.inputs["rain"]).tolist() == [*range(2, 10)]
    assert str(found.key_inputs["day"][0]) == "2001-01-02T00:00:00" and not found.warnings


def test_series_of_different_dates_are_united():
    found = problem({"column": [FLOW | {"scale": 2}, RAIN | {"rows": [2, 4]}]}).observations
    np.testing.assert_array_equal(found.values, [[NAN, 2], [60, 3], [NAN, 4], [140, NAN]])
    assert found.labels.series_names == ["flow", "rain"]
    mixed = problem(FLOW | {"column": ["flow", RAIN | {"rows": [2, 4]}]}).observations
    np.testing.assert_array_equal(mixed.values * [2, 1], found.values)


def test_an_input_with_names_is_looked_up_for_each_row(project):
    project.write("sites.csv", "site,area\nA,1.5\nC,9\nB,2.5\n")
    data = FLOW | {"names": "site", "inputs": {"area": {"file": "sites.csv", "column": "area"}}}
    assert problem(data).observations.inputs["area"].tolist() == [2.5, 1.5]


def test_an_input_without_dates_is_paired_by_position_with_a_warning(project):
    project.write("flow.csv", daily("date,flow", 1, 9))
    found = problem(FLOW | {"inputs": {"rain": {"file": "weather.csv", "column": 2}}}).observations
    assert len(found.inputs["rain"]) == 9 and "paired by position" in found.warnings[0]


@pytest.mark.parametrize(
    ("name", "text", "inputs", "message"),
    [
        ("weather.csv", daily("day,rain", 4, 9), {}, "no row for the observation at 2001-01-03"),
        ("weather.csv", daily("day,rain", 1, 9) + "2001-01-09,1\n", {}, "line 11: 2001-01-09"),
        ("weather.csv", "day,rain\n1/1/2001,1\n", {}, r"data\.inputs\.rain\.date_format"),
        ("pet.csv", daily("date,pet", 1, 9, [5]), {"pet": {"file": "pet.csv", "column": 2}}, "-05"),
        ("flow.csv", "date,flow\n2001-01-03,1\n2001-01-03,2\n", {}, "two observations fall"),
        ("flow.csv", "date,flow\n2001-01-03 09:30,1\n", {}, 'data.match = "day"'),
        ("pet.csv", "", {"pet": {"file": "pet.csv", "colum": 2}}, "Did you mean 'column'"),
    ],
)
def test_what_cannot_be_joined_is_named(project, name, text, inputs, message):
    project.write(name, text)
    with pytest.raises(InputError, match=message):
        problem(FLOW | {"inputs": {"rain": RAIN} | inputs})


def test_each_group_of_a_long_table_has_its_own_sigma():
    found = problem(LONG, sigma={"no3/l": {"min": 0, "max": 9}, "flow": 0.5})
    np.testing.assert_array_equal(found.observations.values, [[2, NAN], [3, NAN], [NAN, 40]])
    assert found.layout.labels == ["a", "likelihood.sigma_NO3_l"]
    [value] = found.likelihood(np.ones((1, 3, 2)), np.array([[0, 7.0]]))
    assert value == pytest.approx(stats.norm.logpdf([2, 3, 40], 1, [0.5, 0.5, 7]).sum())
    for sigma, message in (
        ({"flow": 1}, "no entry for 'NO3/l'"),
        ({"flow": 1, "N": 1}, "no series"),
    ):
        with pytest.raises(InputError, match=message):
            problem(LONG, sigma=sigma)


def test_a_daily_model_is_fitted_to_monthly_samples(project):
    days, rng = np.arange("2001", "2003", dtype="M8[D]"), np.random.default_rng(0)
    rain = rng.exponential(3, len(days))

    def store(x, rain):
        return x[0] * np.convolve(rain, 0.9 ** np.arange(60))[: len(rain)]

    basis, sampled = store([1], rain), np.arange(100, 700, 30)
    flow = 0.4 * basis[sampled] + rng.normal(0, 0.5, len(sampled))
    for name, header, rows in (
        ("weather.csv", "day,rain", zip(days, rain, strict=True)),
        ("flow.csv", "date,flow", zip(days[sampled], flow, strict=True)),
    ):
        project.write(name, header + "\n" + "".join(f"{d},{float(v)}\n" for d, v in rows))
    tables = {"model": {"python": store}, "parameters": {"a": {"min": 0, "max": 1}}, "seed": 1}
    tables["prediction"] = {"draws": 8}
    tables |= {"data": FLOW | {"inputs": {"rain": RAIN}}, "sampler": {"generations": 600}}
    result = dream_mpi.run(tables | {"likelihood": {"kind": "gaussian", "sigma": 0.5}}, quiet=True)
    found, size = result.summary["parameters"]["a"], np.linalg.norm(basis[sampled])
    error = 0.5 / size / np.sqrt(found["ess_bulk"])
    assert abs(found["mean"] - basis[sampled] @ flow / size**2) < 4 * error
    assert result.prediction["mean"].shape == days.shape
