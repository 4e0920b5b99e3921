import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet
import pyreadstat
import pytest
import rdata
from invented_files import catalogue_bytes, xls_bytes, xlsx_parts, zipped
from rdata.conversion import convert_python_to_r_data, convert_python_to_r_object
from rdata.conversion.to_r import ConverterFromPythonToR, build_r_list
from rdata.unparser import unparse_file
from small_models import CASES

import bayes_dcdp as dc
from bayes_dcdp.data import read as reading
from bayes_dcdp.data.checks import Checker

TABLE = pd.DataFrame({"id": [1, 2, 3], "job": ["part time", "none", "b"], "pay": [1.5, np.nan, 2]})
FOR_R = TABLE.astype({"job": object})
WRITERS = {
    **dict.fromkeys(
        ["a.csv.gz", "a.csv.bz2", "a.csv.xz", "a.csv.zip", "a.zip", "a.gz"],
        lambda path: TABLE.to_csv(path, index=False),
    ),
    "packed.csv": lambda path: TABLE.to_csv(path, index=False, compression="gzip"),
    "unpacked.csv.gz": lambda path: TABLE.to_csv(path, index=False, compression=None),
    "a.dta.gz": lambda path: TABLE.to_stata(path, write_index=False),
    "a.feather": TABLE.to_feather,
    "both.parquet": TABLE.set_index("id", drop=False).to_parquet,
    "index.parquet": TABLE.set_index(["id", "job"]).to_parquet,
    "unnamed.parquet": TABLE.set_axis([7, 3, 5]).to_parquet,
    "a.por": lambda path: pyreadstat.write_por(TABLE, str(path)),
    "a.rds": lambda path: rdata.write_rds(path, TABLE.astype({"job": "category"})),
    "a.RData": lambda path: rdata.write_rda(path, {"n": np.array([1]), "jobs": FOR_R}),
    "a.raw": lambda path: path.write_text('  id  job  pay \n 1 "part time" 1.5\n 2  none   .\n3 b\t2\n'),
    "r.txt": lambda path: path.write_text('"id" job pay\n"1" 1 "part time" 1.5\n"2" 2 none NA\n3 3 b 2'),
    "comma.dat": lambda path: path.write_text('id job pay\n1 "part time" 1,5\n2 none NA\n3 b 2,0\n'),
}  # fmt: skip


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_table(tmp_path, name):
    WRITERS[name](tmp_path / name)
    found = dc.read(tmp_path / name, encoding="cp1252")
    pd.testing.assert_frame_equal(found, TABLE, check_dtype=False)


