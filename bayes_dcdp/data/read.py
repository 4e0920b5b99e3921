"""`dc.read`: any common data file, or a table in memory, as a DataFrame."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_dcdp.data.cells import read_numbers, trim
from bayes_dcdp.data.formats import archives, columnar, r, statistical, workbooks
from bayes_dcdp.data.frames import (
    as_frame,
    each_distinct,
    index_as_columns,
    is_table,
    tidy_names,
    without_blanks,
)
from bayes_dcdp.data.header import columns_under, find_header
from bayes_dcdp.data.labels import shown_cell, split_labels
from bayes_dcdp.data.spelling import Lookup, number_in, tidy_name
from bayes_dcdp.data.text import read_text, split_text
from bayes_dcdp.errors import InputError, listing, unknown, warn

MAX_ROWS = 2_000_000
MAX_FILE_BYTES = 1_000_000_000
_TEXT = (".csv", ".tsv", ".txt", ".tab", ".dat", ".raw", ".asc", ".prn", "")
_WORDLESS = "^[^a-z]*e?[^a-z]*$"  # A number may have an exponent.
_FORMATS = [*_TEXT, *statistical.READERS, *workbooks.ENDINGS, *columnar.ENDINGS, *r.ENDINGS]


def read(
    path: Any,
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
        path: The file, whose ending gives the format; or a pandas, polars or Arrow table, which
            is left unchanged.
        columns: Your column names mapped to the model's, as in `{"caseid": "id"}`.
        codes: Per column (under the model's name), your codes mapped to the model's, as in
            `{"choice": {1: "welfare", 2: "work", 3: "home"}}`.
        missing: Values or labels that mean "missing" in every column but `id`, as in
            `[-1, -2, -3]`. An empty list states that negative values are real numbers.
        encoding: Needed only for text that is not UTF-8 and has no byte-order mark.
        decimal: `"."` or `","`; needed only where the file leaves it in doubt. For a table
            in memory, it asks for the numbers in columns of text to be read.
        sheet: Needed only for a workbook with several sheets, or an R file with several
            data frames.
    """
    columns, codes = _mapping("columns", columns), _mapping("codes", codes)
    blanks = _as_list(missing)
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    if isinstance(path, str | os.PathLike):
        table = _load(_existing(path), columns, blanks, encoding, decimal, sheet)
    elif not is_table(path):
        raise InputError(f"Expected a file's path or a DataFrame and found {type(path).__name__}.")
    elif encoding or sheet:
        raise InputError("encoding and sheet are for files. Leave them out for a DataFrame.")
    else:
        table = _from_memory(path, columns, decimal)
    if all(column.hasnans for _, column in table.items()):
        table = table.dropna(how="all").reset_index(drop=True)
    if blanks:
        table = _frame({name: _emptied(column, blanks) for name, column in table.items()})
    for name, mapping in codes.items():
        if tidy_name(name) not in table:
            raise unknown("column in codes", name, table.columns)
        name = tidy_name(name)
        table[name] = _recode(table[name], _mapping(f"The codes of {name!r}", mapping))
    table.attrs = {"missing_codes_stated": False, **getattr(path, "attrs", {})}
    if missing is not None:
        table.attrs["missing_codes_stated"] = True
    return table


def check_size(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(
            f"The data have {rows:,} rows and the limit is {MAX_ROWS:,}. "
            "Fit a random sample of the people."
        )


def _existing(path: str | os.PathLike[str]) -> Path:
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
    blanks: list[Any],
    encoding: str | None,
    decimal: str | None,
    sheet: str | None,
) -> pd.DataFrame:
    with _as_input_error(file), archives.unpacked(file, _FORMATS, MAX_FILE_BYTES) as plain:
        suffix = plain.suffix.lower()
        if suffix in statistical.READERS:
            return _tidied(statistical.read_statistical(plain, encoding, file.parent), columns)
        if suffix in r.ENDINGS:
            return _tidied(as_frame(r.read_r(plain, encoding, sheet)), columns)
        if suffix in columnar.ENDINGS:
            return _tidied(index_as_columns(columnar.read_columnar(plain)), columns)
        if suffix in workbooks.ENDINGS:
            rows, commas_separate = workbooks.workbook_rows(plain, sheet, decimal), False
            titled = columns_under(find_header(rows, file.name), rows, file.name)
        elif suffix in _TEXT:
            titled, commas_separate = split_text(_content(plain, encoding), file.name)
        else:
            raise unknown("file type", suffix, [*filter(None, _FORMATS), *archives.ENDINGS])
    names = _new_names([title for title, _ in titled], columns)
    text = dict(zip(names, [column for _, column in titled]))
    del titled  # So that each column's text is freed once it has been read.
    trim(text)
    if "#n/a" not in map(tidy_name, blanks):
        _mention_failed_lookups(text, file.name)
    return _frame(read_numbers(text, file.name, decimal, commas_separate))


