"""From a name on the command line to a model."""

import runpy
import sys
from contextlib import redirect_stdout
from pathlib import Path

from bayes_dcdp import models
from bayes_dcdp.core.base import Model
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.errors import InputError, listing


def load_model(name: str) -> Model:
    """A built-in model, or FILE.py:NAME. Only the command line can name code to run."""
    path, _, attribute = name.rpartition(":")
    if not path.endswith(".py"):
        if name.endswith(".py"):
            raise InputError(f"Say which model in the file: {name}:NAME.")
        return models.by_name(tidy_name(name))()
    defined = _run(Path(path))
    model = defined.get(attribute)
    if not isinstance(model, Model):
        names = [key for key, value in defined.items() if isinstance(value, Model)]
        hint = (
            f"It defines {listing(names)}." if names else f"Add {attribute} = dc.DynamicModel(...)."
        )
        raise InputError(f"{path} defines no model called {attribute!r}. {hint}")
    return model


def _run(file: Path) -> dict[str, object]:
    """As Python runs a script, it can import the modules beside it."""
    if not file.is_file():
        raise InputError(f"There is no file {file}. Check the path.")
    file = file.resolve()
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))  # Last, so that a user's data.py hides no package.
    with redirect_stdout(sys.stderr):  # What it prints is no part of a command's CSV.
        # Under a name that cannot be imported, its functions are sent to workers whole.
        return runpy.run_path(str(file), run_name="_user_model")
