"""The notebooks and the manual's examples run from top to bottom, at reduced size."""

import ast
import json
import re
import shlex

import pandas as pd
import pytest
from quick import shorter_command, shrink
from small_models import ROOT

import bayes_dcdp as dc
from bayes_dcdp.cli import main

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)```(python|sh)\n(.*?)```", re.S)
# The guide to declaring a model is run at full size, in test_declared_models.py.
PAGES = [
    page
    for page in [
        ROOT / "README.md",
        *sorted(ROOT.glob("docs/*.md")),
        *sorted(ROOT.glob("models/*/README.md")),
    ]
    if EXAMPLE.search(page.read_text()) and page.name != "own-model.md"
]


@pytest.fixture(autouse=True)
def small_and_elsewhere(monkeypatch, tmp_path):
    shrink(monkeypatch)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("BAYES_DCDP_RESULTS", raising=False)


def display(value):
    assert value is not None and getattr(value, "_repr_png_", value.__repr__)()


def run_cell(source, scope):
    """As a notebook does: a last expression is shown."""
    tree = ast.parse(source)
    last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
    exec(compile(tree, "cell", "exec"), scope)
    if (
        last
        and (value := eval(compile(ast.Expression(last.value), "cell", "eval"), scope)) is not None
    ):
        display(value)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path):
    cells, scope = (
        [c for c in json.loads(path.read_text())["cells"] if c["cell_type"] == "code"],
        {"display": display},
    )
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert "Not converged" not in json.dumps([cell["outputs"] for cell in cells])
    with pd.option_context("display.max_colwidth", 50):
        for cell in cells:
            run_cell("".join(cell["source"]), scope)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_examples(page):
    model, scope = dc.models.WorkMarriage(), {}
    women = model.demo(0).data.query("id <= 40")
    women.to_csv("women.csv", index=False)
    women.to_stata("women.dta", write_index=False)
    for language, source in EXAMPLE.findall(page.read_text()):
        if language == "python":
            run_cell(source, scope)
            continue
        for command, *arguments in (
            shlex.split(line, comments=True) for line in source.splitlines()
        ):
            assert command != "bayes-dcdp" or main(shorter_command(arguments)) == 0


def test_the_reference_lists_all_that_is_exported_and_nothing_else():
    listed = set(
        re.findall(r"^\.\. auto\w+:: bayes_dcdp\.(\S+)", (ROOT / "docs/api.md").read_text(), re.M)
    )
    exported = {name for name in dc.__all__ if name not in ("models", "plots")}
    exported |= {
        f"{module}.{name}" for module in ("models", "plots") for name in getattr(dc, module).__all__
    }
    assert {name for name in listed if not name.startswith("models.base")} == {
        name.replace("plots.", "report.plots.") for name in exported
    }
