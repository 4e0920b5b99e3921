"""The folder of results: claimed before the work starts, and written one whole file at a time."""

import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.posterior.provenance import portable
from bayes_dcdp.inference.sampling.checkpoint import Checkpoint
from bayes_dcdp.runtime.files import atomically, writable


class Output:
    """`run.json` is written last, so its presence marks a finished run."""

    def __init__(
        self, folder: str | None, names: Sequence[str], overwrite: bool, resume: bool | None = None
    ) -> None:
        """`resume` is None for a command that keeps no checkpoint, and so must leave one alone."""
        if not folder:
            raise InputError("Say where to write the results: --out DIR.")
        self.folder = Path(folder)
        if self.folder.is_file():
            raise InputError(f"{self.folder} is a file. Name a folder for the results.")
        self._draws = self.folder / "checkpoint"
        self.checkpoint = Checkpoint(self._draws)
        unfinished = resume is not None and (self._draws / "settings.json").exists()
        if unfinished:
            with self.checkpoint.held():  # Refuses a run that is not interrupted but going on.
                pass
        if resume and not unfinished:
            raise InputError(f"{self.folder} holds no interrupted run. Start one without --resume.")
        if unfinished and not (resume or overwrite):
            raise InputError(
                f"{self.folder} holds an interrupted run. Add --resume to finish it, or "
                "--overwrite to discard it."
            )
        self._names = [*names, "run.json"]
        self._discard = unfinished and not resume
        for name in self._names:
            writable(self.folder / name, overwrite or bool(resume), create=False)

    def begin(self) -> None:
        """Call once the inputs have passed their checks, so that a typo destroys nothing."""
        writable(self.folder / "run.json", True)
        if not os.access(self.folder, os.W_OK):
            raise InputError(f"Cannot write to {self.folder}. Choose another folder.")

    @contextmanager
    def sampling(self) -> Iterator[Checkpoint]:
        """`begin`, and keep other runs out until the last file is written.

        The checkpoint is removed only if all goes well, so that any failure can be resumed.
        """
        self.begin()
        with self.checkpoint.held():
            if self._discard:
                self.checkpoint.discard()
            yield self.checkpoint
            # Windows cannot remove the lock while it is held.
            shutil.rmtree(self._draws, ignore_errors=True)

    def clear(self) -> None:
        """Call as new results arrive, so that none of an earlier run's is taken for theirs."""
        for name in reversed(self._names):
            if name != "fit.nc":  # It is replaced in one step.
                (self.folder / name).unlink(missing_ok=True)

    def write(self, name: str, text: str) -> None:
        with atomically(self.folder / name) as temporary:
            temporary.write_text(text, encoding="utf-8")

    def finish(self, record: dict[str, Any]) -> None:
        self.write("run.json", json.dumps(portable(record), indent=1, allow_nan=False) + "\n")
