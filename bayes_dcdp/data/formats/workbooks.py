"""Excel workbooks, as rows of text."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_dcdp.data.header import Row
from bayes_dcdp.data.spelling import DOCUMENTATION
from bayes_dcdp.errors import InputError, unknown

ENDINGS = (".xlsx", ".xlsm", ".xls")
_UNCALCULATED = "#UNCALCULATED!"
# A cell of the error type, or one that ends after its formula with no value or an empty one.
_FAILED_CELL = re.compile(rb"""\st=["']e["']|[<:/]f\b[^<>]*>\s*(</?(\w+:)?v ?/?>\s*)*</(\w+:)?c>""")


def workbook_rows(file: Path, sheet: str | None, decimal: str | None) -> list[Row]:
    sheets = pd.read_excel(
        file, sheet_name=None, header=None, dtype=object, na_filter=False, engine="calamine"
    )
    sheets = {name: grid for name, grid in sheets.items() if not grid.empty}
    tables = [name for name in sheets if not DOCUMENTATION.fullmatch(name)]
    if sheet is None and len(tables) == 1:
        sheet = tables[0]
    if sheet is None and len(sheets) != 1:
        raise InputError(
            f"{file.name} has {len(sheets)} sheets with data ({', '.join(sheets)}). "
            "Name one: sheet=... in Python, --sheet on the command line."
        )
    if sheet is not None and sheet not in sheets:
        raise unknown("sheet", sheet, sheets)
    sheet = sheet or next(iter(sheets))
    rows = [[_as_text(cell, decimal) for cell in row] for row in sheets[sheet].to_numpy()]
    # Calamine, which is fast and tolerant, gives an error such as #REF! as an empty cell.
    empty = {(i, j) for i, row in enumerate(rows) for j, cell in enumerate(row) if not cell}
    with file.open("rb") as source:  # An .xls may hold a zip, so only the start can tell.
        find_errors = _errors_in_xlsx if source.read(2) == b"PK" else _errors_in_xls
    if empty:
        for (row, column), error in find_errors(file, sheet).items():
            if (row, column) in empty:
                rows[row][column] = error
    return list(enumerate(rows, start=1))


def _as_text(cell: Any, decimal: str | None) -> str:
    # True numbers are written so that they can be read only one way.
    if isinstance(cell, float) and not cell.is_integer():
        return f"{cell:.17e}".replace(".", decimal or ".")
    return str(int(cell) if isinstance(cell, float) else cell)


def _errors_in_xls(file: Path, sheet: str) -> dict[tuple[int, int], str]:
    import xlrd

    with xlrd.open_workbook(file, logfile=io.StringIO(), ignore_workbook_corruption=True) as book:
        return {
            (row, column): xlrd.error_text_from_code[cell.value]
            for row, cells in enumerate(book.sheet_by_name(sheet).get_rows())
            for column, cell in enumerate(cells)
            if cell.ctype == xlrd.XL_CELL_ERROR
        }


def _errors_in_xlsx(file: Path, sheet: str) -> dict[tuple[int, int], str]:
    """Also formulas that were saved without their result, as programs other than Excel do."""
    with zipfile.ZipFile(file) as archive:
        if not any(_FAILED_CELL.search(archive.read(part)) for part in archive.namelist()):
            return {}  # As in most workbooks, which spares them the slow reader below.
    formulas = {place for place, cell in _cells(file, sheet, False) if cell.data_type == "f"}
    return {
        place: (cell.value or "#VALUE!") if cell.data_type == "e" else _UNCALCULATED
        for place, cell in _cells(file, sheet, True)
        if cell.data_type == "e" or (place in formulas and cell.data_type == "n")
    }


def _cells(file: Path, sheet: str, results: bool) -> Iterator[tuple[tuple[int, int], Any]]:
    import openpyxl

    with file.open("rb") as source, warnings.catch_warnings(action="ignore"):  # Of its styles.
        grid = openpyxl.load_workbook(source, read_only=True, data_only=results)[sheet]
        grid.reset_dimensions()  # Some programs record them wrongly.
        for row, cells in enumerate(grid.iter_rows()):
            yield from (((row, column), cell) for column, cell in enumerate(cells))
