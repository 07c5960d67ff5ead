"""Workbooks and MATLAB files give the numbers that their own programs show."""

import datetime
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from dream_mpi import InputError
from dream_mpi.config.schema import DataSettings
from dream_mpi.problem.observations import read_observations
from dream_mpi.tables import workbook

DAY = datetime.datetime(2020, 2, 28)
MATRIX = np.array([[1, 2.5], [2, 3.5], [3, 4.5]])


def read(file, **keys):
    return read_observations(DataSettings(file=str(file), **keys), True, "gaussian")


def save(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title.strip("_"))
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_sheet_with_a_title_dates_and_gaps(tmp_path):
    days = [DAY + datetime.timedelta(hours=8 * n) for n in range(5)]
    cells = [0.1 + 0.2, "#N/A", None, "2,5", "#DIV/0!"]
    rows = [["Gauge 7"], [], ["date", "flow\n(m3/s)"], *zip(days, cells, strict=True)]
    path = save(tmp_path / "q.xlsx", notes=[["Read weekly"]], data=rows)
    found = read(path, column="flow (m3/s)", date="date", missing="#DIV/0!")
    np.testing.assert_allclose(found.values, [0.3, np.nan, np.nan, 2.5, np.nan], rtol=1e-15)
    assert found.labels.rows[0].values.tolist() == days


def test_a_sheet_is_chosen_by_name_or_position(tmp_path):
    path = save(tmp_path / "q.xlsx", _2019=[["q"], [1]], Later=[["q"], [2]])
    for sheet, value in (("2019", 1), (2019, 1), ("later", 2), (2, 2)):
        assert read(path, sheet=sheet).values.tolist() == [value]
    for sheet, message in ((None, "'2019', 'Later' all hold numbers"), ("Latr", "mean 'Later'")):
        with pytest.raises(InputError, match=message):
            read(path, **{"sheet": sheet} if sheet else {})


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("#VALUE!", "row 3, column 1: '#VALUE!'"),
        ("=A2*2", "row 3, column 1: 'a formula without a saved result'"),
        ("1,234", "row 3, column 1: '1,234 as text'"),
    ],
)
def test_a_cell_without_a_sure_number_is_named(tmp_path, cell, message):
    path = save(tmp_path / "q.xlsx", data=[["q", "t"], [1, 1], [cell, 2], [3, 3], [4, 4]])
    with pytest.raises(InputError, match=message):
        read(path, column="q")


def test_a_workbook_that_unpacks_too_far_is_refused_unread(tmp_path, monkeypatch):
    path = save(tmp_path / "q.xlsx", data=[["q"], [1]])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet9.xml", bytes(workbook.MAX_UNPACKED))
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(InputError, match="limit of 128 MiB"):
        read(path)


def test_a_stray_cell_far_out_and_an_old_workbook_are_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD9000"] = 1
    book.save(tmp_path / "q.xlsx")
    (tmp_path / "q.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(100))
    for name, message in (("q.xlsx", "spans more than"), ("q.xls", r"Save it as plain \.xlsx")):
        with pytest.raises(InputError, match=message):
            read(tmp_path / name, column=1)


def save_hdf5(path, variables):
    """Writes a file as MATLAB's `save -v7.3` does: each array transposed, with its class."""

    def add(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, entry in value.items():
                add(item, field, entry)
        elif isinstance(value, str):
            codes = np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None]
            item, kind = group.create_dataset(name, data=codes), "char"
        elif value.dtype == object:
            links = [add(group.file.require_group("#refs#"), text, text).ref for text in value]
            item, kind = group.create_dataset(name, data=[links], dtype=h5py.ref_dtype), "cell"
        else:
            item, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            add(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("write", [savemat, save_hdf5])
@pytest.mark.parametrize(
    ("variables", "keys"),
    [
        ({"M": MATRIX}, {"column": 2}),
        ({"M": MATRIX, "other": np.ones(7)}, {"variable": "M", "column": 2}),
        ({"M": MATRIX.T}, {"column": 2, "transpose": True}),
        ({"q": MATRIX[:, 1]}, {}),
        ({"q": MATRIX[:, 1:]}, {}),
        ({"Meas": {"Y": MATRIX[:, 1:], "N": np.array([3.0])}}, {"column": "Meas.Y"}),
        ({"Meas": {"Y": MATRIX[:, 1], "t": MATRIX[:, 0]}}, {"variable": "Meas", "column": "y"}),
    ],
)
def test_matlab_files_of_both_versions(tmp_path, write, variables, keys):
    write(tmp_path / "q.mat", variables)
    found = read(tmp_path / "q.mat", **keys)
    assert found.values.tolist() == [2.5, 3.5, 4.5] and not found.warnings


@pytest.mark.parametrize("write", [savemat, save_hdf5])
def test_matlab_names_dates_and_a_matrix_on_its_side(tmp_path, write):
    wells, days = np.array(["W1", "W10", "Süd"], dtype=object), 730486 + np.arange(3.0) / 2
    write(path := tmp_path / "q.mat", {"q": MATRIX[:, 1], "well": wells, "t": days, "M": MATRIX.T})
    found = read(path, column="q", names="well", date="t", date_format="datenum")
    assert found.labels.names.values.tolist() == wells.tolist()
    assert str(found.labels.rows[0].values[1]) == "2000-01-01T12:00:00"
    assert "data.transpose = true" in read(path, variable="M", column=2).warnings[0]
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="cannot read it as a MATLAB file"):
        read(path, column="q")


def test_a_mat_file_of_plain_text_is_read_as_text(tmp_path):
    np.savetxt(tmp_path / "q.mat", MATRIX)
    assert read(tmp_path / "q.mat", column=2).values.tolist() == [2.5, 3.5, 4.5]
