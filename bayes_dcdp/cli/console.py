"""Printing any text, whatever the console's encoding."""

import codecs
import io
import os
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager

_SPELLINGS = {"−": "-", "–": "-", "×": "x", "±": "+/-", "≤": "<=", "≥": ">=", "…": "...", "’": "'"}


def _spelling(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    match unicodedata.name(character, "").lower().split():
        case ["greek", case, "letter", name]:
            name = name.replace("lamda", "lambda")
            return name.capitalize() if case == "capital" else name
    return character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelling, error.object[error.start : error.end])), error.end


codecs.register_error("bayes_dcdp.spell_out", _spell_out)


@contextmanager
def any_text() -> Iterator[None]:
    """Redirected results are UTF-8, like the files that we write, so that no name is changed.
    Terminals and messages keep their encoding, and what it lacks is spelt out."""
    streams = [s for s in (sys.stdout, sys.stderr) if isinstance(s, io.TextIOWrapper)]
    before = [(stream, stream.encoding, stream.errors) for stream in streams]
    for stream in streams:
        redirected = stream is sys.stdout and not stream.isatty()
        encoding = "utf-8" if redirected else stream.encoding
        stream.reconfigure(encoding=encoding, errors="bayes_dcdp.spell_out")
    try:
        yield
    finally:
        for stream, encoding, errors in before:
            try:
                stream.reconfigure(encoding=encoding, errors=errors)
            except OSError:  # Its reader has gone, as `head` does; Python would complain at exit.
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
