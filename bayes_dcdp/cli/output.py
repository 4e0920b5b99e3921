"""The folder of results: locked before the work starts, and written all at once at its end."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.posterior.provenance import portable
from bayes_dcdp.inference.sampling.checkpoint import Checkpoint
from bayes_dcdp.runtime import files
from bayes_dcdp.runtime.files import File

_CHECKPOINT, _RUN = "checkpoint", "run.json"


def unlocked(path: str | os.PathLike[str]) -> Path:
    """Where a command writes one file, unless a run is using that folder."""
    target = Path(os.path.expanduser(path))
    files.refuse_if_locked(target.parent)
    return target


def _listed(folder: Path) -> set[str]:
    """The files that our runs wrote there, by the last one's record."""
    try:
        record = json.loads((folder / _RUN).read_bytes())
        if "bayes_dcdp" not in record["versions"]:
            return set()
        # The first release kept no list.
        sampled = "first_draw_loglik" in record
        implied = {
            "summary.csv": True,
            "report.html": sampled,
            "policies.csv": record.get("policies"),
            "simulated.csv": record.get("simulated"),
            "replications.csv": "recovery" in record,
        }
        return {_RUN, *record.get("files", filter(implied.get, implied))}
    except (OSError, KeyError, TypeError, ValueError):
        return set()


def _is_a_fit(file: Path) -> bool:
    from bayes_dcdp.results.storage import is_ours

    return file.suffix in (".nc", ".h5") and is_ours(file)


@contextmanager
def results_folder(
    folder: str | None, names: Sequence[str], overwrite: bool, resume: bool | None = None
) -> Iterator["Output"]:
    """`resume` is None for a command that keeps no checkpoint, and so must leave one alone."""
    if not folder:
        raise InputError("Say where to write the results: --out DIR.")
    if Path(folder).is_file():
        raise InputError(f"{folder} is a file. Name a folder for the results.")
    with files.locked(Path(folder)):
        files.refuse_if_locked(Path(folder, _CHECKPOINT))
        yield Output(Path(folder), names, overwrite, resume)


class Output:
    """`run.json` is written last, so its presence marks a finished run."""

    def __init__(
        self, folder: Path, names: Sequence[str], overwrite: bool, resume: bool | None
    ) -> None:
        self.folder, self._resume = folder, resume
        self._checkpoint = Checkpoint(folder / _CHECKPOINT)
        self._interrupted = resume is not None and bool(self._checkpoint.files())
        if resume and not self._interrupted:
            raise InputError(f"{folder} holds no interrupted run. Start one without --resume.")
        if self._interrupted and not (resume or overwrite):
            raise InputError(
                f"{folder} holds an interrupted run. Add --resume to finish it, or "
                "--overwrite to discard it."
            )
        self._earlier, self._names = _listed(folder), [*names, _RUN]
        self._check(self._names, overwrite or bool(resume))
        if resume is not None:  # A fit's policies go with it, whether or not the new one has any.
            self._names.append("policies.csv")

    def _check(self, names: Sequence[str], overwrite: bool) -> None:
        paths = [self.folder / name for name in names]
        for path in filter(Path.is_file, paths):
            if path.name not in self._earlier and not _is_a_fit(path):
                raise files.not_ours(path)
        for path in paths:
            files.writable(path, overwrite)

    @contextmanager
    def sampling(self) -> Iterator[Checkpoint]:
        """Enter once the inputs have passed their checks, so that a typo discards nothing.

        The checkpoint is removed only if all goes well, so that any failure can be resumed.
        """
        with self._checkpoint.held():
            if not self._resume:
                self._checkpoint.discard()
            yield self._checkpoint
            self._checkpoint.discard()
        if self._interrupted:
            files.remove_if_empty(self.folder / _CHECKPOINT)

    def publish(
        self, texts: Mapping[str, str], record: dict[str, Any] | None, fit: Sequence[File] = ()
    ) -> None:
        """Replace the earlier results, or on an error leave them all as they were.

        Without a `record` the run is unfinished, and only what it has so far is kept.
        """
        new = [*fit, *(File(self.folder / name, text.encode()) for name, text in texts.items())]
        names = {_RUN, *(file.path.name for file in new)} - (set() if record else {_RUN})
        self._check(sorted(names), overwrite=True)  # A file may have appeared meanwhile.
        outdated = self._earlier.intersection(self._names) - names
        if record:
            kept = {name for name in self._earlier - outdated if (self.folder / name).is_file()}
            record = portable(record | {"files": sorted(kept | names)})
            text = json.dumps(record, indent=1, allow_nan=False) + "\n"
            new.append(File(self.folder / _RUN, text.encode()))
        files.write_together(new)
        for name in outdated:
            (self.folder / name).unlink(missing_ok=True)
