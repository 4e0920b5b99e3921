"""From a name on the command line to a model."""

import importlib.util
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
    import cloudpickle

    file = file.resolve()
    spec = importlib.util.spec_from_file_location("_user_model", file)
    assert spec is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))  # Last, so that a user's data.py hides no package.
    with redirect_stdout(sys.stderr):  # What it prints is no part of a command's CSV.
        # From the source each time: cached bytecode can miss an edit made within a second.
        exec(compile(file.read_bytes(), file, "exec"), vars(module))
    cloudpickle.register_pickle_by_value(module)  # Workers cannot import it.
    return vars(module)
