"""The table reader gives the right numbers or a clear error, and never anything else."""

import datetime

import h5netcdf.legacyapi
import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import netcdf_file
from support import public_data

from dream_mpi import InputError
from dream_mpi.config.schema import DataSettings
from dream_mpi.problem.observations import read_observations
from dream_mpi.tables import bulk
from dream_mpi.tables.base import TableError, TextFormat
from dream_mpi.tables.delimited import DelimitedTable

NAN = float("nan")


def column(text, name, **options):
    table = bulk.TextTable(text, TextFormat(**options))
    table.prepare([index := table.find(name)], [])
    return table.numbers(index)


def read(file, **keys):
    return read_observations(DataSettings(file=str(file), **keys), True, "gaussian")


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
        ("q\n0.5-100\n1.5+101\n", 1, [0.5e-100, 1.5e101]),
        ("q,Q\n1,2\n", "Q", [2]),
        ("45.1\n250\ny m d\tq\tr\n1980 01 01\t2.5\t7\n1980 01 02\t3\t8\n", 4, [2.5, 3]),
        ("y m d\tq\n1980 01 01\t2.5\n1980 01 02\t3\n", "d", [1, 2]),
        ("when\tq\n2020-01-01 12:00\t2.5\n2020-01-01 13:00\t3\n", 2, [2.5, 3]),
        ("site name\tq\nWell 1\t1 234,5\nWell 2\t2,5\n", 2, [1234.5, 2.5]),
        ("t q\n1\t2.5\n2\t3\n", "q", [2.5, 3]),
        ('"t" "q"\n"a" 1 2.5\n"b" 2 3\n', "t", [1, 2]),
        ("t\tq\n1\t11\t2.5\n3\t12\t3\n", "q", [2.5, 3]),
        ('"","t","q"\n"1",11,2.5\n"2",12,3\n', "q", [2.5, 3]),
        ("\tq\n0\t2.5\n1\t3.5\n", "q", [2.5, 3.5]),
        ("t,,q\n1,5,2.5\n2,6,3\n", "q", [2.5, 3]),
        ("t,,q\n1,5,\n2,6,\n", "q", [NAN, NAN]),
        (",0,1\n0,2.5,7.5\n1,3.5,8.5\n", 2, [2.5, 3.5]),
        ("date,01013500\n2020-01-01,2.5\n2020-01-02,3\n", "01013500", [2.5, 3]),
        ("0,1\n1,2.7\n2,7.4\n", 2, [1, 2.7, 7.4]),
        ("# t q\n0 1\n0.5 1.6\n", "q", [1, 1.6]),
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
        ("q,r\n1,2\n#DIV/0!,3\n4,5\n6,7\n", "q", "line 3, column 1: '#DIV/0!'"),
        ("0,1\n10.5,3.1\n11.5,2.9\n", 2, "line 1 could be a header or a row of data"),
        ("0\n3.1\n2.9\n", 1, "data.header"),
        ("well,2020\nW1,3.1\nW2,2.9\n", 2, "data.header"),
        ("date q\n2020-01-01 3.1 0.2\n2020-01-02 2.9 0.3\n", "q", "one name fewer"),
        ("t,q\n1,2\n2,Ice\n3,4\n", "q", "'Ice' .* list it in data.missing"),
        ("q,q\n1,2\n", "q", "2 columns are named"),
        ("t q\n1.5 1 2\n2.5 2 3\n", "q", "one name fewer"),
    ],
)
def test_what_is_ambiguous_is_refused(text, name, message):
    with pytest.raises(TableError, match=message):
        column(text, name)


