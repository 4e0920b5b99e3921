"""From a grid of text to a typed table: finding the header and reading numbers."""

import re

import numpy as np
import pandas as pd

from bayes_dcdp.data.spelling import BLANKS, tidy_name
from bayes_dcdp.errors import InputError

__all__ = ["read_numbers", "table_from_rows", "tidy_name"]
_SPACES = "[ \u00a0\u202f\u2009'\u2019]"


def table_from_rows(rows: list[tuple[int, list[str]]], name: str) -> pd.DataFrame:
    """Text cells under their header, indexed by line; titles and empty rows are left out."""
    rows = [(line, cells) for line, cells in rows if any(cell.strip() for cell in cells)]
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in rows[:200]]
    start = next((i for i, n in enumerate(filled) if n > max(1, 0.7 * max(filled))), None)
    if start is None or start + 1 == len(rows):
        raise InputError(
            f"{name} holds no table. It needs a header and at least one row, with columns "
            "separated by commas, semicolons, tabs, bars or blanks."
        )
    header, body = [cell.strip() for cell in rows[start][1]], rows[start + 1 :]
    while not header[-1]:
        header.pop()
    width = len(header)
    if all(re.fullmatch(r"[-+.,\d]*(?:[eE][-+]?\d+)?", title) for title in header):
        raise InputError(
            f"{name} has no header: line {rows[start][0]} holds only numbers. "
            "Add a first line that names the columns."
        )
    ragged = [line for line, cells in body if len(cells) < width or "".join(cells[width:]).strip()]
    if ragged:
        raise InputError(
            f"{name}: the header has {width} columns, but line(s) "
            f"{', '.join(map(str, ragged[:5]))} do not ({len(ragged)} in all). Remove notes and "
            "totals, quote text that holds the separator, and check that the file is whole."
        )
    table = pd.DataFrame(
        [cells[:width] for _, cells in body], index=[line for line, _ in body], dtype="str"
    )
    table = table.apply(lambda column: column.str.strip().str.strip("\u00a0\u200b"))
    table.columns = header
    return table.loc[:, [bool(title) for title in header]]


def _pattern(decimal: str) -> str:
    point, comma = re.escape(decimal), re.escape("," if decimal == "." else ".")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:{comma}|{_SPACES})\d{{3}})+)"
    return rf"[-+−]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"


def _decimal_mark(table: pd.DataFrame, name: str, commas_separate: bool) -> str:
    """Decided for the whole file, from cells that can be read only one way."""
    columns = [table[title].drop_duplicates() for title in table if title != "id"]
    cells = pd.concat(columns or [pd.Series(dtype="str")])
    cells = cells[cells.str.contains(r"[.,]")]
    point, comma = cells.str.fullmatch(_pattern(".")), cells.str.fullmatch(_pattern(","))
    only_point, only_comma = cells[point & ~comma], cells[comma & ~point]
    if len(only_point) != 0 and len(only_comma) == 0:
        return "."
    if len(only_comma) != 0 and len(only_point) == 0:
        return ","
    doubtful = only_comma if len(only_comma) else cells[point & comma]
    if commas_separate:
        doubtful = doubtful[doubtful.str.contains(",")]
    if len(doubtful):
        raise InputError(
            f"{name}, line {doubtful.index[0]}: cannot tell whether the mark in "
            f"{doubtful.iloc[0]!r} separates decimals or thousands. State the decimal mark: "
            "decimal='.' or ',' in Python, --decimal on the command line."
        )
    return "."


def read_numbers(
    table: pd.DataFrame, name: str, decimal: str | None, commas_separate: bool
) -> pd.DataFrame:
    """Turn numeric columns into numbers. A column with stray text keeps it, for the checks.

    The columns have their final names, so that `id` is known.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    decimal = decimal or _decimal_mark(table, name, commas_separate)
    return pd.DataFrame(
        {
            title: _ids(text) if title == "id" else _column(text, decimal)
            for title, text in table.items()
        }
    )


def _ids(text: pd.Series) -> pd.Series:
    """Integers if that loses nothing: 007 and 7 are different people, as are 1 and 1,000."""
    zeros = r"[.,]0+$" if text.str.contains(r"[.,]0+$").all() else r"[.,]00?$"
    plain = text.str.replace(zeros, "", regex=True)
    if plain.str.fullmatch(r"0|[1-9]\d{0,14}").all():
        return plain.astype("int64")
    return text.mask(text == "")


def _column(text: pd.Series, decimal: str) -> pd.Series:
    blank = text.str.lower().isin(BLANKS) | text.str.fullmatch(r"\.[a-z]")
    numeric = text.str.fullmatch(_pattern(decimal))
    if not numeric.any():
        # "none" may be a label, so only a column of nothing else counts as empty.
        return text.mask(blank if blank.all() else text.isin(["", ".", "NA", "#N/A"]))
    grouping = f"{_SPACES}|{re.escape(',' if decimal == '.' else '.')}"
    plain = text[numeric].str.replace(grouping, "", regex=True)
    plain = plain.str.replace(",", ".").str.replace("−", "-")
    values = plain.astype("float64").reindex(text.index)
    digits = plain[plain.str.fullmatch(r"\d+")].drop_duplicates()
    if values[digits.index].duplicated().any():
        return text.mask(blank)  # Codes or ids that only their spelling keeps apart.
    if not (numeric | blank).all():
        return values.astype(object).where(numeric | blank, text)
    if plain.str.fullmatch(r"-?\d{1,18}").all() and not blank.any():
        return plain.astype("int64")
    if (values[digits.index] >= 2**53).any():
        return text.mask(blank)
    whole = (values == np.round(values)).all() and values.abs().max() < 2**53
    return values.astype("int64") if whole else values
