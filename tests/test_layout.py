"""Imports run one way, and only `models` knows a model by name."""

import re
from pathlib import Path

import pytest

import bayes_dcdp as dc

PACKAGE = Path(dc.__file__).parent
BENEATH_ALL = ["errors", "files", "parallel"]
LAYERS = ["solvers", "ops", "data", "models", "inference", "report", "cli"]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_beneath_it(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        imported = set(re.findall(r"(?:from|import) bayes_dcdp\.(\w+)", text := path.read_text()))
        assert not imported & set(LAYERS[LAYERS.index(layer) + 1 :]), path
        if layer in LAYERS[4:]:
            names = "|".join(
                f'models\\.{name}|"{name}"|{title}\\b' for name, title in dc.models.BUILT_IN.items()
            )
            assert not re.search(names, text), path


def test_every_module_is_in_a_layer_and_no_model_imports_another():
    loose = {path.stem for path in PACKAGE.iterdir() if not path.name.startswith(("_", "py."))}
    assert loose == {*LAYERS, *BENEATH_ALL}
    for name in BENEATH_ALL:
        assert set(re.findall(r"from bayes_dcdp\.(\w+)", (PACKAGE / f"{name}.py").read_text())) <= {
            "errors"
        }
    for path in (PACKAGE / "models").rglob("*.py"):
        others = set(dc.models.BUILT_IN) - set(path.parts)
        assert not others & set(re.findall(r"bayes_dcdp\.models\.(\w+)", path.read_text())), path
