"""Tables of any library as pandas DataFrames with plain columns."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.data.labelled import LabelledArray, LabelledDtype
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.errors import InputError


def is_table(value: Any) -> bool:
    """Whether `as_frame` takes it."""
    if isinstance(value, pd.DataFrame):
        return True
    import narwhals

    wrapped = narwhals.from_native(value, pass_through=True)
    return isinstance(wrapped, narwhals.DataFrame | narwhals.LazyFrame)


def as_frame(table: Any, name: str = "the data") -> pd.DataFrame:
    """A pandas, polars or Arrow table as a new DataFrame; `name` is for the error.

    Nullable, Arrow and categorical columns become their plain twins, with NaN for an empty cell.
    """
    if not is_table(table):
        raise InputError(
            f"Expected a DataFrame (pandas, polars or Arrow) as {name} and found "
            f"{type(table).__name__}. Read a file with dc.read(path)."
        )
    frame = table.copy(deep=False) if isinstance(table, pd.DataFrame) else _from_other(table)
    for position, dtype in enumerate(frame.dtypes):
        if not isinstance(dtype, np.dtype | LabelledDtype) or dtype == np.dtype(object):
            frame.isetitem(position, _plain(frame.iloc[:, position]))
    return frame


def index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Named levels of the index become columns, unless a column has the name already."""
    taken = set(map(tidy_name, table.columns))
    table = table.set_axis(table.columns.to_flat_index(), axis="columns")
    for level, name in reversed(list(enumerate(table.index.names))):
        if name is not None and tidy_name(name) not in taken:
            cells = _plain(table.index.get_level_values(level).to_series())
            table.insert(0, name, cells.array, allow_duplicates=True)
    return table.reset_index(drop=True)


def tidy_names(names: Iterable[Any]) -> list[str]:
    """Column names as they are compared, which must leave them all different."""
    spellings: dict[str, Any] = {}
    for name in names:
        tidy = tidy_name(name)
        if tidy in spellings:
            both = f"{spellings[tidy]!r} and {name!r}"
            why = "" if spellings[tidy] == name else f": {both} differ only in case or spacing"
            raise InputError(f"More than one column is called {tidy!r}{why}. Rename or drop one.")
        spellings[tidy] = name
    return list(spellings)


def each_distinct(cells: Any, function: Callable[[Any], Any], empty: Any) -> np.ndarray:
    """`function` of each cell, called once for each distinct value."""
    which, distinct = pd.factorize(cells)
    return np.array([*map(function, distinct), empty])[which]


def without_blanks(column: pd.Series) -> pd.Series:
    """Text without its stray spaces, and NaN where that leaves nothing."""
    if column.dtype == "str":
        text = column.str.strip()
        return text.mask(text == "")
    if column.dtype != np.dtype(object):
        return column
    cells = [(cell.strip() or np.nan) if isinstance(cell, str) else cell for cell in column]
    return pd.Series(cells, index=column.index, name=column.name, dtype=object)


def _from_other(table: Any) -> pd.DataFrame:
    import narwhals

    # Without the option, long integers beside an empty cell would be rounded.
    arrow = narwhals.from_native(table).lazy().collect().to_arrow()
    return arrow.to_pandas(integer_object_nulls=True, date_as_object=False)


def _plain(column: pd.Series) -> pd.Series:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) and isinstance(dtype.categories.array, LabelledArray):
        labelled = dtype.categories.array.take(column.cat.codes.to_numpy(), allow_fill=True)
        return pd.Series(labelled, index=column.index)
    if isinstance(dtype, pd.PeriodDtype | pd.DatetimeTZDtype | LabelledDtype) or dtype == "str":
        return column
    if dtype.kind == "f":
        return column.astype(getattr(dtype, "numpy_dtype", np.float64))
    cells = [_plain_cell(cell) for cell in column.astype(object).where(column.notna(), np.nan)]
    objects = pd.Series(cells, index=column.index, dtype=object)
    inferred = objects.infer_objects()
    rounded = inferred.dtype.kind == "f" and (inferred.abs() >= 2**53).any()
    return objects if rounded else inferred


def _plain_cell(cell: Any) -> Any:
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    if isinstance(cell, np.str_) or not isinstance(cell, Hashable):
        return str(cell)
    return cell
