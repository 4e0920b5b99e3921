"""Finding the header among the rows of a text file or a sheet, and the columns under it."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import batched, chain

import numpy as np
import pyarrow as pa

from bayes_dcdp.data.spelling import BLANKS
from bayes_dcdp.errors import InputError

type Row = tuple[int, list[str]]  # The line on which it ends, and its cells.
type TextColumns = list[tuple[str, pa.ChunkedArray]]  # Each with its title.
_NUMBER_OR_DATE = re.compile(r"[-+−.,]*\d[-+\d.,:/ eE]*")
_NOTE = re.compile(r":$|: |^#.")  # As in "Source:" or "# Made by".


@dataclass(frozen=True)
class Header:
    line: int
    titles: list[str]  # Empty for a column with no name, such as pandas' index.
    row_length: int  # Of the last row seen, which may end in empty cells.

    def named(self, columns: Sequence[pa.ChunkedArray]) -> TextColumns:
        return [(title, column) for title, column in zip(self.titles, columns) if title]


def find_header(rows: Iterable[Row], name: str, row_names: bool = False) -> Header:
    """The row that names the columns, below any titles and notes.

    With `row_names`, the rows may start with their number, for which the header has no cell, as
    after R's `write.table` or pandas' `to_string`.
    """
    top = _top(rows)
    counts = [len(cells) - cells.count("") for _, cells in top]
    full = max(1, 0.7 * max(counts, default=0))
    start = next((i for i, count in enumerate(counts) if count > full), None)
    if start is not None:
        start = _corrected(top, start, name)
    if start is None or start + 1 == len(top):
        raise InputError(
            f"{name} holds no table. It needs a header and at least one row, with columns "
            "separated by commas, semicolons, tabs, bars or blanks."
        )
    line, titles = top[start]
    body = [cells for _, cells in top[start + 1 :]]
    if all(re.fullmatch(r"[-+.,\d]*(?:[eE][-+]?\d+)?", title) for title in titles):
        raise InputError(
            f"{name} has no header: line {line} holds only numbers. "
            "Add a first line that names the columns."
        )
    if row_names and all(len(cells) == len(titles) + 1 for cells in body):
        numbers = {cells[0] for cells in body if cells[0].isdecimal()}
        titles = ["", *titles] if len(numbers) == len(body) else titles
    # A last column with no name is one only if it is full. A few cells there have overflowed.
    while not titles[-1] and not all(any(cells[len(titles) - 1 : len(titles)]) for cells in body):
        titles.pop()
    return Header(line, titles, row_length=len(body[-1]))


def _top(rows: Iterable[Row]) -> list[Row]:
    """The first 200 rows that are not empty, or fewer if they are long."""
    top: list[Row] = []
    for line, cells in rows:
        if "".join(cells).strip():
            top.append((line, list(map(str.strip, cells))))
        if len(top) == 200 or (len(top) >= 10 and len(top) * len(cells) > 20_000):
            break
    return top


def _corrected(top: list[Row], start: int, name: str) -> int:
    """The first row that is nearly full may be data, or notes: a header has words over numbers."""
    below = top[max(start + 1, len(top) // 2) :] or top[start:]
    body = [cells for _, cells in below[-3:]]
    used = {place for cells in body for place, cell in enumerate(cells) if cell}
    numeric = {place for cells in body for place in _numbers(cells)} - _words(body[-1])
    above = _header_above(top, start, used, numeric)
    return _header_below(top, start, used, numeric, name) if above is None else above


def _header_above(top: list[Row], start: int, used: set[int], numeric: set[int]) -> int | None:
    """A header with empty cells, if `start` is a row of data."""
    first = top[start][1]
    if start == 0 or _words(first) & numeric:
        return None
    row = start - 1
    while row > 0 and _numbers(top[row][1]) & numeric and not _words(top[row][1]) & numeric:
        row -= 1
    cells = top[row][1]
    if len(cells) < len(first) or any(map(_NOTE.search, cells)):
        return None
    names = _names(cells)
    only_index_unnamed = names == set(range(1, len(first)))
    half_named = len(names) > 1 and 2 * len(names) >= len(used)
    return row if only_index_unnamed or (half_named and numeric) else None


def _header_below(top: list[Row], start: int, used: set[int], numeric: set[int], name: str) -> int:
    """`start`, unless a row between it and the data names the columns better."""
    for row in range(start + 1, len(top) - 1):
        line, cells = top[row]
        numbers = _numbers(cells)
        if not numeric or 2 * len(numbers & numeric) > len(numeric):
            break
        names = _names(cells)
        distinct = len({cells[place] for place in names}) == len(names)
        if numbers or not distinct or not numeric - {0} <= names:  # An index may have no name.
            continue
        gain = len(names & used) - len(_names(top[start][1]) & used)
        after_empty_line = line - top[start][0] > row - start
        if gain > 0 or (gain == 0 and after_empty_line):
            start = row
        elif gain == 0 and len(numeric) > 1:
            raise InputError(
                f"{name}: lines {top[start][0]} and {line} could each be the header. "
                "Remove the one that holds notes, labels or units."
            )
    return start


def _numbers(cells: list[str]) -> set[int]:
    return {place for place, cell in enumerate(cells) if _NUMBER_OR_DATE.fullmatch(cell)}


def _words(cells: list[str]) -> set[int]:
    filled = {place for place, cell in enumerate(cells) if cell.lower() not in BLANKS}
    return filled - _numbers(cells)


def _names(cells: list[str]) -> set[int]:
    return {place for place in _words(cells) if not _NOTE.search(cells[place])}


def columns_under(header: Header, rows: Iterable[Row], name: str) -> TextColumns:
    """Every row must reach the header's last column, and hold nothing beyond it."""
    width = len(header.titles)
    blocks, ragged = [], []
    for batch in batched(rows, max(100, 50_000 // width)):
        kept = []
        for line, cells in batch:
            if line <= header.line:
                continue
            if len(cells) == width:
                kept.append(cells)
            elif len(cells) > width and not "".join(cells[width:]).strip():
                kept.append(cells[:width])
            elif "".join(cells).strip():
                ragged.append(line)
        blocks.append(pa.array(list(chain.from_iterable(kept)), pa.string()))
    if ragged:
        raise InputError(
            f"{name}: the header has {width} columns, but line(s) "
            f"{', '.join(map(str, ragged[:5]))} do not ({len(ragged)} in all). Remove notes and "
            "totals, name every column, quote text that holds the separator, and check that the "
            "file is whole."
        )
    by_row = pa.concat_arrays(blocks)
    del blocks
    columns = [by_row.take(np.arange(place, len(by_row), width)) for place in range(width)]
    return header.named([pa.chunked_array([column]) for column in columns])
