"""Text files as people and spreadsheets save them."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

from bayes_dcdp.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SEPARATORS = ",;\t|"


def read_text(path: Path, encoding: str | None = None) -> str:
    """Decode a file by what it marks; a legacy code page cannot be told and must be named."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except ValueError:
        raise InputError(f"{str(path)!r} is not a possible path.") from None
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
        if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) / 3:
            encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except (LookupError, TypeError):
        raise InputError(f"Unknown encoding {encoding!r}; try cp1252 or utf-8.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} of {path.name} is not {encoding} text. Save the file as UTF-8 or, for "
            "a data file, name its encoding: encoding='cp1252' or --encoding cp1252."
        ) from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _rows(text: str, separator: str) -> "csv._reader":  # type: ignore[name-defined]
    lines: Iterable[str] = io.StringIO(text)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _usual_width(text: str, separator: str) -> int:
    widths = Counter(len(row) for row in islice(_rows(text, separator), 200) if any(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def split_rows(text: str, name: str) -> tuple[list[tuple[int, list[str]]], str]:
    """Line numbers and cells, and the separator: detected, or taken from Excel's `sep=` line."""
    first, _, rest = text.partition("\n")
    try:
        if re.fullmatch(r'"?sep=[^"]"?', first, re.IGNORECASE):
            separator, text = first.strip('"')[4], "\n" + rest
        else:
            separator = _separator(text[:100_000])
        # A last line of our own shows whether a quote was left open, and swallowed the rest.
        reader = _rows(f"{text}\n\0", separator)
        rows = [(reader.line_num, row) for row in reader]
    except csv.Error as error:
        raise InputError(f"{name} is not a readable table ({error}). Check its quotes.") from None
    if rows.pop()[1] != ["\0"]:
        line = rows[-1][0] + 1 if rows else 1
        raise InputError(f"{name}: the quote that opens on line {line} is never closed.")
    return (_without_row_names(rows) if separator == " " else rows), separator


def _separator(head: str) -> str:
    # Decimal commas also split rows, but never the header, so ties go to the others.
    best = max(reversed(_SEPARATORS), key=lambda separator: _header_width(head, separator))
    if _usual_width(head, best) < 2:
        return " " if _usual_width(head, " ") > 1 else best
    # Blanks also win where the only commas are decimal marks, under a header that has none.
    rows = [row for row in islice(_rows(head, " "), 30) if row]
    aligned = len({len(row) for row in rows[:-1] or rows}) == 1 and len(rows[0]) > 1
    return " " if aligned and best == "," and "," not in "".join(rows[0]) else best


def _header_width(text: str, separator: str) -> int:
    width = _usual_width(text, separator)
    lettered = (
        sum(any(character.isalpha() for character in cell) for cell in row)
        for row in islice(_rows(text, separator), 30)
        if abs(len(row) - width) <= 1
    )
    return max(lettered, default=0)


def _without_row_names(rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """R's `write.table` and pandas' `to_string` number the rows, in a column with no heading."""
    filled = [(line, cells) for line, cells in rows if cells]
    header, body = filled[:1], filled[1:]
    numbers = {cells[0] for _, cells in body if cells[0].isdecimal()}
    if len(numbers) == len(body) and all(len(row) == len(header[0][1]) + 1 for _, row in body):
        return header + [(line, cells[1:]) for line, cells in body]
    return rows
