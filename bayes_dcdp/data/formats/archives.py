"""Compressed files and zip archives."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from bayes_dcdp.data.spelling import DOCUMENTATION
from bayes_dcdp.errors import InputError, listing

ENDINGS = (".gz", ".bz2", ".xz", ".zip")
_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}


@contextmanager
def unpacked(file: Path, formats: Collection[str], most_bytes: int) -> Iterator[Path]:
    """The file itself or, if it is compressed, a temporary copy of what it holds."""
    with file.open("rb") as source:
        start = source.read(8)
    opener = next((open_ for mark, open_ in _OPENERS.items() if re.match(mark, start)), None)
    suffix = file.suffix.lower()
    if opener is None and suffix not in ENDINGS:
        yield file
        return
    with tempfile.TemporaryDirectory() as folder:
        if suffix == ".zip":
            with zipfile.ZipFile(file) as archive:
                table = _only_table(archive, file.name, formats)
                labels = [name for name in archive.namelist() if name.lower().endswith(".sas7bcat")]
                for member in [*labels, table]:
                    target = Path(folder, PurePosixPath(member).name)
                    _copy(archive.open(member), target, most_bytes // max(1, len(labels)))
        else:
            # Browsers unpack a .gz and keep its name, so the content decides.
            target = Path(folder, file.stem if suffix in ENDINGS else file.name)
            _copy((opener or open)(file, "rb"), target, most_bytes)
        yield target


def _only_table(archive: zipfile.ZipFile, name: str, formats: Collection[str]) -> str:
    members = [member.filename for member in archive.infolist() if not member.is_dir()]
    tables = [member for member in members if PurePosixPath(member).suffix.lower() in formats]
    if len(tables) > 1:
        tables = [table for table in tables if not _is_aside(PurePosixPath(table))]
    if len(tables) != 1:
        raise InputError(
            f"{name} must hold one data file, and holds {listing(members) or 'nothing'}. "
            "Unpack it and read the one you want."
        )
    return tables[0]


def _is_aside(member: PurePosixPath) -> bool:
    return member.name.startswith(".") or bool(DOCUMENTATION.fullmatch(member.stem))


def _copy(source: Any, target: Path, most_bytes: int) -> None:
    with source, target.open("wb") as copy:
        while block := source.read(2**20):
            copy.write(block)
            if copy.tell() > most_bytes:
                raise InputError(
                    f"{target.name} is over the limit of 1 GB once unpacked. "
                    "Keep only the columns you need."
                )
