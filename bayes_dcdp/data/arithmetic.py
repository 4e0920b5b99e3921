"""Comparing and computing with labelled cells. `labelled` explains them, and the private hooks."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from bayes_dcdp.data.tags import NO_TAG, Meaning


class CodedArray(ExtensionArray):
    """Compares by its codes. Arithmetic gives plain numbers.

    A cell labelled "Don't know" or the like equals its code, but counts as NaN in arithmetic.
    """

    __array_priority__ = 1000

    def __init__(self, codes: np.ndarray, tags: np.ndarray | None = None) -> None:
        self.codes = codes
        self.tags = np.full(len(codes), NO_TAG) if tags is None else tags

    @property
    def labels(self) -> np.ndarray:
        """Each cell's label, or None."""
        return self.tags["label"]

    @property
    def _unanswered(self) -> np.ndarray:
        return self.tags["meaning"] == Meaning.NO_ANSWER

    def _numbers(self) -> np.ndarray:
        unanswered = self._unanswered
        return np.where(unanswered, np.nan, self.codes) if unanswered.any() else self.codes.copy()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if any(isinstance(item, pd.Series | pd.Index | pd.DataFrame) for item in inputs):
            return NotImplemented
        compares = ufunc.__name__.startswith(("equal", "not_equal", "less", "greater"))
        return getattr(ufunc, method)(*map(codes_of if compares else _numbers, inputs), **kwargs)

    def _reduce(
        self, name: str, *, skipna: bool = True, keepdims: bool = False, **kwargs: Any
    ) -> Any:
        result = getattr(pd.Series(self._numbers()), name)(skipna=skipna, **kwargs)
        return np.array([result]) if keepdims else result

    def _accumulate(self, name: str, *, skipna: bool = True, **kwargs: Any) -> np.ndarray:
        return getattr(pd.Series(self._numbers()), name)(skipna=skipna, **kwargs).to_numpy()

    def _quantile(self, qs: np.ndarray, interpolation: str) -> np.ndarray:
        return pd.Series(self._numbers()).quantile(qs, interpolation).to_numpy()

    def _groupby_op(self, *, how: str, **kwargs: Any) -> Any:
        if how in ("first", "last") or self.codes.dtype == object:
            return super()._groupby_op(how=how, **kwargs)
        if how in ("min", "max"):  # These pick a cell, which keeps its label.
            order = np.argsort(self.codes, kind="stable")
            ranks = np.where(pd.isna(self._numbers()), np.nan, np.argsort(order))
            picked = pd.array(ranks, dtype="Int64")._groupby_op(how=how, **kwargs)
            return self[order].take(picked.to_numpy(int, na_value=-1), allow_fill=True)
        result = pd.array(self._numbers())._groupby_op(how=how, **kwargs)
        return np.asarray(result)

    def _groupby_quantile(self, **kwargs: Any) -> np.ndarray:
        return np.asarray(pd.array(self._numbers(), dtype="Float64")._groupby_quantile(**kwargs))

    def __neg__(self) -> np.ndarray:
        return -self._numbers()

    def __pos__(self) -> np.ndarray:
        return self._numbers()

    def __abs__(self) -> np.ndarray:
        return abs(self._numbers())

    def __invert__(self) -> np.ndarray:
        return ~self._numbers()


def codes_of(value: Any) -> Any:
    return value.codes if isinstance(value, CodedArray) else value


def _numbers(value: Any) -> Any:
    return value._numbers() if isinstance(value, CodedArray) else value


def _operator(name: str, plain: Callable[[Any], Any]) -> Callable[[CodedArray, Any], Any]:
    """The operator of a plain Series, applied to the codes or the numbers."""

    def method(self: CodedArray, other: Any) -> Any:
        if isinstance(other, pd.Series | pd.Index | pd.DataFrame):
            return NotImplemented
        result = getattr(pd.Series(plain(self)), name)(plain(other))
        return result.to_numpy(copy=True) if isinstance(result.dtype, np.dtype) else result.array

    return method


for _name in ("eq", "ne", "lt", "le", "gt", "ge"):
    setattr(CodedArray, f"__{_name}__", _operator(f"__{_name}__", codes_of))
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"):
    for _method in (f"__{_name}__", f"__r{_name}__"):
        setattr(CodedArray, _method, _operator(_method, _numbers))
