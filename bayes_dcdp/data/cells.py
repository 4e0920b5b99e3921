"""From columns of text to numbers, refusing what could be read in two ways.

Arrow does the work a column at a time, because a Python object for each cell is slow and large.
"""

import re
from string import ascii_lowercase

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_dcdp.data.spelling import BLANKS
from bayes_dcdp.errors import InputError

type Column = np.ndarray | pd.api.extensions.ExtensionArray
_GROUPING = " \u00a0\u202f\u2009'\u2019"  # Besides the mark that is not the decimal one.
_PADDING = pc.TrimOptions(" \t\n\v\f\u00a0\u2009\u200b\u202f\u3000")
_IN_NUMBERS = pc.TrimOptions("0123456789-+−.,eE" + _GROUPING)
_NO_NUMBER = pc.SetLookupOptions(pa.array(BLANKS + [f".{letter}" for letter in ascii_lowercase]))
_NO_TEXT = pc.SetLookupOptions(pa.array(["", ".", "NA", "#N/A"]))  # "none" may be a label.
_STR = pd.StringDtype("pyarrow", na_value=np.nan)
_EMPTY, _ZEROS, _ONE, _NULL = pa.array(["", "00", "1", None])


def trim(columns: dict[str, pa.ChunkedArray]) -> None:
    """Make each column one array, without stray spaces or the rows that hold nothing."""
    filled = np.False_
    for title, column in columns.items():
        columns[title] = pc.utf8_trim(column, options=_PADDING).combine_chunks()
        if not filled.all():
            filled = filled | _numpy(pc.not_equal(columns[title], _EMPTY))
    if not filled.all():
        for title, column in columns.items():
            columns[title] = column.filter(filled)


def read_numbers(
    columns: dict[str, pa.Array], name: str, decimal: str | None, commas_separate: bool
) -> dict[str, Column]:
    """Turn numeric columns into numbers. A column with stray text keeps it, for the checks.

    The columns have their final names, so that `id` is known. They are taken out of `columns` as
    they are read, which frees their memory.
    """
    decimal = decimal or _decimal_mark(columns, name, commas_separate)
    return {
        title: _ids(columns.pop(title)) if title == "id" else _column(columns.pop(title), decimal)
        for title in list(columns)
    }


def _may_be_number(text: pa.Array) -> pa.Array:
    """Whether each cell has only a number's characters, which is quick to tell."""
    return pc.equal(pc.ascii_ltrim(text, options=_IN_NUMBERS), _EMPTY)


def _grouping(decimal: str) -> str:
    return _GROUPING + ",.".replace(decimal, "")


def _is_number(text: pa.Array, decimal: str) -> pa.Array:
    point, grouping = re.escape(decimal), _grouping(decimal)
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+)"
    pattern = rf"^[-+−]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?$"
    return pc.match_substring_regex(text, pattern)


def _decimal_mark(columns: dict[str, pa.Array], name: str, commas_separate: bool) -> str:
    """Decided for the whole file, from cells that can be read only one way."""
    titles = [title for title in columns if title != "id"]
    cells = [columns[title] for title in titles]
    commas = _numbers_with(cells, ",")
    first_points = _numbers_with([text[:100] for text in cells[:20]], ".")
    if len(commas) == 0 and _first_only(".", first_points, commas) is not None:
        return "."
    points = _numbers_with(cells, ".")
    only_point, only_comma = _first_only(".", points, commas), _first_only(",", commas, points)
    if (only_point is None) != (only_comma is None):
        return "." if only_comma is None else ","
    doubtful = commas if commas_separate else pa.concat_arrays([points, commas])
    doubtful = doubtful.filter(_is_number(doubtful, ","))
    if len(doubtful) == 0:
        return "."
    example = doubtful[0] if only_comma is None else only_comma
    rows = {title: columns[title].index(example).as_py() for title in titles}
    title = next(title for title in titles if rows[title] >= 0)
    raise InputError(
        f"{name}, row {rows[title] + 1} of column {title!r}: cannot tell whether the mark in "
        f"{example.as_py()!r} separates decimals or thousands. State the decimal mark: "
        "decimal='.' or ',' in Python, --decimal on the command line."
    )


def _numbers_with(columns: list[pa.Array], mark: str) -> pa.Array:
    cells = pa.chunked_array([text for text in columns if _holds(text, mark)], pa.string())
    cells = cells.filter(_may_be_number(cells))
    return cells.filter(pc.match_substring(cells, mark)).combine_chunks()


def _first_only(mark: str, with_mark: pa.Array, with_other: pa.Array) -> pa.Scalar | None:
    """A cell that is a number only if `mark` is the decimal mark, as 1.5 and 1,000,000 are for "."."""
    other = ",.".replace(mark, "")
    grouped = with_other.filter(pc.greater(pc.count_substring(with_other, other), 1))
    for cells in (with_mark[:100], grouped, with_mark[100:]):
        numbers = cells.filter(_is_number(cells, mark))
        proofs = numbers.filter(pc.invert(_is_number(numbers, other)))
        if len(proofs):
            return proofs[0]
    return None


