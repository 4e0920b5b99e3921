"""Imports run one way, and only `models` knows a model by name."""

import re
from pathlib import Path

import pytest

import bayes_dcdp as dc

PACKAGE = Path(dc.__file__).parent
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
