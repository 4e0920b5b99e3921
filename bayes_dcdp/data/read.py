"""`dc.read`: any common data file as a DataFrame."""

import os
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.data.cells import read_numbers, table_from_rows
from bayes_dcdp.data.formats import archives, columnar, r, statistical, workbooks
from bayes_dcdp.data.frames import (
    as_frame,
    each_distinct,
    index_as_columns,
    tidy_names,
    without_blanks,
)
from bayes_dcdp.data.labels import shown_cell, split_labels
from bayes_dcdp.data.spelling import Lookup, tidy_name
from bayes_dcdp.data.text import read_text, split_rows
from bayes_dcdp.errors import FitWarning, InputError, listing, unknown

MAX_ROWS = 2_000_000
MAX_FILE_BYTES = 1_000_000_000
_TEXT = (".csv", ".tsv", ".txt", ".tab", ".dat", ".raw", ".asc", ".prn", "")
_FORMATS = [*_TEXT, *statistical.READERS, *workbooks.ENDINGS, *columnar.ENDINGS, *r.ENDINGS]


def read(
    path: str | os.PathLike[str],
    *,
    columns: Mapping[str, str] | None = None,
    codes: Mapping[str, Mapping[Any, Any]] | None = None,
    missing: Sequence[float | str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a text, Stata, SPSS, SAS, R, Excel, Parquet or Feather file, compressed or not.

    A column with value labels holds its codes, and each cell keeps its label until it is changed.

    Args:
        path: The file; its ending gives the format.
        columns: Your column names mapped to the model's, as in `{"caseid": "id"}`.
        codes: Per column (under the model's name), your codes mapped to the model's, as in
            `{"choice": {1: "welfare", 2: "work", 3: "home"}}`.
        missing: Values or labels that mean "missing" in every column but `id`, as in
            `[-1, -2, -3]`. An empty list states that negative values are real numbers.
        encoding: Needed only for text that is neither UTF-8 nor UTF-16.
        decimal: `"."` or `","`; needed only where the file leaves it in doubt.
        sheet: Needed only for a workbook with several sheets, or an R file with several
            data frames.
    """
    file = _existing(path)
    columns, codes = _mapping("columns", columns), _mapping("codes", codes)
    stated = missing is not None
    blanks = _as_list(missing)
    table = _load(file, columns, blanks, encoding, decimal, sheet)
    check_size(len(table))
    table.columns = _new_names(list(table.columns), columns)
    for name in table.columns:
        table[name] = without_blanks(table[name])
    table = table.dropna(how="all").reset_index(drop=True)
    for name in table.columns.drop("id", errors="ignore") if blanks else []:
        absent = _position_among(table[name], [(blank, 0) for blank in blanks]) >= 0
        if absent.any():
            table[name] = as_frame(table[[name]].mask(pd.Series(absent), axis="index"))[name]
    for name, mapping in codes.items():
        if tidy_name(name) not in table:
            raise unknown("column in codes", name, table.columns)
        name = tidy_name(name)
        table[name] = _recode(table[name], _mapping(f"The codes of {name!r}", mapping))
    table.attrs = {"missing_codes_stated": stated}
    return table


def check_size(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(
            f"The data have {rows:,} rows and the limit is {MAX_ROWS:,}. "
            "Fit a random sample of the people."
        )


def _existing(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file and found {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    if not os.path.isfile(file):
        raise InputError(f"There is no file {file}. Check the path.")
    if file.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"{file.name} is over the limit of 1 GB. Keep only the columns you need.")
    return file


def _as_list(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if pd.api.types.is_list_like(given) else [given]


def _mapping(name: str, given: Any) -> dict[Any, Any]:
    if not isinstance(given, Mapping | pd.Series | None):
        raise InputError(f"{name} must be a dict from yours to the model's, not {given!r}.")
    return {} if given is None else dict(given.items())


def _load(
    file: Path,
    columns: Mapping[str, str],
    blanks: Collection[Any],
    encoding: str | None,
    decimal: str | None,
    sheet: str | None,
) -> pd.DataFrame:
    with _as_input_error(file), archives.unpacked(file, _FORMATS, MAX_FILE_BYTES) as plain:
        suffix, commas_separate = plain.suffix.lower(), False
        if suffix in statistical.READERS:
            return statistical.read_statistical(plain, encoding, file.parent)
        if suffix in r.ENDINGS:
            return as_frame(r.read_r(plain, encoding, sheet))
        if suffix in columnar.ENDINGS:
            return index_as_columns(columnar.read_columnar(plain))
        if suffix in workbooks.ENDINGS:
            rows = workbooks.workbook_rows(plain, sheet, decimal)
        elif suffix in _TEXT:
            text = read_text(plain, encoding)
        else:
            raise unknown("file type", suffix, [*filter(None, _FORMATS), *archives.ENDINGS])
    if suffix in _TEXT:
        check_size(text.count("\n") - 1)
        rows, separator = split_rows(text, file.name)
        commas_separate = separator == "," or text.count(",", 0, 5000) > text.count(";", 0, 5000)
    table = table_from_rows(rows, file.name)
    if "#n/a" not in map(tidy_name, blanks):
        _mention_failed_lookups(table, file.name)
    titles = list(table.columns)
    table.columns = _new_names(titles, columns)
    return read_numbers(table, file.name, decimal, commas_separate).set_axis(titles, axis="columns")


@contextmanager
def _as_input_error(file: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, ImportError):
        raise
    except Exception as error:  # Each library has its own family of errors for a damaged file.
        raise InputError(
            f"Cannot read {file.name} as a {file.suffix.lower()} file ({error}). Check that it is "
            "whole and that its ending matches its format, or export it as CSV."
        ) from None


def _mention_failed_lookups(table: pd.DataFrame, name: str) -> None:
    failed = [repr(title) for title, cells in table.items() if (cells == "#N/A").any()]
    if failed:
        warnings.warn(
            f"{name}: #N/A in {listing(failed)} counts as an empty cell. If that is meant, "
            "say so with missing=['#N/A'] or --missing '#N/A'.",
            FitWarning,
            stacklevel=4,
        )


def _new_names(found: list[Any], wanted: Mapping[str, str]) -> list[str]:
    names, lookup = list(found), Lookup(map(str, found))
    for theirs, ours in wanted.items():
        matches = lookup.candidates(str(theirs))
        if not matches:
            raise unknown("column in the mapping (yours=ours)", theirs, map(tidy_name, found))
        for position in matches:
            names[position] = ours
    return tidy_names(names)


def _position_among(column: pd.Series, pairs: list[tuple[Any, Any]]) -> np.ndarray:
    """Which pair has each cell's code, or else its label, first; -1 if none or if two disagree."""
    lookup = Lookup(key for key, _ in pairs)

    def position(cell: Any) -> int:
        found = lookup.candidates(cell)
        agreed = found and all(pairs[other][1] == pairs[found[0]][1] for other in found[1:])
        return found[0] if agreed else -1

    codes, tags = split_labels(as_frame(column.to_frame()).iloc[:, 0])
    by_code = each_distinct(codes, position, -1)
    return np.where(by_code >= 0, by_code, each_distinct(tags["label"], position, -1))


def _recode(column: pd.Series, mapping: Mapping[Any, Any]) -> pd.Series:
    found = _position_among(column, list(mapping.items()))
    left = np.flatnonzero(column.notna() & (found < 0))
    if len(left):
        raise InputError(
            f"Column {column.name!r} holds {shown_cell(column, left[0])} (row {left[0] + 1}), which "
            "its codes do not cover. Add it to the codes, or to the missing values."
        )
    return pd.Series(found).map(dict(enumerate(mapping.values())))
