import copy
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import openpyxl
import pandas as pd
import pytest
from awkward import FORMULA, LABELS, UNDERSCORED, awkward_fit

import bayes_dcdp as dc
from bayes_dcdp.report.csv_text import policies_csv

NAMES = [*(f"taste[{label}]" for label in LABELS), FORMULA, UNDERSCORED]
HEADING = "@all <b>_100%_</b>"


class Cells(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.rows, self.tags, self.inside = [], set(), False
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")
            self.inside = True

    def handle_endtag(self, tag):
        self.inside = self.inside and tag not in ("td", "th")

    def handle_data(self, data):
        if self.inside:
            self.rows[-1][-1] += data


@pytest.fixture
def results():
    return dict(zip([HEADING, "MLE"], awkward_fit()))


def rows_of(*arguments, **named):
    return Cells(dc.table(*arguments, format="html", **named)).rows


def test_estimates_stand_over_their_intervals_and_errors(results):
    fit, estimate = results.values()
    with pytest.warns(dc.FitWarning, match="not converged"):
        rows = rows_of(results)
    assert rows[:3] == [
        ["Parameter", HEADING, "MLE"], ["discount", "0.9999", "0.9999"], ["", "(fixed)", "(fixed)"],
    ]  # fmt: skip
    assert [row[0] for row in rows[3:17:2]] == NAMES
    for name, above, beneath in zip(NAMES, rows[3::2], rows[4::2]):
        posterior, classical = fit.summary().loc[name], estimate.table.loc[name]
        assert above[1:] == [f"{posterior['mean']:.3f}", f"{classical['mle']:.3f}"]
        assert beneath[1] == f"[{posterior['q05']:.3f}, {posterior['q95']:.3f}]"
        assert beneath[2] == f"({classical['mle_se']:.3f})"
    footer = {row[0]: row[1:] for row in rows[17:]}
    assert footer["Observations"] == ["450"] * 2 and footer["Individuals"] == ["150"] * 2
    assert footer["Log-likelihood"] == ["", f"{estimate.loglik:.2f}"]
    assert footer["Converged"] == ["no", ""]


def test_rows_can_be_chosen_renamed_and_rounded(results):
    fit = results[HEADING]
    rows = rows_of(fit, parameters={FORMULA: "Skill", "taste": "θ"}, digits=1, intervals=False)
    mean, sd = fit.summary().loc[FORMULA, ["mean", "sd"]]
    assert rows[1:3] == [["Skill", f"{mean:.1f}"], ["", f"({sd:.1f})"]]
    assert rows[3][0] == f"θ[{LABELS[0]}]"


def edited(estimate, **figures):
    changed = copy.copy(estimate)
    vars(changed).update(figures)
    return changed


def test_each_row_keeps_its_precision_and_absent_numbers_are_blank(results):
    numbers = {"mle": [2.34e-5, 12345.678, -1e-5, 0.5], "mle_se": [4.1e-6, 987.6, 0.2, np.nan]}
    frame = pd.DataFrame(numbers, ["small", "large", "zero", "edge"])
    one = edited(results["MLE"], table=frame, fixed={})
    rows = rows_of([one, edited(one, table=frame[:1])])
    assert [row[1] for row in rows[:9]] == [
        "(1)", "0.0000234", "(0.0000041)", "12346", "(988)", "-0.00001", "(0.200)", "0.500", "(–)",
    ]  # fmt: skip
    assert rows[3][2] == rows[4][2] == ""


def test_every_held_value_is_listed_and_none_is_rounded_to_one(results, tmp_path):
    fixed = {"discount": 0.95 ** (1 / 365), "cost": 2.5}
    frame = pd.DataFrame({"mle": [0.99996], "mle_se": [0.2]}, ["share"])
    estimate = edited(results["MLE"], table=frame, fixed=fixed)
    assert rows_of(estimate, path=tmp_path / "table.xlsx")[1:7:2] == [
        ["discount", "0.99986"], ["share", "0.99996"], ["cost", "2.500"],
    ]  # fmt: skip
    assert openpyxl.load_workbook(tmp_path / "table.xlsx").active["B2"].number_format == "0.00000"


def test_policies_of_a_fit_that_has_not_converged_say_so():
    table = pd.DataFrame({"difference": [0.1]})
    assert "converged" not in policies_csv({"a": table})
    table.attrs["converged"] = False
    assert policies_csv({"a": table, "b": table}).count("has not converged") == 2


def test_markdown_renders_to_the_same_cells_as_html(results):
    markdown_it = pytest.importorskip("markdown_it")
    rendered = Cells(markdown_it.MarkdownIt("commonmark").enable("table").render(dc.table(results)))
    assert rendered.rows == rows_of(results)
    assert rendered.tags == {"table", "thead", "tbody", "tr", "th", "td", "p"}


def test_a_workbook_has_whole_numbers_and_no_formulas(results, tmp_path):
    dc.table(results, path=tmp_path / "table.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    assert not [cell for row in sheet for cell in row if cell.data_type == "f"]
    rows = list(sheet.values)
    at = [row[0] for row in rows].index(FORMULA)
    expected = results["MLE"].table.loc[FORMULA, ["mle", "mle_se"]].tolist()
    assert [rows[at][2], rows[at + 1][2]] == pytest.approx(expected, rel=1e-12)
    assert sheet.cell(at + 2, 3).number_format == "(0.000)" and rows[0][1] == HEADING


def test_latex_escapes_names(results):
    text = dc.table(results, "latex")
    assert all(rule in text for rule in (r"\toprule", r"\midrule", r"\bottomrule"))
    assert r"cost\_\$" in text and r"50\% \& \#1" in text and text.isascii()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="TeX is not on the PATH")
def test_latex_compiles_and_prints_the_names(results, tmp_path):
    labels = {"discount": "[1] first", FORMULA: '*"starred" a--b', UNDERSCORED: r"\input{x}"}
    dc.table(results, path=tmp_path / "all.tex")
    dc.table(results, "longtable", path=tmp_path / "long.tex", parameters=labels)
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs, longtable}\pdfpagewidth=50cm"
        r"\begin{document}\input{all}\input{long}\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout[-1000:]
    if shutil.which("pdftotext"):
        command = ["pdftotext", "-layout", "paper.pdf", "-"]
        text = subprocess.check_output(command, cwd=tmp_path, encoding="utf-8")
        for name in ("<script>", "50% & #1", "a|b", "[1] first", "a--b", r"\input{x}"):
            assert name in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"format": "latx"}, "Did you mean 'latex'"),
        ({"format": "excel"}, r"\.xlsx"),
        ({"path": "table.doc"}, "ending"),
        ({"path": "earlier.tex"}, "already exists"),
        ({"parameters": ["tast"]}, "Unknown parameter"),
        ({"parameters": []}, "empty"),
        ({"digits": -1}, "digits"),
        ({"results": {}}, "columns"),
        ({"results": {"a": pd.DataFrame()}}, "is a DataFrame"),
    ],
)
def test_bad_requests_are_refused(results, arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "earlier.tex").write_text("mine")
    with pytest.raises(dc.InputError, match=message):
        dc.table(**{"results": results} | arguments)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_elasticities_make_a_table_too():
    index = pd.MultiIndex.from_tuples(
        [("temporary", 3, "work")], names=["rise", "period", "outcome"]
    )
    table = pd.DataFrame({"elasticity": 0.5, "elasticity_q05": 0.2, "elasticity_q95": 0.8}, index)
    table.attrs["by"] = ["period"]
    assert rows_of(table)[:3] == [
        ["Elasticity of", "Estimate"], ["temporary, period 3, work", "0.500"], ["", "[0.200, 0.800]"],
    ]  # fmt: skip