def test_archives(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name in ("README.txt", "__MACOSX/._a.csv", "folder/a.csv"):
            archive.writestr(name, TABLE.to_csv(index=False))
    assert len(dc.read(tmp_path / "a.zip")) == 3
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("b.csv", "id,x\n1,2\n")
    with pytest.raises(dc.InputError, match=r"one data file.*b\.csv"):
        dc.read(tmp_path / "a.zip")
    packed = gzip.compress(b"id,x\n" + b"1,2\n" * 1000)
    (tmp_path / "cut.csv.gz").write_bytes(packed[:-10])
    with pytest.raises(dc.InputError, match="Check that it is whole"):
        dc.read(tmp_path / "cut.csv.gz")
    (tmp_path / "big.csv.gz").write_bytes(packed)
    monkeypatch.setattr(reading, "MAX_FILE_BYTES", 1000)
    with pytest.raises(dc.InputError, match="once unpacked"):
        dc.read(tmp_path / "big.csv.gz")


def r_vector(values, **attributes):
    vector = convert_python_to_r_object(np.asanyarray(values))
    vector.attributes = build_r_list(
        [
            (
                ConverterFromPythonToR().convert_to_r_sym(name.strip("_")),
                value
                if isinstance(value, rdata.parser.RObject)
                else convert_python_to_r_object(np.array(value)),
            )
            for name, value in attributes.items()
        ]
    )
    vector.info.attributes, vector.info.object = True, "class_" in attributes
    return vector


def test_the_classes_of_r_columns(tmp_path):
    columns = {
        "id": r_vector(np.array([2**60, 2**60 + 1, 2**60 + 2]).view(float), class_=["integer64"]),
        "married": r_vector(
            [2.0, 1.0, 9.0],
            labels=r_vector([1.0, 2.0], names=["Yes", "No"]),
            na_values=[9.0],
            class_=["haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"],
        ),
        "day": r_vector([0.0, 365.0, np.nan], class_=["Date"]),
        "moment": r_vector([-3600.0] * 3, class_=["POSIXct", "POSIXt"], tzone=["Europe/Berlin"]),
        "local": r_vector([1e7, 1e7, np.nan], class_=["POSIXct", "POSIXt"], tzone=[""]),
        "month": r_vector([1990 + 1 / 12] * 3, class_=["yearmon"]),
        "spell": r_vector([2.0] * 3, class_=["difftime"], units=["weeks"]),
        "size": r_vector(np.ma.array([2, 1, 0], mask=[0, 0, 1], dtype="int32"),
                         levels=["10", "20"], class_=["factor"]),
    }  # fmt: skip
    frame = convert_python_to_r_data(pd.DataFrame(dict.fromkeys(columns, (0.0, 0.0, 0.0))))
    frame.object.value = list(columns.values())
    unparse_file(tmp_path / "a.rds", frame)
    data = dc.read(tmp_path / "a.rds")
    assert data["id"].tolist() == [2**60, 2**60 + 1, 2**60 + 2]
    table = Checker(data)
    np.testing.assert_equal(table.flag("married", optional=True), [0, 1, np.nan])
    np.testing.assert_equal(table.number("size", optional=True), [20, 10, np.nan])
    assert data["day"][1] == pd.Timestamp("1971-01-01") and pd.isna(data["day"][2])
    assert (data["moment"][0].year, data["local"][0].month, data["month"][0].month) == (1970, 4, 2)
    assert data["spell"][0] == pd.Timedelta(days=14)


def test_an_r_file_with_several_data_frames_or_none(tmp_path):
    pay = TABLE[["id", "pay"]]
    rdata.write_rda(tmp_path / "a.rda", {"men": pay, "women": pay[:1]})
    with pytest.raises(dc.InputError, match=r"2 data frames \(men, women\)"):
        dc.read(tmp_path / "a.rda")
    assert len(dc.read(tmp_path / "a.rda", sheet="women")) == 1
    rdata.write_rds(tmp_path / "a.rds", np.ones(3))
    with pytest.raises(dc.InputError, match="no data frame"):
        dc.read(tmp_path / "a.rds")


@pytest.mark.parametrize(
    ("name", "write", "display", "number"),
    [
        ("a.dta", pyreadstat.write_dta, "%tdnn/dd/YY", 366),
        ("a.dta", pyreadstat.write_dta, "%tcDDmonCCYY", 366 * 86_400_000),
        ("a.sav", pyreadstat.write_sav, "MOYR8", 138_141 * 86_400),
        ("a.dta", pyreadstat.write_dta, "%tcHH:MM", 366 * 86_400_000),
        ("a.sav", pyreadstat.write_sav, "DATETIME20", 138_141 * 86_400),
        ("a.xpt", pyreadstat.write_xport, "MONYY7", 366),
        ("a.xpt", pyreadstat.write_xport, "JULIAN7", 366),
        ("a.xpt", pyreadstat.write_xport, "DTDATE9.", 366 * 86_400),
        ("a.xpt", pyreadstat.write_xport, "TOD8.", 366 * 86_400),
    ],
)
def test_dates_in_any_display_format_and_impossible_ones(tmp_path, name, write, display, number):
    table = pd.DataFrame({"id": [1, 2, 3], "hired": [number, np.nan, 4e17]})
    write(table, str(tmp_path / name), variable_format={"hired": display})
    hired = dc.read(tmp_path / name)["hired"]
    assert hired[0] == pd.Timestamp("1961-01-01") and hired[1:].isna().all()


def test_a_duration_keeps_its_days(tmp_path):
    table = pd.DataFrame({"id": [1], "spell": [30 * 3600.0]})
    pyreadstat.write_sav(table, str(tmp_path / "a.sav"), variable_format={"spell": "TIME8"})
    assert dc.read(tmp_path / "a.sav")["spell"][0] == pd.Timedelta(hours=30)


def test_an_impossible_date_leaves_the_other_columns(tmp_path):
    days = pyarrow.array([0, 2**30], pyarrow.date32())
    pyarrow.parquet.write_table(pyarrow.table({"id": [1, 2], "day": days}), tmp_path / "a.parquet")
    book = openpyxl.Workbook()
    for row in [["id", "day"], [1, 30_000], [2, 4e11]]:
        book.active.append(row)
    book.active["B2"].number_format = book.active["B3"].number_format = "yyyy-mm-dd"
    book.save(tmp_path / "a.xlsx")
    for file in tmp_path.iterdir():
        table = Checker(dc.read(file))
        assert table.finish()["id"].tolist() == [1, 2]


@pytest.mark.parametrize("catalogue", ["formats.sas7bcat", "A.SAS7BCAT"])
def test_sas_labels_come_from_the_catalogue_beside_the_file(tmp_path, catalogue):
    table = pd.DataFrame({"id": [1, 2], "married": [2, 1]})
    pyreadstat.write_xport(table, str(tmp_path / "a.xpt"), variable_format={"married": "YESNO3"})
    (tmp_path / catalogue).write_bytes(catalogue_bytes("YESNO", {1: "Yes", 2: "No"}))
    both = zipped({file.name: file.read_bytes() for file in tmp_path.iterdir()})
    (tmp_path / "apart").mkdir()
    (tmp_path / "apart/a.zip").write_bytes(both)
    for name in ("a.xpt", "apart/a.zip"):
        assert Checker(dc.read(tmp_path / name)).flag("married").tolist() == [0, 1]


def test_workbooks_whatever_their_insides(tmp_path):
    rows = [["id", "pay", "kids"], [1, 2.5, ""], [2, "#REF!", 1]]
    theme = zipped({"theme/one.xml": "<a/>"})  # Excel embeds a zip in an .xls.
    (tmp_path / "themed.xls").write_bytes(xls_bytes(rows, theme))
    (tmp_path / "misnamed.xls").write_bytes(zipped(xlsx_parts(rows)))
    moved = {
        name.removeprefix("xl/"): content.replace(b'"/xl/', b'"/').replace(b'"xl/', b'"')
        for name, content in xlsx_parts(rows).items()
    }
    (tmp_path / "moved.xlsx").write_bytes(zipped(moved))
    for file in tmp_path.iterdir():
        assert dc.read(file)["pay"].tolist() == [2.5, "#REF!"], file.name


def test_a_formula_whose_result_is_empty_text_is_an_empty_cell(tmp_path):
    parts = xlsx_parts([["id", "pay"], [1, 2.5], [2, '=""']])
    sheet = "xl/worksheets/sheet1.xml"
    parts[sheet] = parts[sheet].replace(b'<c r="B3"', b'<c r="B3" t="str"')
    (tmp_path / "a.xlsx").write_bytes(zipped(parts))
    np.testing.assert_equal(dc.read(tmp_path / "a.xlsx")["pay"].to_numpy(), [2.5, np.nan])


def test_spreadsheet_errors_are_not_empty_cells(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("pay")
    for row, cells in enumerate([["id", "pay"], [1, 2.5], [2, "=1+1"], [3, "#REF!"]], start=3):
        for column, cell in enumerate(cells, start=26):
            sheet.cell(row, column, cell)
    book.save(tmp_path / "a.xlsx")
    assert dc.read(tmp_path / "a.xlsx")["pay"].tolist() == [2.5, "#UNCALCULATED!", "#REF!"]
    assert dc.read(CASES / "error.xls")["pay"].tolist() == [2.5, "#REF!"]
    assert dc.read(CASES / "error.xls", missing=["#REF!"])["pay"].dtype == float


def test_a_failed_lookup_is_empty_and_mentioned(tmp_path):
    TABLE.to_excel(tmp_path / "a.xlsx", index=False, na_rep="#N/A")
    with pytest.warns(dc.FitWarning, match="#N/A in 'pay'"):
        pd.testing.assert_frame_equal(dc.read(tmp_path / "a.xlsx"), TABLE)


def test_a_sheet_of_notes_is_passed_over(tmp_path):
    for name, other in [("a.xlsx", "Read me"), ("b.xlsx", "men")]:
        with pd.ExcelWriter(tmp_path / name) as book:
            TABLE[:1].to_excel(book, sheet_name=other, index=False)
            TABLE.to_excel(book, sheet_name="women", index=False)
    assert len(dc.read(tmp_path / "a.xlsx")) == 3
    with pytest.raises(dc.InputError, match="2 sheets"):
        dc.read(tmp_path / "b.xlsx")
