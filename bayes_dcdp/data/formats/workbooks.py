"""Excel workbooks, as rows of text."""

import os
import re
import zipfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from bayes_dcdp.data.spelling import DOCUMENTATION
from bayes_dcdp.errors import InputError, unknown

ENDINGS = (".xlsx", ".xlsm", ".xls")
_UNCALCULATED = "#UNCALCULATED!"


def workbook_rows(
    file: Path, sheet: str | None, decimal: str | None
) -> list[tuple[int, list[str]]]:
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
    # Calamine gives an error, such as #REF!, as an empty cell.
    errors = (
        _errors_in_xlsx(file, sheet) if zipfile.is_zipfile(file) else _errors_in_xls(file, sheet)
    )
    for (row, column), error in errors.items():
        if row < len(rows) and column < len(rows[row]):
            rows[row][column] = error
    return list(enumerate(rows, start=1))


def _as_text(cell: Any, decimal: str | None) -> str:
    # True numbers are written so that they can be read only one way.
    if isinstance(cell, float) and not cell.is_integer():
        return f"{cell:.17e}".replace(".", decimal or ".")
    return str(int(cell) if isinstance(cell, float) else cell)


def _errors_in_xls(file: Path, sheet: str) -> dict[tuple[int, int], str]:
    import xlrd

    with open(os.devnull, "w") as log, xlrd.open_workbook(file, logfile=log) as book:
        return {
            (row, column): xlrd.error_text_from_code[cell.value]
            for row, cells in enumerate(book.sheet_by_name(sheet).get_rows())
            for column, cell in enumerate(cells)
            if cell.ctype == xlrd.XL_CELL_ERROR
        }


def _errors_in_xlsx(file: Path, sheet: str) -> dict[tuple[int, int], str]:
    """Also formulas that were saved without their result, as programs other than Excel do."""
    errors, row = {}, -1
    with zipfile.ZipFile(file) as archive, archive.open(_part_of(archive, sheet)) as part:
        for _, element in ElementTree.iterparse(part):
            if not element.tag.endswith("}row"):
                continue
            row, column = int(element.get("r", row + 2)) - 1, -1
            for cell in element:
                column = _column_number(cell.get("r", "")) if cell.get("r") else column + 1
                value, formula = cell.findtext("{*}v"), cell.find("{*}f")
                if cell.get("t") == "e":
                    errors[row, column] = value or "#VALUE!"
                elif formula is not None and not value and cell.get("t") != "str":
                    errors[row, column] = _UNCALCULATED
            element.clear()
    return errors


def _part_of(archive: zipfile.ZipFile, sheet: str) -> str:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    entry = next(item for item in book.iterfind(".//{*}sheet") if item.get("name") == sheet)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(item.attrib["Target"] for item in links if item.get("Id") == link)
    return target[1:] if target.startswith("/") else f"xl/{target}"


def _column_number(reference: str) -> int:
    """0 for A1 and 26 for AA1."""
    number = 0
    for letter in re.sub(r"\d", "", reference):
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1