def _ids(text: pa.Array) -> Column:
    """Integers if that loses nothing: 007 and 7 are different people, as are 1 and 1,000."""
    digits = text
    if len(text) and re.fullmatch(r"\d+([.,]0+)?", text[0].as_py()) and not _all_digits(text):
        all_padded = pc.all(pc.match_substring_regex(text, r"[.,]0+$")).as_py()
        digits = pc.replace_substring_regex(text, r"[.,]0+$" if all_padded else r"[.,]00?$", "")
    if _all_digits(digits) and not _zero_padded(digits) and _longest(digits) <= 15:
        return _numpy(pc.cast(digits, pa.int64()))
    return _text(text, pc.equal(text, _EMPTY))


def _column(text: pa.Array, decimal: str) -> Column:
    """The quick cases come first; the last is general."""
    if _all_digits(text) and not _zero_padded(text) and _longest(text) <= 18:
        return _numpy(pc.cast(text, pa.int64()))
    blank = _blank(text)
    filled = _without(text, blank)
    if filled.null_count == len(text):
        return _text(text, blank)
    if not _may_be_number(filled[:100]).false_count:
        values = _plain_numbers(filled, decimal)
        if values is not None:
            return _narrowed(values)
    if not _may_be_number(filled).true_count:
        return _words(text)
    encoded = text.dictionary_encode()
    return _from_distinct(encoded.dictionary, decimal)[encoded.indices.to_numpy()]


def _plain_numbers(text: pa.Array, decimal: str) -> np.ndarray | None:
    """None unless every cell is null or a number with no grouping, padding or lost digits."""
    if _zero_padded(text) or (decimal == "," and _holds(text, ".")):
        return None
    plain = pc.replace_substring(text, ",", ".") if decimal == "," else text
    try:
        pc.cast(plain[:20], pa.float64())  # Each cell that fails is slow, so try a few first.
        values = _numpy(pc.cast(plain, pa.float64()))
    except pa.ArrowInvalid:
        return None
    return values if (np.abs(values) < 2**53).sum() == len(text) - text.null_count else None


def _from_distinct(text: pa.Array, decimal: str) -> Column:
    """The value of each of a column's distinct cells."""
    numeric, blank = _is_number(text, decimal), _blank(text)
    if not numeric.true_count:
        return _words(text)
    plain = _without(text, pc.invert(numeric))
    for old, new in [*((mark, "") for mark in _grouping(decimal)), ("−", "-"), (",", ".")]:
        plain = pc.replace_substring(plain, old, new) if _holds(plain, old) else plain
    values = _numpy(pc.cast(plain, pa.float64()))
    codes = plain.filter(pc.ascii_is_decimal(pc.ascii_ltrim(plain, "-"))).unique()
    rounded = _numpy(pc.cast(codes, pa.float64()))
    if len(pd.unique(rounded.view("int64"))) < len(codes) or (np.abs(rounded) >= 2**53).any():
        return _text(text, blank)  # Codes or ids that only their spelling keeps apart.
    stray = ~_numpy(pc.or_(numeric, blank))
    return np.where(stray, _numpy(text), values) if stray.any() else _narrowed(values)


def _narrowed(values: np.ndarray) -> np.ndarray:
    whole = (values == np.round(values)).all() and np.abs(values).max() < 2**53
    return values.astype("int64") if whole else values


def _blank(text: pa.Array) -> pa.Array:
    return pc.is_in(pc.ascii_lower(text), options=_NO_NUMBER)


def _holds(text: pa.Array, character: str) -> bool:
    """Searching the column's bytes at once is many times faster than searching each cell."""
    return character.encode() in text.buffers()[2].to_pybytes()


def _all_digits(text: pa.Array) -> bool:
    return pc.ascii_is_decimal(text).false_count == 0


def _zero_padded(text: pa.Array) -> bool:
    """Whether a cell starts with a zero and another digit, and so sorts between 00 and 1."""
    return pc.and_(pc.greater_equal(text, _ZEROS), pc.less(text, _ONE)).true_count > 0


def _longest(text: pa.Array) -> int:
    return pc.max(pc.binary_length(text)).as_py() or 0


def _without(text: pa.Array, empty: pa.Array) -> pa.Array:
    return pc.if_else(empty, _NULL, text) if empty.true_count else text


def _text(text: pa.Array, empty: pa.Array) -> Column:
    return pd.arrays.ArrowStringArray(_without(text, empty), dtype=_STR)


def _words(text: pa.Array) -> Column:
    return _text(text, pc.is_in(text, options=_NO_TEXT))


def _numpy(array: pa.Array) -> np.ndarray:
    return array.to_numpy(zero_copy_only=False, writable=True)
