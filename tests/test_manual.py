"""The notebooks and the manual's examples run from top to bottom, at reduced size."""

import ast
import json
import os
import re
import shlex

import pandas as pd
import pooch
import pytest
from quick import shorter_command, shrink
from small_models import ROOT

import bayes_dcdp as dc
from bayes_dcdp.cli import main

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)```(python|sh)\n(.*?)```", re.S)
# The guide to declaring a model is run at full size, in engine/test_model.py.
PAGES = [
    page
    for page in [
        ROOT / "README.md",
        *sorted(ROOT.glob("docs/*.md")),
        *sorted(ROOT.glob("models/*/README.md")),
    ]
    if EXAMPLE.search(page.read_text()) and page.name != "own-model.md"
]

# These take over ten seconds even at reduced size.
LONG = {
    "comparing_with_mle", "entry", "labour_supply", "retirement", "reusing_a_prior", "volunteering",
    "welfare", "work_marriage", "gallery-hidden-buses",
}  # fmt: skip


def slow_if_long(paths):
    return [pytest.param(p, marks=[pytest.mark.slow] if p.stem in LONG else []) for p in paths]


@pytest.fixture(autouse=True)
def small_offline_and_elsewhere(monkeypatch, tmp_path):
    def offline(*_, **__):
        raise ConnectionError("Tests download nothing.")

    shrink(monkeypatch)
    monkeypatch.setattr(pooch, "retrieve", offline)
    if "BAYES_DCDP_DATA" in os.environ:
        monkeypatch.setenv("BAYES_DCDP_DATA", os.path.abspath(os.environ["BAYES_DCDP_DATA"]))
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


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


def run_cells(cells):
    scope = {"display": display}
    with pd.option_context("display.max_colwidth", 50):
        for cell in cells:
            run_cell("".join(cell["source"]), scope)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_the_outputs_of_one_converged_run(path):
    cells = code_cells(path)
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert "Not converged" not in json.dumps([cell["outputs"] for cell in cells])


@pytest.mark.parametrize("path", slow_if_long(NOTEBOOKS), ids=lambda path: path.stem)
def test_notebook(path):
    run_cells(code_cells(path))


@pytest.mark.parametrize("name", ["a_first_table", "buses", "giving", "work_marriage"])
def test_without_its_data_a_notebook_says_that_it_simulates(name, monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("BAYES_DCDP_DATA", str(tmp_path))
    cells = code_cells(ROOT / "notebooks" / f"{name}.ipynb")
    run_cells([cells[0], *(c for c in cells[1:] if "BAYES_DCDP_DATA" in "".join(c["source"]))])
    assert "simulated" in capsys.readouterr().out.lower()
    stored = [output.get("text", "") for cell in cells for output in cell["outputs"]]
    assert "simulated" not in json.dumps(stored).lower()


def stand_in_for_data_sets(monkeypatch, folder):
    """Without the real files, examples get simulated buses; any other data set skips its page."""
    monkeypatch.setattr(pooch, "retrieve", lambda url, *_, **__: pytest.skip(f"Needs {url}"))
    if "BAYES_DCDP_DATA" not in os.environ:
        model = dc.models.Replacement()
        buses = model.simulate(model.published(), n=37, seed=0)
        buses = buses.assign(group=4, mileage=5000 * buses["state"])
        buses.to_csv(folder / "rust_buses.csv", index=False)
        monkeypatch.setenv("BAYES_DCDP_DATA", str(folder))


@pytest.mark.parametrize("page", slow_if_long(PAGES), ids=lambda page: str(page.relative_to(ROOT)))
def test_examples(page, monkeypatch, tmp_path):
    stand_in_for_data_sets(monkeypatch, tmp_path)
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
            assert command != "bayes-dcdp" or main(shorter_command(arguments)) in (0, 3)


def test_the_reference_lists_all_that_is_exported_and_nothing_else():
    listed = set(
        re.findall(r"^\.\. auto\w+:: bayes_dcdp\.(\S+)", (ROOT / "docs/api.md").read_text(), re.M)
    )
    exported = {name for name in dc.__all__ if name not in dc._MODULES}
    for module, home in dc._MODULES.items():
        exported |= {f"{home}.{name}" for name in getattr(dc, module).__all__}
    assert {name for name in listed if not name.startswith("core.base")} == exported