def test_options_settle_what_is_ambiguous():
    assert column("q\n1,5\n2,5\n", 1, decimal=",").tolist() == [1.5, 2.5]
    assert column("t;q\n1;1,234\n", "q", decimal=".").tolist() == [1234]
    assert column("t,1,2\n1,5,6\n", 2, skip=1).tolist() == [5]
    numbered = "0,1\n10.5,3.1\n11.5,2.9\n"
    assert column(numbered, "1", header=True).tolist() == [3.1, 2.9]
    assert column(numbered, 2, header=False).tolist() == [1, 3.1, 2.9]
    assert column("t,q\n0,1\n0.5,1.6\n", 2, header=True).tolist() == [1, 1.6]
    assert column("depth,10,20\n1,5.5,6.5\n2,7.5,8.5\n", "20", header=True).tolist() == [6.5, 8.5]
    assert column("x y\nW1 1 2\nW2 3 4\n", "x", header=True).tolist() == [1, 3]
    assert column("a b\tq\n1 2\t3\n4 5\t6\n", 2, delimiter="\t").tolist() == [3, 6]


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        ("y m\tq\n1980 01\t2.5\n1980 02\t3\n", 3, "counted by blanks and tabs alike"),
        ("y m\tmean q\n1980 01\t2.5\n1980 02\t3\n", 2, "counted by tabs only"),
        ("t q\n1 11 2.5\n2 12 3\n", "q", "R's row names"),
        ("2001,2002\n" + "1.5,2.5\n" * 5, 2, "line 1 is taken as data"),
    ],
)
def test_what_is_read_but_in_doubt_is_warned_about(project, text, name, message):
    [warning] = read(project.write("q.txt", text), column=name).warnings
    assert message in warning


@pytest.mark.parametrize("rows", [4, 2000])
def test_words_for_missing_values(project, rows):
    cells = ["ICE", "Eqp", "-99", "***", *map(str, range(rows))]
    text = "t\tq\n" + "".join(f"{t}\t{cell}\n" for t, cell in enumerate(cells))
    found = read(project.write("q.rdb", text), column="q", missing=["Ice", "eqp", "-99", "***"])
    np.testing.assert_array_equal(found.values, [NAN] * 4 + list(range(rows)))


def test_a_date_with_blanks_keeps_its_column_among_tabs(project):
    file = project.write("q.txt", "01 02 2020\t2.5\n02 02 2020\t3\n")
    found = read(file, column=2, date=1, date_format="%d %m %Y")
    assert found.values.tolist() == [2.5, 3] and not found.warnings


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
    assert read(path, column="débit").values.tolist() == [row[1] for row in rows]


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


CELLS = st.sampled_from(
    [
        *[
            "",
            " ",
            "NA",
            "#N/A",
            "nan",
            "1.5",
            "-2",
            " 3 ",
            "1,5",
            '"1,5"',
            '"2"',
            "1.234",
            "1,234",
        ],
        *[
            "1e3",
            "1D3",
            "inf",
            "1_0",
            "0x1",
            "x",
            "\u22121",
            "1 000",
            "é",
            '"a;b"',
            '"',
            "#",
            "1e999",
        ],
    ]
)


def outcome(read_column):
    try:
        return str(read_column().tolist())
    except TableError:
        return "refused"


@pytest.mark.slow
@settings(max_examples=1500)
@given(
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from(["7.5", "7", "7,5", '"7"', "NA", "2020-01-01"]),
    st.integers(1, 3),
    st.lists(st.tuples(st.integers(0, 19), st.lists(CELLS, max_size=4)), max_size=2),
    st.booleans(),
)
def test_the_quick_reader_and_the_careful_one_agree(delimiter, usual, width, flaws, trailing):
    """A flaw may lie in the part from which the layout is judged, or beyond it."""
    rows = [[*[usual] * (width - 1), str(row)] for row in range(20)]
    for row, cells in flaws:
        rows[row] = cells
    text = "\n".join(delimiter.join(r) + delimiter * trailing for r in ["tuq"[-width:], *rows])
    with pytest.MonkeyPatch.context() as patch:
        for name, lines in (("bulk.HEAD", 4), ("splitting.SAMPLE", 5)):
            patch.setattr(f"dream_mpi.tables.{name}", lines)
        for name in {1, "q"}:

            def careful(name=name):
                table = DelimitedTable(text, TextFormat())
                return table.numbers(table.find(name))

            assert outcome(lambda name=name: column(text, name)) == outcome(careful)


