"""Draws on disk while sampling goes on, so that an interrupted run can be completed."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from bayes_dcdp.core.parameters import Arrays
from bayes_dcdp.errors import InputError
from bayes_dcdp.runtime.files import atomically, writable

# The settings go last, so that an interruption cannot leave old draws without them.
_SEARCH_FILES = "search[0-9]*.npz"
_OWN_FILES = (
    "chain[0-9]*.npz",
    _SEARCH_FILES,
    "flow[0-9]*.npz",
    "geometry.npz",
    "approximation.npz",
    "settings.json",
)


class Checkpoint:
    """A folder with the run's settings and each chain's draws. Without one, nothing is kept."""

    def __init__(self, folder: str | os.PathLike[str] | None = None, restart: bool = False) -> None:
        self.restart = restart
        self.folder = None if folder is None else Path(os.path.expanduser(folder))
        self._holding = False

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep out other runs, which could mix their chains with ours. A killed run lets go.

        Calls may be nested, for a caller that has more to do than sampling.
        """
        with ExitStack() as holding:
            if self.folder and not self._holding:
                lock = filelock.FileLock(writable(self.folder / ".lock", True), blocking=False)
                try:
                    holding.enter_context(lock)
                except filelock.Timeout:
                    raise InputError(
                        f"Another run is using {self.folder}. Wait for it, or choose another folder."
                    ) from None
                self._holding = True
                holding.callback(setattr, self, "_holding", False)
            yield

    def discard(self) -> None:
        """Remove the run that the folder holds, unless it is still going."""
        with self.held():
            for pattern in _OWN_FILES:
                for file in self.folder.glob(pattern) if self.folder else ():
                    file.unlink()

    def _earlier(self) -> dict[str, Any]:
        if self.folder is None or not (self.folder / "settings.json").exists():
            return {}
        return json.loads((self.folder / "settings.json").read_text(encoding="utf-8"))

    def seed(self, given: int | None) -> int:
        """The one given, or else the interrupted run's, or else a fresh one."""
        fresh = int(np.random.default_rng().integers(2**31))
        return self._earlier().get("seed", fresh) if given is None else given

    def begin(self, record: dict[str, Any]) -> None:
        """Refuse a folder that holds another run or, with `restart`, discard that run."""
        earlier, record = self._earlier(), json.loads(json.dumps(record))
        changed = [key for key in record if earlier.get(key) != record[key]]
        if earlier and changed and self.restart:
            self.discard()
            earlier = {}
        if earlier and changed:
            raise InputError(
                f"The run in {self.folder} differs in its {', '.join(changed)}. Repeat the "
                "original call to resume it, or start afresh: in another folder, or with "
                "restart=True (--overwrite)."
            )
        if self.folder and not earlier:
            with atomically(writable(self.folder / "settings.json", False)) as temporary:
                temporary.write_text(json.dumps(record, indent=1), encoding="utf-8")

    def load(self, name: str) -> Arrays:
        if self.folder is None or not (self.folder / f"{name}.npz").exists():
            return {}
        with np.load(self.folder / f"{name}.npz", allow_pickle=False) as arrays:
            return dict(arrays)

    def save(self, name: str, arrays: Arrays) -> None:
        if self.folder:
            with atomically(self.folder / f"{name}.npz") as temporary, temporary.open("wb") as file:
                np.savez(file, allow_pickle=False, **arrays)

    def search_step(self, step: int, make: Callable[[], Arrays]) -> Arrays:
        """One step of the search for a stand-in, which is made only once."""
        arrays = self.load(f"search{step}")
        if not arrays:
            arrays = make()
            self.save(f"search{step}", arrays)
        return arrays

    def end_search(self, approximation: Arrays) -> None:
        self.save("approximation", approximation)
        for file in self.folder.glob(_SEARCH_FILES) if self.folder else ():
            file.unlink()
