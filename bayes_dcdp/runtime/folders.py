"""Somewhere to keep compiled code, even where only the temporary folder can be written."""

import atexit
import os
import shlex
import shutil
import stat
import sys
import tempfile
from functools import cache
from importlib import import_module
from pathlib import Path

import platformdirs


def _can_write(folder: Path) -> bool:
    """Whether the folder takes files, or could be made."""
    nearest = next((path for path in [folder, *folder.parents] if os.path.lexists(path)), folder)
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)


@cache
def _temporary() -> Path:
    """Kept between runs only if it is the user's alone, since what it holds will be run."""
    if hasattr(os, "getuid"):
        kept = Path(tempfile.gettempdir(), f"bayes_dcdp-{os.getuid()}")
        if not os.path.lexists(kept):
            kept.mkdir(mode=0o700, exist_ok=True)
        found = kept.lstat()
        if found.st_uid == os.getuid() and stat.S_ISDIR(found.st_mode) and not found.st_mode & 0o77:
            return kept
    passing = tempfile.mkdtemp(prefix="bayes_dcdp-")
    atexit.register(shutil.rmtree, passing, ignore_errors=True)
    return Path(passing)


def _user_chose_pytensors_folder() -> bool:
    files = map(os.path.expanduser, os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep))
    settings = [Path(file).read_text("latin-1") for file in files if os.path.isfile(file)]
    return "base_compiledir" in " ".join([*settings, os.environ.get("PYTENSOR_FLAGS", "")])


def redirect_unwritable_caches() -> None:
    """PyTensor would fail, and Numba compile afresh in every run. Matplotlib sees to itself."""
    kernels = platformdirs.user_cache_path("bayes_dcdp") / "kernels"
    if not _can_write(kernels):
        import numba

        numba.config.CACHE_DIR = numba.config.CACHE_DIR or str(_temporary() / "kernels")

    local = os.environ.get("LOCALAPPDATA") if sys.platform == "win32" else None
    usual = Path(local, "PyTensor") if local else Path(os.path.expanduser("~/.pytensor"))
    if not _can_write(usual) and not _user_chose_pytensors_folder():
        from unittest.mock import patch

        # PyTensor takes its folder only from this variable or a file, and only as it is imported.
        ours = shlex.quote(f"base_compiledir={_temporary() / 'pytensor'}")
        with patch.dict(os.environ, PYTENSOR_FLAGS=f"{ours},{os.getenv('PYTENSOR_FLAGS', '')}"):
            import_module("pytensor")