@pytest.mark.parametrize(
    "line",
    ["{0},{1}", "2020-01-01,{1},site", '"{0}","{1}"', "{0};{2}", "{0}  {1}D0", "{0}\t{1}\t\t"],
)
def test_long_files_do_not_go_cell_by_cell(line):
    lines = [line.format(i, f"{i}.25", f"{i},25") for i in range(2000)]
    lines[900:901] = "# gauge moved", line.format(900, "NA", "").replace("NAD0", "NA")
    table = bulk.TextTable("Title\n" + "\n".join(lines), TextFormat())
    table.prepare([1], [0])
    expected = np.where(np.arange(2000) == 900, NAN, np.arange(2000) + 0.25)
    np.testing.assert_array_equal(table.numbers(1), expected)
    assert table.place(-1) == "line 2002" and "_whole" not in vars(table)


DAYS = "date,q\n" + "\n".join(f"2020-02-{day},{day}" for day in range(20, 30))


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (DAYS, {"rows": [3, 5]}),
        (DAYS, {"rows": [-8, -6]}),
        (DAYS, {"date": "date"}),
        (DAYS.replace("2020-02-", "2020/2/"), {"date": 1}),
        (DAYS.replace(",2", " 9:30,2"), {"date": 1}),
        (DAYS.replace("-", ""), {"date": 1}),
        (DAYS.replace("2020-02-", "02/2020/"), {"date": 1, "date_format": "%m/%Y/%d"}),
        (DAYS.replace("-", ",").replace("date", "y,m,d"), {"date": ["y", "m", "d"]}),
    ],
)
def test_a_range_of_rows_or_dates(project, text, keys):
    dates = {"dates": [datetime.date(2020, 2, 22), "2020-02-24"]} if "date" in keys else {}
    found = read(project.write("q.csv", text), column="q", scale=2, **keys, **dates)
    assert found.values.tolist() == [44, 46, 48] and "kept rows 3 to 5" in found.notes[0]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (DAYS, {"rows": [3, 11]}, "it has 10 rows"),
        (DAYS, {"dates": ["2020-02-22", "2020-02-24"]}, "set data.date"),
        (
            DAYS,
            {"date": 1, "dates": ["2020-02-22", "2020-03-01"]},
            "runs from 2020-02-20 to 2020-02-29",
        ),
        (DAYS, {"date": 1, "dates": ["2020-02-19", "2020-02-22"]}, "does not cover"),
        (DAYS.replace("-24", "-23"), {"date": 1}, "line 6: 2020-02-23 does not come after"),
        (DAYS.replace("2020", "2021"), {"date": 1}, "line 11: '2021-02-29'"),
        (DAYS.replace("2020-02-", "01/02/20"), {"date": 1}, "line 2: .* data.date_format"),
        ("d m y q\n30 1 2020 4\n", {"date": [1, 2, 3]}, "year, month and day"),
        ("   q\n 1.5\n  2.5\n", {"widths": [4]}, "line 3 .* more than the 4"),
        ("PK\x03\x04\x00", {}, "cannot read it as a workbook"),
        ("GIF89a\x00", {}, "not a text file"),
    ],
)
def test_what_does_not_fit_is_named(project, text, keys, message):
    (project.folder / "q.csv").write_text(text)
    with pytest.raises(InputError, match=f"q.csv: .*{message}"):
        read(project.folder / "q.csv", column="q", **keys)


def test_a_day_that_is_left_out_is_warned_about(project):
    found = read(project.write("q.csv", DAYS.replace("2020-02-24,24\n", "")), column="q", date=1)
    assert "from 2020-02-23 to 2020-02-25" in found.warnings[0]


def test_fixed_widths(project):
    file = project.write("q.txt", "Flows\nyear day flow\n1999 9 12.5\n199910-12.5\n199911\n# end\n")
    np.testing.assert_array_equal(
        read(file, column="flow", widths=[4, 2, 5]).values, [12.5, -12.5, NAN]
    )


