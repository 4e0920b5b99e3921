"""Writing files whole, never over an earlier one unasked, and one run to a folder at a time."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import filelock

from bayes_dcdp.errors import InputError

UNFINISHED = ".bayes_dcdp-tmp"  # Ends the name of a file that is still being written.
_LOCK = ".bayes_dcdp-lock"
_PATIENCE = 0.2  # Seconds; long enough for a command that only looks at the lock to let go.


class File(NamedTuple):
    """What is to be written. If it is `private` and new, only its owner may read it."""

    path: Path
    content: bytes
    private: bool = False


@contextmanager
def atomically(path: Path, private: bool = False) -> Iterator[Path]:
    """Yield a temporary path that becomes `path` only once it is whole.

    A file that is replaced keeps its owner and permissions, and a link keeps pointing to it.
    """
    path = path.resolve()
    replaces = path.exists()
    temporary = path.with_name(f".{secrets.token_hex(8)}{UNFINISHED}")
    try:
        temporary.touch(0o600 if private or replaces else 0o666, exist_ok=False)
        yield temporary
        _flush(temporary)
        if replaces:
            _copy_permissions(path, temporary)
        temporary.replace(path)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(temporary)):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def _flush(path: Path) -> None:
    """Some file systems tell of a full disk only now."""
    with path.open("rb+") as written:
        os.fsync(written.fileno())


def _copy_permissions(old: Path, new: Path) -> None:
    if hasattr(os, "chown"):
        for owner in (-1, old.stat().st_uid):  # Anyone may keep the group; few may keep the owner.
            with suppress(OSError):
                os.chown(new, owner, old.stat().st_gid)
    with suppress(PermissionError):  # A file system without permissions.
        shutil.copystat(old, new)  # With any access control list.
        os.utime(new)


def write_together(files: Iterable[File]) -> None:
    """No file takes its name until all are on the disk. Then they do so in order."""
    with ExitStack() as renaming:
        for file in reversed(list(files)):
            temporary = renaming.enter_context(atomically(file.path, file.private))
            temporary.write_bytes(file.content)
            _flush(temporary)


def writable(path: str | os.PathLike[str], overwrite: bool, create: bool = True) -> Path:
    target = Path(os.path.expanduser(path))
    if target.exists() and not target.is_file():
        raise InputError(f"{target} already exists, and is not a file. Choose another name.")
    if target.exists() and not overwrite:
        raise InputError(
            f"{target} already exists. Choose another name, or pass overwrite=True (--overwrite)."
        )
    if create:
        _make(target.parent)
    return target


def not_ours(path: Path) -> InputError:
    return InputError(
        f"{path} already exists, and nothing shows that bayes_dcdp wrote it, so it will not be "
        "replaced. Move it, or write somewhere else."
    )


def _make(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create the folder {folder}: {error.strerror}.") from None


def remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out; a killed run lets go. A folder that was made for nothing is removed."""
    with ExitStack() as leaving:
        for part in reversed([folder, *folder.parents]):
            if not part.exists():
                leaving.callback(remove_if_empty, part)
        _make(folder)
        if not os.access(folder, os.W_OK):
            raise InputError(f"Cannot write to {folder}. Choose another folder.")
        try:
            leaving.enter_context(filelock.FileLock(folder / _LOCK, timeout=_PATIENCE))
        except filelock.Timeout:
            raise InputError(
                f"Another run is using {folder}. Wait for it, or choose another folder."
            ) from None
        if os.name == "posix":  # On Windows the lock removes its own file.
            leaving.callback((folder / _LOCK).unlink, missing_ok=True)
        yield


def refuse_if_locked(folder: Path) -> None:
    if (folder / _LOCK).exists():
        with locked(folder):
            pass
