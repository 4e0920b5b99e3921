"""Writing files whole, and never over an earlier one unasked."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayes_dcdp.errors import InputError


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yield a temporary path that becomes `path` only once it is whole."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def writable(path: str | os.PathLike[str], overwrite: bool, create: bool = True) -> Path:
    target = Path(os.path.expanduser(path))
    if target.exists() and not overwrite:
        raise InputError(
            f"{target} already exists. Choose another name, or pass overwrite=True (--overwrite)."
        )
    try:
        if create:
            target.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create {target.parent}: {error.strerror}.") from None
    return target
