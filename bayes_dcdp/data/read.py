"""`dc.read`: any common data file as a DataFrame."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_dcdp.data.cells import read_numbers, table_from_rows, tidy_name
from bayes_dcdp.data.text import read_text, split_rows
from bayes_dcdp.errors import InputError, unknown

MAX_ROWS = 2_000_000
MAX_FILE_BYTES = 1_000_000_000
_TEXT = (".csv", ".tsv", ".txt", ".tab", ".dat", "")
_STATISTICAL = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
_FORMATS = [*_TEXT[:-1], *_STATISTICAL, ".xlsx", ".xlsm", ".xls", ".parquet"]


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
    """Read a CSV, TSV, Stata, SPSS, SAS, Excel or Parquet file.

    Args:
        path: The file; its ending gives the format.
        columns: Your column names mapped to the model's, as in `{"caseid": "id"}`.
        codes: Per column (under the model's name), your codes mapped to the model's, as in
            `{"choice": {1: "welfare", 2: "work", 3: "home"}}`.
        missing: Values that mean "missing" in every column but `id`, as in `[-1, -2, -3]`.
            An empty list states that negative values are real numbers.
        encoding: Needed only for text that is neither UTF-8 nor UTF-16.
        decimal: `"."` or `","`; needed only where the file leaves it in doubt.
        sheet: Needed only for a workbook with several sheets.
    """
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"There is no file {file}. Check the path.")
    if file.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"{file.name} is over the limit of 1 GB. Keep only the columns you need.")
    table, labels = _load(file, encoding, decimal, sheet)
    check_size(len(table))
    renames = _renames(list(table.columns), columns or {})
    table = table.rename(columns=renames).dropna(how="all").reset_index(drop=True)
    labels = {renames[name]: known for name, known in labels.items()}
    for name in table.columns.drop("id", errors="ignore") if missing else []:
        table[name] = table[name].mask(_keys(table[name]).isin(list(map(_key, missing or []))))
    for name, mapping in (codes or {}).items():
        if tidy_name(name) not in table:
            raise unknown("column in codes", name, table.columns)
        name = tidy_name(name)
        table[name] = _recode(table[name], mapping, labels.pop(name, {}))
    table.attrs = {"value_labels": labels, "missing_codes_stated": missing is not None}
    return table


def check_size(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(
            f"The data have {rows:,} rows and the limit is {MAX_ROWS:,}. "
            "Fit a random sample of the people."
        )


def _load(
    file: Path, encoding: str | None, decimal: str | None, sheet: str | None
) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
    suffix = file.suffix.lower()
    if suffix in _TEXT:
        text = read_text(file, encoding)
        check_size(text.count("\n") - 1)
        table = table_from_rows(split_rows(text, file.name), file.name)
        _renames(list(table.columns), {})
        head = text[:5000]
        return read_numbers(table, file.name, decimal, head.count(",") > head.count(";")), {}
    if suffix not in _FORMATS:
        raise unknown("file type", suffix, _FORMATS)
    try:
        if suffix == ".parquet":
            table = pd.read_parquet(file)
            return table.reset_index(drop=not any(table.index.names)), {}
        if suffix in _STATISTICAL:
            import pyreadstat

            options = {"encoding": encoding} if encoding else {}
            table, meta = getattr(pyreadstat, _STATISTICAL[suffix])(str(file), **options)
            return table, dict(meta.variable_value_labels)
        return _load_workbook(file, decimal, sheet), {}
    except InputError:
        raise
    except Exception as error:  # Each library has its own family of errors for a damaged file.
        raise InputError(
            f"Cannot read {file.name} as a {suffix} file ({error}). Check that it is whole and "
            "that its ending matches its format, or export it as CSV."
        ) from None


def _load_workbook(file: Path, decimal: str | None, sheet: str | None) -> pd.DataFrame:
    sheets = pd.read_excel(
        file, sheet_name=None, header=None, dtype=object, na_filter=False, engine="calamine"
    )
    sheets = {name: grid for name, grid in sheets.items() if not grid.empty}
    if sheet is None and len(sheets) != 1:
        raise InputError(
            f"{file.name} has {len(sheets)} sheets with data ({', '.join(sheets)}). "
            "Name one: sheet=... in Python, --sheet on the command line."
        )
    if sheet is not None and sheet not in sheets:
        raise unknown("sheet", sheet, sheets)
    grid = sheets[sheet or next(iter(sheets))]

    def as_text(cell: Any) -> str:
        # True numbers are written so that they can be read only one way.
        if isinstance(cell, float) and not cell.is_integer():
            return f"{cell:.17e}".replace(".", decimal or ".")
        return str(int(cell) if isinstance(cell, float) else cell)

    rows = [(i + 1, [as_text(cell) for cell in row]) for i, row in enumerate(grid.to_numpy())]
    table = table_from_rows(rows, file.name)
    _renames(list(table.columns), {})
    return read_numbers(table, file.name, decimal, commas_separate=False)


def _renames(found: list[Any], wanted: Mapping[str, str]) -> dict[Any, str]:
    tidy = [tidy_name(name) for name in found]
    mapping = {tidy_name(theirs): tidy_name(ours) for theirs, ours in wanted.items()}
    for theirs in mapping:
        if theirs not in tidy:
            raise unknown("column in the mapping (yours=ours)", theirs, tidy)
    names = [mapping.get(name, name) for name in tidy]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"More than one column is called {repeated[0]!r}. Rename or drop one.")
    return dict(zip(found, names))


def _key(value: Any) -> str:
    """One spelling for 1, 1.0 and '1', and for labels in any case."""
    try:
        return repr(float(value))
    except (TypeError, ValueError):
        return tidy_name(value)


def _keys(column: pd.Series) -> pd.Series:
    return column.astype(object).map({value: _key(value) for value in column.dropna().unique()})


def _recode(column: pd.Series, mapping: Mapping[Any, Any], labels: Mapping[Any, str]) -> pd.Series:
    known = {_key(theirs): ours for theirs, ours in mapping.items()}
    for code, label in labels.items():
        if _key(label) in known:
            known.setdefault(_key(code), known[_key(label)])
    keys = _keys(column)
    left = column[column.notna() & ~keys.isin(list(known))]
    if len(left):
        raise InputError(
            f"Column {column.name!r} holds {left.iloc[0]!r} (row {left.index[0] + 1}), which its "
            "codes do not cover. Add it to the codes, or to the missing values."
        )
    return keys.map(known)
