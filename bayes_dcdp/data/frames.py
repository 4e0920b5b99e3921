"""Tables of any library as pandas DataFrames with plain columns."""

from typing import Any

import numpy as np
import pandas as pd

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
        if not isinstance(dtype, np.dtype):
            frame.isetitem(position, _plain(frame.iloc[:, position]))
    return frame


def _from_other(table: Any) -> pd.DataFrame:
    import narwhals

    # Arrow types first, because the usual route rounds long integers beside an empty cell.
    return (
        narwhals.from_native(table)
        .lazy()
        .collect()
        .to_arrow()
        .to_pandas(types_mapper=pd.ArrowDtype)
    )


def _plain(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.PeriodDtype | pd.DatetimeTZDtype) or column.dtype == "str":
        return column
    if column.dtype.kind == "f":
        return column.astype(column.dtype.numpy_dtype)
    cells = column.astype(object).where(column.notna(), np.nan)
    if column.dtype.kind in "iu" and column.hasnans and (column.abs() > 2**53).any():
        return cells
    return cells.infer_objects()
