"""A short, seeded part of what `make fuzz` does at length."""

import itertools

import pytest
from fuzzing import PARSERS, trials


@pytest.mark.parametrize("name", PARSERS)
def test_mutated_input_gives_a_result_or_a_clear_error(tmp_path, name):
    found = list(itertools.islice(trials(name, 1, tmp_path), 150))
    assert [trial for trial in found if trial[1] not in ("result", "error")] == []
    assert len({outcome for _, outcome in found}) == 2
