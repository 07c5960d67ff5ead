"""The JSON schema agrees with the validation of a run file."""

import json
import tomllib

import jsonschema
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import EXAMPLES, ROOT, RUN

from dream_mpi import InputError
from dream_mpi.cli import main
from dream_mpi.cli.schema import described_schema, dotted_keys
from dream_mpi.config.validate import known_keys, validate
from dream_mpi.methods.registry import schema

SCHEMA = described_schema()
VALIDATOR = jsonschema.Draft7Validator(SCHEMA)


def with_value(key, value):
    table = tables = tomllib.loads(RUN)
    *parents, name = key.split(".")
    for parent in parents:
        table = table.setdefault(parent, {})
    table[name] = value
    return tables


def test_the_command_prints_a_valid_schema_that_describes_every_key(capsys):
    assert main(["schema"]) == 0
    jsonschema.Draft7Validator.check_schema(printed := json.loads(capsys.readouterr().out))
    keys = dict(dotted_keys(printed))
    for key in known_keys(schema()):
        assert len(keys[key]["description"]) > 15 and "](" not in keys[key]["description"], key
    assert "Default: 8" in keys["sampler.chains"]["description"]


def test_every_shipped_run_file_passes():
    paths = [*EXAMPLES.glob("*/*.toml"), *ROOT.glob("dream_mpi/starters/*/*.toml")]
    assert len(paths) > 20
    for path in paths:
        if path.name != "campaign.toml":
            VALIDATOR.validate(tomllib.loads(path.read_text()))


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("sampler.chain", 8),
        ("sampler.chains", 0),
        ("sampler.budget", 0),
        ("sampler.method", "dram"),
        ("sampler.until.rhat", 1),
        ("model.output.colum", "q"),
        ("model.timeout", True),
        ("model.timeout", "10 parsecs"),
        ("likelihood.kind", "gausian"),
        ("parameters.a.prior", "logunifrom"),
        ("model.store", "yes"),
        ("data.column", 1.5),
        ("checkpoint.parallel", "always"),
        ("parameters.a.min", "0"),
    ],
)
def test_a_mistake_is_marked(key, value):
    assert VALIDATOR.is_valid(tomllib.loads(RUN)) and not VALIDATOR.is_valid(with_value(key, value))


SCALARS = st.sampled_from([True, 0, 1, 2, 1e5, 0.5, -1, "a", "auto", "10m", "1962-01-01"])
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("a"), inner),
    max_leaves=3,
)
# The values of these two are checked after the tables are.
KEYS = sorted(
    {key for key, _ in dotted_keys(SCHEMA, in_entries=False)} - {"parameters", "likelihood.kind"}
)


@settings(max_examples=25)
@given(VALUES)
def test_nothing_that_a_run_accepts_is_marked(value):
    for key in KEYS:
        try:
            validate(tables := with_value(key, value), schema())
        except InputError:
            continue
        VALIDATOR.validate(tables)
