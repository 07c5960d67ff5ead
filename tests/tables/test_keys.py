"""A join finds the row with the same keys, and no other."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dream_mpi.tables.dates import read_dates
from dream_mpi.tables.keys import ABSENT, REPEATED, Key, join

ROWS = st.lists(st.tuples(st.integers(0, 4), st.sampled_from("abc"), st.integers(0, 2)), min_size=1)


def keys_of(rows):
    days, names, times = map(np.array, zip(*rows, strict=True))
    columns = {"date": days.astype("M8[D]").astype("M8[s]"), "name": names, "time": times / 3}
    return [Key(kind, (kind,), values) for kind, values in columns.items()]


@given(ROWS, ROWS)
def test_a_join_agrees_with_a_search_row_by_row(wanted, offered):
    expected = [
        {0: ABSENT, 1: offered.index(row) if row in offered else 0}.get(
            offered.count(row), REPEATED
        )
        for row in wanted
    ]
    assert join(keys_of(wanted), keys_of(offered)).tolist() == expected


@pytest.mark.parametrize(
    ("kind", "wanted", "offered", "expected"),
    [
        ("name", ["W1", "Big  Creek", "w10"], ["W10", "big creek", "w1"], [2, 1, 0]),
        ("name", ["01013500", "7", "0"], ["7.0", "1013500", "00"], [1, 0, 2]),
        ("name", ["a", "A"], ["A", "a"], [1, 0]),
        ("name", ["Aa"], ["AA", "aa"], [REPEATED]),
        ("name", ["1.1", "10"], ["1.10", "1"], [ABSENT, ABSENT]),
        ("time", [0, 0.3, 1 / 3], [0.333333, 0.1 + 0.2, 1e-17, np.nan], [2, 1, 0]),
        ("time", [1.0, 2.0], [1.000001, 1.0, 2.01], [1, ABSENT]),
        ("time", [1.7e9, 1.8e9], [1.7e9 + 1, 1.8e9], [ABSENT, 1]),
    ],
)
def test_what_counts_as_the_same_key(kind, wanted, offered, expected):
    ours, theirs = ([Key(kind, (), np.array(values))] for values in (wanted, offered))
    assert join(ours, theirs).tolist() == expected


def test_time_zones_count_where_both_sides_have_them():
    def dates(*cells):
        return [Key("date", (), *read_dates(np.array(cells), None, str))]

    local = dates("2020-01-01T01:00+01:00")
    assert join(local, dates("2020-01-01T00:00Z", "2020-01-01T01:00Z")).tolist() == [0]
    assert join(local, dates("2020-01-01T00:00", "2020-01-01T01:00")).tolist() == [1]
