"""Draws on disk while sampling goes on, so that an interrupted run can be completed."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from bayes_dcdp.errors import InputError
from bayes_dcdp.files import atomically, writable
from bayes_dcdp.inference.chains import Draws


class Checkpoint:
    """A folder with the run's settings and one file of finished draws per chain."""

    def __init__(self, folder: str | os.PathLike[str], settings: dict[str, Any]) -> None:
        self.folder = Path(folder).expanduser()
        manifest, settings = self.folder / "settings.json", json.loads(json.dumps(settings))
        if manifest.exists():
            earlier = json.loads(manifest.read_text(encoding="utf-8"))
            if changed := [key for key in settings if earlier.get(key) != settings[key]]:
                raise InputError(
                    f"The run in {self.folder} differs in its {', '.join(changed)}. Repeat the "
                    "original call to resume it, or start afresh in another folder."
                )
        else:
            with atomically(writable(manifest, False)) as temporary:
                temporary.write_text(json.dumps(settings, indent=1), encoding="utf-8")

    @staticmethod
    def seed_in(folder: str | os.PathLike[str]) -> int | None:
        manifest = Path(folder).expanduser() / "settings.json"
        return (
            json.loads(manifest.read_text(encoding="utf-8"))["seed"] if manifest.exists() else None
        )

    def load(self, name: str) -> Draws:
        if not (path := self.folder / f"{name}.npz").exists():
            return {}
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)

    def save(self, name: str, arrays: Draws) -> None:
        with atomically(self.folder / f"{name}.npz") as temporary, temporary.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