def test_arrays(project):
    folder, table = project.folder, np.array([[1, 2.5], [2, -99.9], [3, 4]], dtype=np.float32)
    np.save(folder / "matrix.npy", table)
    np.save(folder / "column.npy", table[:, 1])
    np.save(folder / "fields.npy", np.rec.fromarrays(table.T, names="t,Q"))
    with h5py.File(folder / "data.h5", "w") as file:
        file.update(
            {"site/q": table[:, 1], "table": table, "cube": np.ones((2, 2, 2)), "short": [1]}
        )
    for name, keys in (
        ("matrix.npy", {"column": 2}),
        ("column.npy", {}),
        ("fields.npy", {"column": "q"}),
        ("data.h5", {"column": "/site/q"}),
        ("data.h5", {"column": 2, "variable": "table"}),
    ):
        np.testing.assert_array_equal(
            read(folder / name, missing=-99.9, **keys).values, [2.5, NAN, 4]
        )
    assert "-99.9" in read(folder / "column.npy").warnings[0]
    np.save(folder / "objects.npy", np.array([{}]), allow_pickle=True)
    (folder / "cut.h5").write_bytes((folder / "data.h5").read_bytes()[:900])
    for name, keys, message in (
        ("data.h5", {"column": 1}, "no order"),
        ("data.h5", {"column": "cube"}, "is not a column"),
        ("data.h5", {"column": ["site/q", "short"]}, "3 and 1 rows"),
        ("objects.npy", {}, "cannot read it as npy"),
        ("cut.h5", {"column": "q"}, "cannot read it as hdf5"),
    ):
        with pytest.raises(InputError, match=message):
            read(folder / name, **keys)


@pytest.mark.parametrize("classic", [False, True])
def test_netcdf_with_packed_values_and_times(project, classic):
    path = project.folder / "q.nc"
    attributes = {
        "scale_factor": np.float64(0.5),
        "add_offset": np.float64(10),
        "missing_value": np.int16(-1),
    }
    content = {
        "time": ([0, 24, 48, 72], {"units": "hours since 2020-1-1 00:00:00"}),
        "q": ([2, 4, -1, 8], attributes),
    }
    with netcdf_file(path, "w") if classic else h5netcdf.legacyapi.Dataset(path, "w") as file:
        file.createDimension("time", 4)
        for name, (values, own) in content.items():
            variable = file.createVariable(name, "h" if classic else "i2", ("time",))
            variable[:] = values
            for key, value in own.items():
                setattr(variable, key, value)
    found = read(path, column="q", date="time", dates=["2020-01-02", "2020-01-04"])
    np.testing.assert_array_equal(found.values, [12, NAN, 14])


def test_a_file_that_is_too_large_is_refused_unread(project):
    with (project.folder / "q.csv").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(InputError, match="over the limit of 1 GiB"):
        read(project.folder / "q.csv")


def test_the_other_public_records():
    whole = read(path := public_data("leaf_river/alldata.prn"), column=[4, 10], date=[3, 2, 1])
    record = np.array(path.read_text().split(), dtype=float).reshape(-1, 10)
    assert np.array_equal(whole.values, record[:, [3, 9]]) and not whole.warnings
    assert "(1952-07-28 to 1988-" in whole.notes[0]

    air = read(public_data("buenos_aires/air_pollution_bsas.csv"), column="co")
    assert air.count == 2484 < len(air.values)

    path, keys = public_data("mopex/03451500.dly"), {"format": "mopex", "column": "discharge"}
    river = read(path, inputs={"rain": "rain"}, **keys)
    flows = np.array([float(line[28:38]) for line in path.read_text().splitlines()])
    np.testing.assert_array_equal(river.values, np.where(flows == -99, NAN, flows))
    assert "(1948-01-01 to 2003-12-31)" in river.notes[0] and river.inputs["rain"][0] == 10.09
    assert read(path, dates=["1960-01-01", "1966-12-31"], spinup=731, **keys).count == 1826
    with pytest.raises(InputError, match=r'data\.format = "mopex"'):
        read(path, column=6)
