"""Draws on disk while sampling goes on, so that an interrupted run can be completed.

The folder may hold the user's files too, under any names. So each file of ours has an empty hidden
one beside it, its mark, and a file without a mark is never read, replaced or removed.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from bayes_dcdp.core.parameters import Arrays
from bayes_dcdp.errors import InputError
from bayes_dcdp.runtime.files import UNFINISHED, atomically, locked, not_ours

_SETTINGS, _MARK = "settings.json", ".bayes_dcdp"
_RUN = "run_digest"  # In every file of arrays, so that another run's is never taken for ours.


def _mark_of(file: Path) -> Path:
    return file.with_name(f".{file.name}{_MARK}")


def _remove(file: Path) -> None:
    file.unlink(missing_ok=True)
    _mark_of(file).unlink()


def _write(file: Path, content: bytes) -> None:
    with atomically(file) as temporary:
        temporary.write_bytes(content)
        _mark_of(file).touch()


class Checkpoint:
    """A folder with the run's settings and each chain's draws. Without one, nothing is kept."""

    def __init__(self, folder: str | os.PathLike[str] | None = None, restart: bool = False) -> None:
        self.restart = restart
        self.folder = None if folder is None else Path(os.path.expanduser(folder))
        self._holding, self._digest = False, ""

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep out other runs, which could mix their chains with ours.

        Calls may be nested, for a caller that has more to do than sampling.
        """
        if self.folder is None or self._holding:
            yield
            return
        with locked(self.folder):
            self._holding = True
            try:
                yield
            finally:
                self._holding = False

    def files(self, pattern: str = "*") -> list[Path]:
        """Those that we wrote, even if they have since been lost, with the settings last."""
        marks = self.folder.glob(f".{pattern}{_MARK}") if self.folder else ()
        files = [mark.with_name(mark.name[1:].removesuffix(_MARK)) for mark in marks]
        return sorted(files, key=lambda file: (file.name == _SETTINGS, file.name))

    def _file(self, name: str) -> Path | None:
        file = None if self.folder is None else self.folder / name
        if file and os.path.lexists(file) and not _mark_of(file).exists():
            raise not_ours(file)
        return file

    def discard(self) -> None:
        """Remove the run that the folder holds, unless it is still going."""
        with self.held():
            for file in self.files():
                _remove(file)
            for file in self.folder.glob(f".*{UNFINISHED}") if self.folder else ():
                file.unlink()

    def _earlier(self) -> dict[str, Any]:
        """The settings of the folder's run; none if they are absent or damaged."""
        file = self._file(_SETTINGS)
        try:
            return dict(json.loads(file.read_bytes())) if file else {}
        except (FileNotFoundError, TypeError, ValueError):
            return {}

    def seed(self, given: int | None) -> int:
        """The one given, or else the interrupted run's, or else a fresh one."""
        fresh = int(np.random.default_rng().integers(2**31))
        return self._earlier().get("seed", fresh) if given is None else given

    def begin(self, record: dict[str, Any]) -> None:
        """Refuse a folder that holds another run or a damaged one or, with `restart`, discard it."""
        text = json.dumps(record, indent=1).encode()
        self._digest = hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()
        if self.files() and (obstacle := self._obstacle(json.loads(text))):
            if not self.restart:
                raise InputError(
                    f"The run in {self.folder} {obstacle} afresh: in another folder, or with "
                    "restart=True (--overwrite)."
                )
            self.discard()
        if file := self._file(_SETTINGS):
            _write(file, text)

    def _obstacle(self, record: dict[str, Any]) -> str:
        """Why the folder's run cannot be resumed, if it cannot.

        A damaged chain is only dropped, to be drawn again. The other files give the draws their
        meaning, so none of those can be made again while the draws are kept.
        """
        if not (earlier := self._earlier()):
            return f"has a damaged or missing {_SETTINGS}. Start"
        if changed := [key for key in record if earlier.get(key) != record[key]]:
            return (
                f"differs in its {', '.join(changed)}. Repeat the original call to resume it, or "
                "start"
            )
        for file in self.files("*.npz"):
            if self._is_whole(file):
                continue
            if not file.name.startswith("chain"):
                return f"has a damaged or missing {file.name}. Start"
            _remove(file)
        return ""

    def _is_whole(self, file: Path) -> bool:
        try:
            return str(_read(file)[_RUN]) == self._digest
        except PermissionError:
            raise
        except Exception:  # Damage shows as an error of NumPy's, of zipfile's or of a parser's.
            return False

    def load(self, name: str) -> Arrays:
        file = self._file(f"{name}.npz")
        arrays = _read(file) if file and file.exists() else {}
        arrays.pop(_RUN, None)
        return arrays

    def save(self, name: str, arrays: Arrays) -> None:
        if file := self._file(f"{name}.npz"):
            packed = BytesIO()
            np.savez(packed, allow_pickle=False, **arrays, **{_RUN: np.array(self._digest)})
            _write(file, packed.getvalue())

    def search_step(self, step: int, make: Callable[[], Arrays]) -> Arrays:
        """One step of the search for a stand-in, which is made only once."""
        arrays = self.load(f"search{step}")
        if not arrays:
            arrays = make()
            self.save(f"search{step}", arrays)
        return arrays

    def end_search(self, approximation: Arrays) -> None:
        self.save("approximation", approximation)
        for file in self.files("search*"):
            _remove(file)


def _read(file: Path) -> Arrays:
    with np.load(BytesIO(file.read_bytes()), allow_pickle=False) as arrays:
        return dict(arrays)
