"""Text files as people and spreadsheets save them."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import webencodings

from bayes_dcdp.data.header import Header, Row, TextColumns, columns_under, find_header
from bayes_dcdp.errors import InputError

_SEPARATORS = "|\t;,"  # Decimal commas also split rows, so ties go to the others.
_END = "\ud800"  # No UTF-8 text can hold this.
_LETTER = re.compile(r"[^\W\d_]")


def read_text(path: Path, encoding: str | None = None) -> str:
    """Decode a file by its byte-order mark, or else by `encoding`, which defaults to UTF-8."""
    encoding = encoding or "utf-8"
    remedy = (
        "Save the file as UTF-8 or, for a data file, name its encoding, as in encoding='cp1252' "
        "or --encoding utf-16-le."
    )
    try:
        unmarked = webencodings.Encoding(encoding, codecs.lookup(encoding))
        text = webencodings.decode(path.read_bytes(), unmarked, errors="strict")[0]
    except (LookupError, TypeError):
        raise InputError(f"Unknown encoding {encoding!r}; try cp1252 or utf-8.") from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} of {path.name} is not {encoding} text. {remedy}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}. Check the path.") from None
    if "\0" in text[:4]:
        raise InputError(f"{path.name} holds zero bytes, so it is not {encoding} text. {remedy}")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def split_text(content: bytes, name: str) -> tuple[TextColumns, bool]:
    """The columns of UTF-8 text, and whether commas, more than semicolons, separate its cells."""
    content = content if content.endswith(b"\n") else content + b"\n"
    stated = re.match(rb'(?i)"?sep=([\t -!#-~])"?(?=\n)', content)  # Excel's first line.
    content = content[stated.end() :] if stated else content
    top = _top_lines(content)
    try:
        separator = stated[1].decode() if stated else _separator(top)
        rows = _rows(content, separator, name)
        header = find_header(rows, name, row_names=separator == " ")
        columns = _regular_columns(content, separator, header)
        columns = columns or columns_under(header, _rows(content, separator, name), name)
    except csv.Error as error:
        raise InputError(f"{name} is not a readable table ({error}). Check its quotes.") from None
    return columns, separator == "," or "".join(top).count(",") > "".join(top).count(";")


def _regular_columns(content: bytes, separator: str, header: Header) -> TextColumns | None:
    """By Arrow's fast parser, or None unless the text is strict CSV with rows of equal length."""
    quoted = b'"' in content
    if separator == " " or (quoted and _space_before_quoted_cell(content, separator)):
        return None
    places = [str(place) for place in range(header.row_length)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                block_size=max(2**20, 1000 * len(places)),  # Many rows, however wide they are.
                skip_rows=header.line,
                column_names=places,
            ),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=quoted),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(places, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    columns, width = table.columns, len(header.titles)
    if len(columns) < width or len(table) == 0:
        return None
    open_quote = columns[-1][-1].as_py().endswith("\n")
    if open_quote or any(pc.max(pc.binary_length(extra)).as_py() for extra in columns[width:]):
        return None
    return header.named(columns)


def _space_before_quoted_cell(content: bytes, separator: str) -> bool:
    mark = re.escape(separator).encode()
    opening_quote = rb'  *"(?!"[^\n%b])' % mark  # Not the doubled quote within a cell.
    return any(re.search(start + opening_quote, content) for start in (mark, b"\n"))


def _split(lines: Iterable[str], separator: str) -> "csv._reader":  # type: ignore[name-defined]
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _rows(content: bytes, separator: str, name: str) -> Iterator[Row]:
    # A last line of our own shows whether a quote was left open, and swallowed the rest.
    reader = _split(chain(map(bytes.decode, io.BytesIO(content)), [_END]), separator)
    line = 0
    for cells in reader:
        if cells and _END in cells[-1]:
            if not cells[-1].startswith(_END):
                raise InputError(
                    f"{name}: the quote that opens on line {line + 1} is never closed."
                )
            return
        line = reader.line_num
        yield line, cells


def _top_lines(content: bytes) -> list[str]:
    """Up to 200 lines that are not empty, and fewer if they are long."""
    source = io.BytesIO(content)
    lines = [*islice(source, 4), *source.readlines(15_000)]
    return [line.decode() for line in islice(filter(bytes.strip, lines), 200)]


def _separator(top: list[str]) -> str:
    best = max(_SEPARATORS, key=lambda separator: _header_width(top, separator))
    if _header_width(top, best) < 0:
        return " " if _header_width(top, " ") >= 0 else best
    # Blanks also win where the only commas are decimal marks, under a header that has none.
    if best == "," and "," not in top[0]:
        lengths = {len(row) for row in _split(top[:30], " ")}
        return " " if len(lengths) == 1 and lengths != {1} else best
    return best


def _header_width(top: list[str], separator: str) -> int:
    """The most cells with letters in a row of about the usual length; -1 if that length is 1."""
    if not any(separator in line for line in top):
        return -1
    rows = list(_split(top, separator))
    lengths = Counter(len(row) for row in rows if any(row))
    usual = max(lengths, key=lambda length: (lengths[length], length), default=0)
    if usual < 2:
        return -1
    near = [row for row in rows if abs(len(row) - usual) <= 1]
    return max(len(list(filter(_LETTER.search, row))) for row in near[:30])