def _content(file: Path, encoding: str | None) -> bytes:
    content = read_text(file, encoding).encode()
    check_size(content.count(b"\n") - 1)
    return content


def _from_memory(given: Any, columns: Mapping[str, str], decimal: str | None) -> pd.DataFrame:
    table = _tidied(index_as_columns(as_frame(given)), columns)
    if decimal is None:
        return table
    text = table.select_dtypes("str").fillna("")
    cells = {name: pa.array(column.tolist(), pa.string()) for name, column in text.items()}
    return _frame(dict(table.items()) | read_numbers(cells, "The table", decimal, False))


def _tidied(table: pd.DataFrame, columns: Mapping[str, str]) -> pd.DataFrame:
    """A table whose columns have their types already, with our names and no stray spaces."""
    check_size(len(table))
    table = table.reset_index(drop=True)
    names = _new_names(list(table.columns), columns)
    return _frame({name: without_blanks(cells) for name, (_, cells) in zip(names, table.items())})


def _frame(columns: Mapping[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(columns, copy=False)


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


def _mention_failed_lookups(text: Mapping[str, pa.Array], name: str) -> None:
    """Excel writes #N/A both for a value that is missing and for a lookup that failed."""
    mark = pa.scalar("#N/A")
    failed = [repr(title) for title, cells in text.items() if pc.equal(cells, mark).true_count]
    if failed:
        warn(
            f"{name}: #N/A in {listing(failed)} counts as an empty cell. If that is meant, "
            "say so with missing=['#N/A'] or --missing '#N/A'."
        )


def _new_names(titles: list[Any], wanted: Mapping[str, str]) -> list[str]:
    names, lookup = list(titles), Lookup(map(str, titles) if wanted else [])
    for theirs, ours in wanted.items():
        matches = lookup.candidates(str(theirs))
        if not matches:
            raise unknown("column in the mapping (yours=ours)", theirs, map(tidy_name, titles))
        for position in matches:
            names[position] = ours
    return tidy_names(names)


def _emptied(column: pd.Series, blanks: list[Any]) -> pd.Series:
    if column.name == "id":
        return column
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        numbers = [number for number in map(number_in, blanks) if number is not None]
        absent = np.isin(column.to_numpy(), numbers)
    else:
        candidates = column
        if column.dtype == "str":
            # Matching is slow, so leave out text that shares no word with them.
            words = [word for blank in blanks for word in re.findall("[a-z]+", str(blank).lower())]
            may_match = column.str.contains("|".join([_WORDLESS, *words]), case=False)
            candidates = column.where(may_match)
        absent = candidates.notna().to_numpy(copy=True)
        absent[absent] = _position_among(column[absent], [(blank, 0) for blank in blanks]) >= 0
    return as_frame(column.mask(absent).to_frame()).iloc[:, 0] if absent.any() else column


def _position_among(column: pd.Series, pairs: list[tuple[Any, Any]]) -> np.ndarray:
    """Which pair has each cell's code, or else its label, first; -1 if none or if two disagree."""
    lookup = Lookup(key for key, _ in pairs)

    def position(cell: Any) -> int:
        matches = lookup.candidates(cell)
        agreed = matches and all(pairs[other][1] == pairs[matches[0]][1] for other in matches[1:])
        return matches[0] if agreed else -1

    codes, tags = split_labels(as_frame(column.to_frame()).iloc[:, 0])
    by_code = each_distinct(codes, position, -1)
    return np.where(by_code >= 0, by_code, each_distinct(tags["label"], position, -1))


def _recode(column: pd.Series, mapping: Mapping[Any, Any]) -> pd.Series:
    position = _position_among(column, list(mapping.items()))
    left = np.flatnonzero(column.notna() & (position < 0))
    if len(left):
        raise InputError(
            f"Column {column.name!r} holds {shown_cell(column, left[0])} (row {left[0] + 1}), which "
            "its codes do not cover. Add it to the codes, or to the missing values."
        )
    return pd.Series(position).map(dict(enumerate(mapping.values())))
