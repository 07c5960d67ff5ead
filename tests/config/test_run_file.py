import contextlib
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import RUN

from dream_mpi import InputError
from dream_mpi.config.run_file import parse_override, read_tables
from dream_mpi.config.validate import known_keys
from dream_mpi.config.values import parse_duration
from dream_mpi.driver.planning import planned, read_settings
from dream_mpi.driver.request import RunRequest
from dream_mpi.methods.registry import schema


@pytest.mark.parametrize(
    ("text", "key", "value"),
    [
        ("sampler.chains=16", ("sampler", "chains"), 16),
        ("sampler.method=mt-dream-zs", ("sampler", "method"), "mt-dream-zs"),
        ("checkpoint.every=60s", ("checkpoint", "every"), "60s"),
        ("parameters.'a b'={ min = 0, max = 1 }", ("parameters", "a b"), {"min": 0, "max": 1}),
        ("output=2024", ("output",), "2024"),
        ('output="a=b"', ("output",), "a=b"),
    ],
)
def test_set(text, key, value):
    assert parse_override(text) == (key, value)


def test_paths_follow_the_file_and_those_from_set_the_working_directory(project, monkeypatch):
    monkeypatch.chdir(project.folder.parent)
    tables = read_tables(project.run_file, [parse_override("data={file='q.csv'}")])
    assert tables["output"] == str(project.out)
    assert tables["model"]["python"] == f"{project.folder / 'model.py'}:f"
    assert tables["data"]["file"] == str(project.folder.parent / "q.csv")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_run_file_as_windows_saves_it(project, encoding):
    expected = read_tables(project.run_file)
    project.run_file.write_bytes(f"# débit{RUN}".replace("\n", "\r\n").encode(encoding))
    assert read_tables(project.run_file) == expected


@given(st.integers(0, 9), st.integers(0, 99), st.integers(0, 59), st.integers(0, 59))
def test_durations(days, hours, minutes, seconds):
    total = ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    for text in (
        f"{days}d{hours}h{minutes}m{seconds}s",
        f"{days}-{hours}:{minutes:02}:{seconds:02}",
    ):
        assert parse_duration(text) == parse_duration(total) == total


SCALARS = st.booleans() | st.integers(-3, 40) | st.floats() | st.sampled_from(["", "a", "normal"])
WORDS = st.sampled_from(["min", "max", "prior", "sd", "mean", "sum", "parameter", "cov", "size"])
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner), max_leaves=6
)
KEYS = [
    *known_keys(schema()),
    "parameters.a",
    *(f"parameters.v.{k}" for k in ("sd", "start", "min")),
]


@pytest.mark.slow
@settings(max_examples=1500)
@given(st.sampled_from(KEYS), VALUES)
def test_any_value_at_any_key_is_taken_or_refused_by_name(key, value):
    tables = {
        "model": {"python": "live:f"},
        "parameters": {"a": {"min": 0, "max": 1}, "v": {"size": 2, "prior": "halfnormal", "sd": 1}},
        "data": {"values": [1.0, 2.0]},
        "likelihood": {"kind": "gaussian"},
    }
    request = RunRequest(
        tables, [(tuple(key.split(".")), value)], live={"f": lambda x, **options: x[:2]}
    )
    with contextlib.ExitStack() as stack:
        try:
            given = read_settings(request)
            plan = stack.enter_context(planned(request, given))
            asked = plan.method.make_sampler(plan).ask()
        except InputError as error:
            assert error.key
        else:
            sampler = plan.settings.sampler
            assert asked.size == (sampler.search or sampler.chains) and json.dumps(plan.identity)


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("sampler.column", 1, "It belongs under [data]."),
        ("sampler.scale", 1, "under [data] or under [abc]."),
        ("data.delimiter", "tab", "The choices are ',', ';', '\\t', '|' or ' '."),
    ],
)
def test_an_error_names_the_right_table_and_readable_choices(project, key, value, words):
    with pytest.raises(InputError) as caught:
        read_settings(RunRequest(project.run_file, [(tuple(key.split(".")), value)]))
    assert words in str(caught.value)
