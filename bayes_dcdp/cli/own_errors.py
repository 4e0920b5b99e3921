"""Errors that arise in a user's model file, told with their place in that file."""

import traceback
from collections.abc import Iterator
from pathlib import Path

from bayes_dcdp.errors import InputError

_MOST_FRAMES = 5


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _own_frames(error: BaseException, file: Path) -> list[traceback.FrameSummary]:
    """Those in the model's file, and in the modules beside it."""
    return [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename.endswith(".py") and Path(frame.filename).resolve().parent == file.parent
    ]


def error_in_own_code(error: Exception, model: str) -> str | None:
    """None unless `model` is FILE.py:NAME and the error passed through that code."""
    path = model.rpartition(":")[0]
    if not path.endswith(".py") or "\0" in path:
        return None
    file = Path(path).resolve()
    if isinstance(error, SyntaxError) and Path(error.filename or "").resolve() == file:
        return f"{file.name} is not valid Python.\n{''.join(traceback.format_exception_only(error))}".rstrip()
    for cause in _causes(error):
        frames = _own_frames(cause, file)
        if not frames:
            continue
        where = "".join(traceback.format_list(frames[-_MOST_FRAMES:])).rstrip()
        if isinstance(error, InputError):
            return f"{error}\n{where}"
        what = "".join(traceback.format_exception_only(cause)).rstrip()
        return f"Your model's code failed. {what}\n{where}"
    return None
