"""`dc.write_report`: one self-contained page."""

import base64
import math
import os
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import jinja2
import pandas as pd

from bayes_dcdp.checks.check import check
from bayes_dcdp.checks.compare import compare
from bayes_dcdp.files import atomically, writable
from bayes_dcdp.inference.classical.estimate import Estimate
from bayes_dcdp.report import plots
from bayes_dcdp.report.tables import with_estimate
from bayes_dcdp.results.fit import Fit


def _number(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "–"
    return (
        f"{value:,.0f}"
        if abs(value) >= 1000
        else f"{value:#.4g}"
        if abs(value) >= 0.1
        else f"{value:.3g}"
    )


def _image(figure: plots.Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(figure._repr_png_()).decode()


def write_report(
    fit: Fit,
    path: str | os.PathLike[str],
    estimate: Estimate | None = None,
    *,
    truth: Mapping[str, float] | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Write the HTML report, and return the checks that it shows.

    Args:
        fit: A posterior.
        path: The file to write.
        estimate: A classical estimate to compare with.
        truth: For simulated data, the values behind them by element.
        overwrite: Whether an existing file may be replaced.
    """
    target, checks = writable(path, overwrite), check(fit)
    summary = with_estimate(fit.summary(), estimate)
    if truth is not None:
        summary.insert(0, "truth", pd.Series(truth))
    comparison = None if estimate is None else compare(fit, estimate)
    profiled = len(fit.idata["profile"].coords) if "profile" in fit.idata else 0
    figures = {
        "prior_posterior": plots.prior_posterior(fit),
        "predictive": plots.predictive(fit.predictive_check()),
        "comparison": None if comparison is None else plots.comparison(comparison),
        "profile": plots.profile(fit) if profiled else None,
        "joint": plots.joint(fit) if profiled == 2 else None,
    }
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters["number"] = _number
    page = environment.from_string(
        (files(__package__) / "report.html").read_text(encoding="utf-8")
    ).render(
        record=fit.record,
        rows=len(fit.data),
        checks=checks.reset_index().to_dict("records"),
        summary=summary,
        simulated=truth is not None,
        estimate=estimate,
        comparison=comparison,
        images={name: figure and _image(figure) for name, figure in figures.items()},
    )
    with atomically(target) as temporary:
        temporary.write_text(page, encoding="utf-8")
    return checks
