"""Printing any text, whatever the console's encoding, and the exit status."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

FINISHED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 0, 2, 3, 130


def status(converged: bool) -> int:
    return FINISHED if converged else NOT_CONVERGED


@contextmanager
def any_text() -> Iterator[None]:
    """Redirected results are UTF-8, like the files that we write, so that no name is changed.
    Terminals and messages keep their encoding, and what it lacks is escaped."""
    streams = [s for s in (sys.stdout, sys.stderr) if isinstance(s, io.TextIOWrapper)]
    before = [(stream, stream.encoding, stream.errors) for stream in streams]
    for stream in streams:
        redirected = stream is sys.stdout and not stream.isatty()
        encoding = "utf-8" if redirected else stream.encoding
        stream.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        yield
    finally:
        for stream, encoding, errors in before:
            try:
                stream.reconfigure(encoding=encoding, errors=errors)
            except OSError:  # Its reader has gone, as `head` does; Python would complain at exit.
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
