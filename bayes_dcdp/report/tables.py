"""`dc.table`: fits and estimates side by side, as papers print them."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bayes_dcdp.core.policy import Policy
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.errors import InputError, unknown, warn
from bayes_dcdp.inference.classical.estimate import TWO_STEP_METHODS
from bayes_dcdp.report.marginals import Z90
from bayes_dcdp.report.table_formats import FORMATS, Layout, Numbers, Row, write_workbook
from bayes_dcdp.report.wording import decimals_for
from bayes_dcdp.results.estimate import Estimate
from bayes_dcdp.results.fit import Fit
from bayes_dcdp.results.in_pymc import as_result
from bayes_dcdp.results.observations import counts_of
from bayes_dcdp.results.result import Result
from bayes_dcdp.results.selection import elements_named, headline
from bayes_dcdp.runtime.files import atomically, writable
from bayes_dcdp.runtime.settings import entry_point

_ENDINGS = {".md": "markdown", ".tex": "latex", ".html": "html", ".htm": "html", ".txt": "text"}
_WORKBOOK = ".xlsx"
_SAMPLING = {"weights": "Weights", "cluster": "Clustered by", "strata": "Strata"}
# What a table from `counterfactual` or `elasticities` shows: its rows' heading, and its note's word.
_EFFECTS = {"difference": ("Change in", "Effects"), "elasticity": ("Elasticity of", "Elasticities")}
_FACTS = [
    "Observations",
    "Individuals",
    "Log-likelihood",
    "Estimator",
    *_SAMPLING.values(),
    "Converged",
    "Data",
]


@dataclass(frozen=True)
class _Column:
    numbers: pd.DataFrame  # By element: `centre`, `spread` and, to show an interval, its ends.
    fixed: Mapping[str, float]
    facts: Mapping[str, str | Numbers]
    note: str
    stub: str = "Parameter"  # What its rows are.


@entry_point
def table(
    results: Fit | Estimate | Sequence[Fit | Estimate] | Mapping[str, Any],
    format: str | None = None,
    *,
    path: str | os.PathLike[str] | None = None,
    policy: Policy | Mapping[str, Any] | str | None = None,
    parameters: str | Sequence[str] | Mapping[str, str] | None = None,
    digits: int | None = None,
    intervals: bool = True,
    overwrite: bool = False,
) -> str:
    """A column for each result, with intervals or standard errors beneath the estimates.

    Args:
        results: Fits and estimates by column heading. A list is numbered. A column may also be
            what `pm.sample` returns for a model with `dc.observe`, or else all of them may be
            tables from `counterfactual`, whose differences are shown, or from `elasticities`.
        format: `"markdown"`, `"latex"` (booktabs), `"longtable"` (LaTeX over several pages),
            `"html"` or `"text"`. By default the one that `path` ends in, or else Markdown.
        path: A file to write as well. One that ends in `.xlsx` is an Excel workbook.
        policy: Shows this policy's effects under each result, in place of the parameters.
        parameters: The parameters, elements or outcomes to show, in order; or these mapped to the labels
            to print. By default all, with time preferences first and other held values last.
        digits: Decimal places. By default three, or as many as a row's precision calls for.
        intervals: Whether a posterior mean has its 90% interval beneath it, or else its s.d.
        overwrite: Whether an existing file may be replaced.

    Returns:
        The table as text.
    """
    chosen = _format(format, path)
    if digits is not None:
        check_count("digits", digits, 0, 12)
    titled = {title: as_result(result) for title, result in _titled(results).items()}
    if policy is not None:
        if not all(isinstance(result, Result) for result in titled.values()):
            raise InputError("With policy=, every column must be a fit or an estimate.")
        titled = {title: result.counterfactual(policy) for title, result in titled.items()}
    columns = {title: _column(title, result, intervals) for title, result in titled.items()}
    if len({column.stub for column in columns.values()}) > 1:
        raise InputError(
            "A table shows parameters, a policy's effects or elasticities, and only one of them."
        )
    layout = _layout(columns, _labels(list(columns.values()), parameters), digits)
    text = FORMATS[chosen](layout)
    if path is not None:
        target = writable(path, overwrite)
        with atomically(target) as temporary:
            if target.suffix.lower() == _WORKBOOK:
                write_workbook(layout, temporary)
            else:
                temporary.write_text(text, encoding="utf-8")
    return text


def _format(format: str | None, path: str | os.PathLike[str] | None) -> str:
    ending = "" if path is None else Path(path).suffix.lower()
    name = None if format is None else str(format).lower()
    if name in ("excel", "xlsx"):
        if ending != _WORKBOOK:
            raise InputError("An Excel table needs a file that ends in .xlsx: path= (--out).")
        return "markdown"
    if ending == ".xls":
        raise InputError("Excel's old format cannot be written. End the name in .xlsx.")
    if name is None:
        if path is not None and ending not in (*_ENDINGS, _WORKBOOK):
            raise unknown("ending of a table's file", ending, [*_ENDINGS, _WORKBOOK])
        return _ENDINGS.get(ending, "markdown")
    if name not in FORMATS:
        raise unknown("table format", format, [*FORMATS, "excel"])
    return name


def _titled(results: Any) -> Mapping[Any, Any]:
    if isinstance(results, Fit | xr.DataTree):
        return {"Posterior": results}
    if isinstance(results, Estimate | pd.DataFrame):
        return {"Estimate": results}
    if isinstance(results, list | tuple):
        results = {f"({i})": result for i, result in enumerate(results, start=1)}
    if not isinstance(results, Mapping) or not results:
        raise InputError('Give the table its columns, as in {"Posterior": fit, "MLE": estimate}.')
    return results


def _column(title: Any, result: Any, intervals: bool) -> _Column:
    for quantity in _EFFECTS:
        if isinstance(result, pd.DataFrame) and f"{quantity}_q05" in result:
            return _policy_column(result, quantity)
    if not isinstance(result, Fit | Estimate):
        raise InputError(
            f"The column {title!r} is a {type(result).__name__}. "
            "dc.table takes what dc.sample, dc.mle, dc.load, counterfactual and elasticities return."
        )
    if not result.converged:
        warn(f"The fit in the column {title!r} has not converged. Do not publish it.")
    if isinstance(result, Estimate):
        shown, note = (
            {"mle": "centre", "mle_se": "spread"},
            "Classical estimates (standard errors).",
        )
    elif intervals:
        shown = {"mean": "centre", "sd": "spread", "q05": "q05", "q95": "q95"}
        note = "Posterior means [90% intervals]."
    else:
        shown, note = {"mean": "centre", "sd": "spread"}, "Posterior means (standard deviations)."
    numbers = result.summary()[list(shown)].rename(columns=shown)
    fixed = result.fixed if isinstance(result, Estimate) else result.record["fixed"]
    return _Column(numbers, fixed, _facts(result), note)


def _facts(result: Fit | Estimate) -> dict[str, str | Numbers]:
    """What stands at the foot of its column."""
    record = result.record
    counts = zip(("Observations", "Individuals"), counts_of(result))
    facts: dict[str, str | Numbers] = {name: Numbers((n,), 0) for name, n in counts if n}
    if isinstance(result, Estimate) and math.isfinite(result.loglik):
        facts["Log-likelihood"] = Numbers((result.loglik,), 2)
    if isinstance(result, Estimate) and result.method in TWO_STEP_METHODS:
        facts["Estimator"] = TWO_STEP_METHODS[result.method]
    facts |= {title: record[key] for key, title in _SAMPLING.items() if record.get(key)}
    if not result.converged:
        facts["Converged"] = "no"
    if record.get("simulated"):
        facts["Data"] = "simulated"
    return facts


def _policy_column(effects: pd.DataFrame, quantity: str) -> _Column:
    shown = {quantity: "centre", f"{quantity}_q05": "q05", f"{quantity}_q95": "q95"}
    numbers = effects[list(shown)].rename(columns=shown)
    numbers["spread"] = (numbers["q95"] - numbers["q05"]) / (2 * Z90)
    cells = effects.index.to_frame().astype(str)
    for name in cells.columns.intersection(effects.attrs.get("by", [])):
        cells[name] = f"{name} " + cells[name]
    numbers.index = pd.Index([", ".join(filter(None, cell)) for cell in cells.to_numpy()])
    facts = {} if effects.attrs.get("converged", True) else {"Converged": "no"}
    centre = "at the classical estimate" if effects.attrs.get("classical") else "as posterior means"
    stub, noun = _EFFECTS[quantity]
    return _Column(numbers, {}, facts, f"{noun} {centre} [90% intervals].", stub)


def _labels(columns: list[_Column], parameters: Any) -> dict[str, str]:
    """What to print for each element that gets a row."""
    estimated = [element for column in columns for element in column.numbers.index]
    known = list(dict.fromkeys([*estimated, *(e for column in columns for e in column.fixed)]))
    if parameters is None:
        return {element: element for element in [*headline(known), *known]}
    if isinstance(parameters, Mapping):
        labels = {
            element: f"{label}{element.removeprefix(name)}"
            for name, label in parameters.items()
            for element in elements_named([name], known)
        }
    else:
        labels = {element: element for element in elements_named(parameters, known)}
    if not labels:
        raise InputError("parameters is empty. Name some, or leave it out to show them all.")
    return labels


def _entry(column: _Column, element: str, decimals: int) -> tuple[str | Numbers, str | Numbers]:
    """An estimate, and what stands beneath it."""
    if element in column.fixed:
        value = column.fixed[element]
        # A value that was typed is shown as typed.
        exact = next((d for d in range(decimals, 9) if round(value, d) == value), decimals)
        return Numbers((value,), exact), "(fixed)"
    if element not in column.numbers.index:
        return "", ""
    row = column.numbers.loc[element]
    if "q05" in row:
        beneath = Numbers((row["q05"], row["q95"]), decimals, ("[", "]"))
    else:
        beneath = Numbers((row["spread"],), decimals, ("(", ")"))
    return Numbers((row["centre"],), decimals), beneath


def _layout(titled: Mapping[Any, _Column], labels: Mapping[str, str], digits: int | None) -> Layout:
    columns = list(titled.values())
    body: list[Row] = []
    for element, label in labels.items():
        rows = [c.numbers.loc[element] for c in columns if element in c.numbers.index]
        suited = decimals_for([row["centre"] for row in rows], [row["spread"] for row in rows])
        entries = [_entry(c, element, suited if digits is None else digits) for c in columns]
        body.append([label, *(above for above, _ in entries)])
        body.append(["", *(beneath for _, beneath in entries)])
    footer: list[Row] = [
        [fact, *(column.facts.get(fact, "") for column in columns)]
        for fact in _FACTS
        if any(fact in column.facts for column in columns)
    ]
    notes = " ".join(dict.fromkeys(column.note for column in columns))
    return Layout([columns[0].stub, *map(str, titled)], body, footer, notes)
