"""Text files as people and spreadsheets save them."""

import codecs
import csv
import io
from collections import Counter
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
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
        if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) / 3:
            encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}; try cp1252 or utf-8.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} of {path.name} is not {encoding} text. Save the file as UTF-8 or, for "
            "a data file, name its encoding: encoding='cp1252' or --encoding cp1252."
        ) from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _rows(text: str, separator: str) -> "csv._reader":  # type: ignore[name-defined]
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _usual_width(text: str, separator: str) -> int:
    widths = Counter(len(row) for row in islice(_rows(text, separator), 200) if any(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def split_rows(text: str, name: str) -> list[tuple[int, list[str]]]:
    """Line numbers and cells, with the separator detected or taken from Excel's `sep=` line."""
    first, _, rest = text.partition("\n")
    try:
        if first.strip('"').lower().startswith("sep=") and len(first.strip('"')) == 5:
            separator, text = first.strip('"')[4], "\n" + rest
        else:
            # Decimal commas also split rows, but never the header, so ties go to the others.
            head = text[:100_000]
            separator = max(reversed(_SEPARATORS), key=lambda sep: _header_width(head, sep))
        reader = _rows(text, separator)
        return [(reader.line_num, row) for row in reader]
    except csv.Error as error:
        raise InputError(f"{name} is not a readable table ({error}). Check its quotes.") from None


def _header_width(text: str, separator: str) -> int:
    width = _usual_width(text, separator)
    lettered = (
        sum(any(character.isalpha() for character in cell) for cell in row)
        for row in islice(_rows(text, separator), 30)
        if abs(len(row) - width) <= 1
    )
    return max(lettered, default=0)
