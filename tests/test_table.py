"""The table reader gives the right numbers or a clear error, and never anything else."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import public_data

from dream_mpi.config.schema import DataSettings
from dream_mpi.problem.observations import read_observations
from dream_mpi.problem.table import Table, TableError

NAN = float("nan")


def column(text, name, **options):
    table = Table(text, **options)
    return table.numbers(table.find(name))


@pytest.mark.parametrize(
    ("text", "name", "expected"),
    [
        ("t,q\n1,2.5\n2,3\n", "q", [2.5, 3]),
        ("1 2.5\n  2\t\t3  \n", 2, [2.5, 3]),
        ("2.5\n3\n\n", 1, [2.5, 3]),
        ("NA\n3\n", 1, [NAN, 3]),
        ("q\n7\n", "q", [7]),
        ("t;q\n1;2,5\n2;1.003,5\n", "q", [2.5, 1003.5]),
        ("t q\n1,0 2,5\n2,0 3,5\n", 1, [1, 2]),
        ('"t","q, m3/s"\n1,"1,002.5"\n2,"3"\n', "q, m3/s", [1002.5, 3]),
        ("Leaf River 1952\n\n t , Flow \nd,mm\n1,2.5\n,\n2,3\n", "flow", [2.5, 3]),
        ("# t q\n1 2.5\n# gauge moved\n2 3\n", "q", [2.5, 3]),
        ("t,q\n1,\n2,NA\n3,nan\n4,#N/A\n5,1\n", "q", [NAN, NAN, NAN, NAN, 1]),
        ("date,q\n2020-01-01,\n2020-01-02,4\n", "q", [NAN, 4]),
        ("t\tq\tr\n1\t\t3\n2\t4\t5\n", "r", [3, 5]),
        ("t,q,\n1,2.5,\n2,3,\n", "q", [2.5, 3]),
        ("1.0D+03 1\n\u22122e-1 2\n", 1, [1000, -0.2]),
        ("t,q,note\n1,2,\n2,3,\n", "q", [2, 3]),
        ('t,q,note\n1,2,"iced\nover"\n2,3,fine\n', "q", [2, 3]),
        ("time,2m_temp\n1,2\n", "2m_temp", [2]),
        ("q,Q\n1,2\n", "Q", [2]),
    ],
)
def test_files_as_people_save_them(text, name, expected):
    np.testing.assert_array_equal(column(text, name), expected)


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        ("", 1, "no rows"),
        ("t,q\n", 1, "no numbers"),
        ("t,q\n1,2\n2,3x\n3,4\n4,5\n", "q", "line 3, column 2: '3x'"),
        ("1,2x\n2,3\n3,4\n4,5\n", 2, "line 1 could be a header or a flawed row"),
        ("t q r\n1 2 3\n2 3\n3 4 5\n", "q", "line 3 has 2 values"),
        ("q\n1\n\n2\n", "q", "line 3 is blank"),
        ("q\n1,5\n2,5\n", 1, "decimal comma"),
        ("t;q\n1;1,234\n2;2,345\n", "q", "decimals or thousands"),
        ("t,q\n1,inf\n2,1\n3,1\n", "q", "line 2"),
        ("day,q,site\n2020-01-01,ice,a\n2020-01-02,1,b\n2020-01-03,1,b\n", "q", "line 2, col"),
        ("site,q\na,#DIV/0!\nb,1\nc,2\n", "q", "line 2, column 2"),
        ("site,q\na,1\nb,2\nTotal,3\n", "q", "line 4 is labelled 'Total'"),
        ("q,q\n1,2\n", "q", "2 columns are named"),
        ("t q\n1 1 2\n2 2 3\n", "q", "no header with 3 names"),
    ],
)
def test_what_is_ambiguous_is_refused(text, name, message):
    with pytest.raises(TableError, match=message):
        column(text, name)


def test_options_settle_what_is_ambiguous():
    assert column("q\n1,5\n2,5\n", 1, decimal=",").tolist() == [1.5, 2.5]
    assert column("t;q\n1;1,234\n", "q", decimal=".").tolist() == [1234]
    assert column("t,1,2\n1,5,6\n", 2, skip=1).tolist() == [5]


@given(
    st.lists(
        st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=3),
        min_size=1,
        max_size=8,
    ),
    st.sampled_from([",", ";", "\t", " ", "   ", ", ", "|"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    st.sampled_from(["", "Title", "# remark"]),
)
def test_round_trip(tmp_path_factory, rows, delimiter, encoding, line_end, title):
    lines = [
        title,
        delimiter.join(["t", "débit", "z"]),
        *(delimiter.join(map(repr, r)) for r in rows),
    ]
    path = tmp_path_factory.getbasetemp() / "round trip.csv"
    path.write_bytes(line_end.join(lines).encode(encoding))
    table = Table.read(path, 0, None, None)
    assert table.numbers(table.find("débit")).tolist() == [row[1] for row in rows]


@settings(max_examples=1000)
@given(st.text('0123456789.,;\t\n\n "#-eNAq', max_size=40), st.sampled_from([1, 2, "q"]))
def test_any_text_gives_numbers_or_a_table_error(text, name):
    try:
        values = column(text, name)
    except TableError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert 0 < len(values) <= text.count("\n") + 1 and not np.isinf(values).any()


def test_an_undeclared_missing_value_code_is_warned_about(project):
    data = DataSettings(file=str(project.write("q.csv", "q\n1\n-9999\n")))
    assert "data.missing = -9999" in read_observations(data, True, "gaussian").warnings[0]


def test_the_leaf_river_file():
    path = public_data("leaf_river/bound.txt")
    data = DataSettings(file=str(path), column=4, inputs={"rain": {"sum": [6, 7, 8, 9]}})
    found, record = read_observations(data, True, "gaussian"), np.loadtxt(path)
    assert np.array_equal(found.values, record[:, 3]) and len(record) == 3717
    assert np.array_equal(found.inputs["rain"], record[:, 5:].sum(axis=1))
