"""Columns in which each cell carries its value label.

A label belongs to a cell and not to a column's name, so it follows the cell through a merge, a
rename or a reshape, and goes when the cell is overwritten or computed with. Two waves that code
one question differently can be stacked.

pandas has no public way to group such a column, take its quantiles or give it `.str`, so a few
private hooks are used. That is why pandas' version has an upper bound, and a test checks each hook.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionDtype, no_default, take
from pandas.api.indexers import check_array_indexer

from bayes_dcdp.data.arithmetic import CodedArray, codes_of
from bayes_dcdp.data.tags import NO_TAG, Meaning
from bayes_dcdp.errors import FitWarning, InputError


class LabelledDtype(ExtensionDtype):
    """Of codes that are all numbers, or of codes with text among them."""

    _metadata = ("numpy_dtype",)
    na_value = np.nan
    name = "labelled"

    def __init__(self, numeric: bool = True, common: bool = False) -> None:
        self.common = common  # Whether pandas asked for it to bring two columns together.
        self.numpy_dtype = np.dtype(float if numeric else object)

    def __str__(self) -> str:
        # Parquet and Feather record this name, and must open where the library is not installed.
        return self.numpy_dtype.name

    def __repr__(self) -> str:
        return f"labelled[{self}]"

    @property
    def type(self) -> Any:
        return np.float64 if self._is_numeric else str

    @property
    def kind(self) -> str:
        return self.numpy_dtype.kind

    @property
    def itemsize(self) -> int:
        return self.numpy_dtype.itemsize

    @property
    def _is_numeric(self) -> bool:
        return self.kind == "f"

    @classmethod
    def construct_array_type(cls) -> Any:
        return LabelledArray

    def _get_common_dtype(self, dtypes: list[Any]) -> "LabelledDtype":
        return LabelledDtype(all(dtype.kind in "biuf" for dtype in dtypes), common=True)


class LabelledArray(CodedArray):
    """Sorts and groups by its codes, and keeps each label with its cell."""

    # Holding and moving cells, which keeps their labels.

    @classmethod
    def _from_sequence(
        cls, scalars: Any, *, dtype: Any = None, copy: bool = False
    ) -> "LabelledArray":
        if getattr(dtype, "common", False):
            return LabelledArray._from_sequence(scalars).astype(dtype, copy=copy)
        scalars = scalars.array if isinstance(scalars, pd.Series | pd.Index) else scalars
        if isinstance(scalars, LabelledArray):
            return scalars.copy() if copy else scalars
        if isinstance(scalars, np.ndarray) and scalars.dtype.kind in "if":
            dtype = np.int64 if scalars.dtype.kind == "i" else np.float64
            return LabelledArray(scalars.astype(dtype))
        cells = pd.Series(list(scalars), dtype=object)
        cells = cells.where(cells.notna(), np.nan)
        inferred = cells.infer_objects()
        codes = inferred if inferred.dtype.kind in "if" else cells
        return LabelledArray(codes.to_numpy(copy=True))

    @classmethod
    def _from_factorized(cls, values: np.ndarray, original: "LabelledArray") -> "LabelledArray":
        """Distinct codes, each with its label if all of its cells agree on one."""
        cells = pd.DataFrame({"code": original.codes, "label": original.labels}).drop_duplicates()
        agreed = cells.drop_duplicates("code", keep=False)["code"]
        rows = np.append(agreed.index, -1)[pd.Index(agreed).get_indexer(values)]
        return LabelledArray(values, np.append(original.tags, NO_TAG)[rows])

    @classmethod
    def _concat_same_type(cls, to_concat: Sequence["LabelledArray"]) -> "LabelledArray":
        codes = np.concatenate([part.codes for part in to_concat])
        return LabelledArray(codes, np.concatenate([part.tags for part in to_concat]))

    def _cast_pointwise_result(self, values: Any) -> Any:
        return pd.Series(list(values)).to_numpy()

    @property
    def dtype(self) -> LabelledDtype:
        return LabelledDtype(self.codes.dtype != object)

    @property
    def nbytes(self) -> int:
        return self.codes.nbytes + self.tags.nbytes

    def __len__(self) -> int:
        return len(self.codes)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.codes.tolist())

    def __getitem__(self, key: Any) -> Any:
        if pd.api.types.is_integer(key):
            return self.codes[key]
        key = check_array_indexer(self, key)
        return LabelledArray(self.codes[key], self.tags[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        key, many = check_array_indexer(self, key), pd.api.types.is_list_like(value)
        given = self._from_sequence(value if many else [value])
        self.codes = self.codes.astype(np.result_type(self.codes, given.codes), copy=False)
        self.codes[key] = given.codes if many else given.codes[0]
        self.tags[key] = given.tags if many else given.tags[0]

    def isna(self) -> np.ndarray:
        return pd.isna(self.codes)

    def copy(self) -> "LabelledArray":
        return LabelledArray(self.codes.copy(), self.tags.copy())

    def take(
        self, indices: Any, *, allow_fill: bool = False, fill_value: Any = None
    ) -> "LabelledArray":
        rows = take(np.arange(len(self)), indices, allow_fill=allow_fill, fill_value=-1)
        if (rows >= 0).all():
            return LabelledArray(self.codes[rows], self.tags[rows])
        return self._concat_same_type([self, self._from_sequence([fill_value])])[rows]

    def unique(self) -> "LabelledArray":
        return self._from_factorized(pd.unique(self.codes), self)

    def factorize(self, use_na_sentinel: bool = True) -> tuple[np.ndarray, "LabelledArray"]:
        positions, values = pd.factorize(self.codes, use_na_sentinel=use_na_sentinel)
        return positions, self._from_factorized(values, self)

    def round(self, decimals: int = 0, *args: Any, **kwargs: Any) -> "LabelledArray":
        return LabelledArray(self.codes.round(decimals), self.tags.copy())

    def interpolate(
        self, *, method: str, index: pd.Index, copy: bool, **kwargs: Any
    ) -> "LabelledArray":
        filled = pd.Series(self._numbers(), index).interpolate(method, **kwargs).to_numpy()
        return LabelledArray(np.where(self.isna(), filled, self.codes), self.tags.copy())

    # Looking at the codes.

    def _values_for_factorize(self) -> tuple[np.ndarray, float]:
        return self.codes, np.nan

    def _values_for_argsort(self) -> np.ndarray:
        return self.codes

    def isin(self, values: Any) -> np.ndarray:
        return pd.Series(self.codes).isin(codes_of(values)).to_numpy()

    def map(self, mapper: Any, na_action: Any = None) -> Any:
        return pd.Series(self.codes).map(mapper, na_action=na_action).to_numpy()

    def value_counts(self, dropna: bool = True) -> pd.Series:
        return pd.Series(self.codes).value_counts(sort=False, dropna=dropna)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_str_"):  # What `Series.str` calls.
            raise AttributeError(name)
        return getattr(pd.Series(self.codes).array, name)

    def _formatter(self, boxed: bool = False) -> Callable[[Any], str]:
        return str

    # Leaving the labels behind.

    def _warn_if_codes_mislead(self) -> None:
        meaning = self.tags["meaning"]
        yes, no = meaning == Meaning.YES, meaning == Meaning.NO
        rows = np.flatnonzero((yes & (self.codes != 1)) | (no & (self.codes != 0)))
        if len(rows):
            warnings.warn(
                f"This conversion drops a column's value labels, so {self.labels[rows[0]]!r} is "
                f"now the plain code {self.codes[rows[0]]}. Models take the labelled column as it "
                "is; to get 1 and 0 yourself, compare it with the code for yes.",
                FitWarning,
                stacklevel=3,
            )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        kind = np.dtype(dtype).kind
        if kind in "iub" and self._unanswered.any():
            raise InputError(
                f"Cells labelled {self.labels[self._unanswered][0]!r} have no whole number. "
                "Drop their rows first, or convert to float, which leaves them empty."
            )
        return np.array(self._numbers() if kind == "f" else self.codes, dtype=dtype)

    def __arrow_array__(self, type: Any = None) -> Any:
        import pyarrow

        self._warn_if_codes_mislead()
        return pyarrow.array(self._numbers(), type=type, from_pandas=True)

    def to_numpy(self, dtype: Any = None, copy: bool = False, na_value: Any = no_default) -> Any:
        return pd.Series(np.asarray(self, dtype)).to_numpy(dtype, copy=True, na_value=na_value)

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        dtype = pd.api.types.pandas_dtype(dtype)
        if isinstance(dtype, LabelledDtype):
            array = self.copy() if copy else self
            return _MergeKeys(array.codes, array.tags) if dtype.common else array
        if isinstance(dtype, pd.CategoricalDtype) and dtype.categories is None:
            positions, values = pd.factorize(self, sort=True)
            return pd.Categorical.from_codes(positions, pd.Index(values), ordered=dtype.ordered)
        if dtype.kind in "biuf":
            self._warn_if_codes_mislead()
        if isinstance(dtype, np.dtype) and dtype.kind in "iub" and not self.isna().any():
            return np.asarray(self, dtype)
        plain = pd.Series(self._numbers() if dtype.kind in "iuf" else self.codes).astype(dtype)
        return plain.to_numpy(copy=True) if isinstance(dtype, np.dtype) else plain.array


class _MergeKeys(LabelledArray):
    """To merge on a labelled and a plain column, pandas hashes both as buffers of floats."""

    def __buffer__(self, flags: int) -> memoryview:
        return memoryview(self.codes.astype(float))
