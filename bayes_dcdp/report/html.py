"""`dc.write_report`: one self-contained page that gives the answers first."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import jinja2
import pandas as pd

from bayes_dcdp.checks.check import check
from bayes_dcdp.checks.compare import compare
from bayes_dcdp.core.parameters import by_element
from bayes_dcdp.core.printing import number
from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.posterior.labels import to_frame
from bayes_dcdp.report import pictures
from bayes_dcdp.report.marginals import Marginal, marginal
from bayes_dcdp.report.policies import Experiments, run_policies
from bayes_dcdp.report.wording import decimals_for
from bayes_dcdp.results.estimate import Estimate
from bayes_dcdp.results.fit import Fit
from bayes_dcdp.results.observations import counts_of
from bayes_dcdp.results.selection import FEW, first_few, headline
from bayes_dcdp.runtime.files import atomically, writable
from bayes_dcdp.runtime.settings import entry_point

_MOST_HEADLINES = 12


@entry_point
def write_report(
    fit: Fit | Estimate,
    path: str | os.PathLike[str],
    estimate: Estimate | None = None,
    *,
    truth: Mapping[str, Any] | None = None,
    policies: Sequence[str] | Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Write the HTML report, and return the checks that it shows.

    Args:
        fit: A posterior or, for a shorter report, a classical estimate.
        path: The file to write.
        estimate: A classical estimate to compare with.
        truth: For simulated data, the values behind them, by parameter or element.
        policies: Names in `model.policies()`, or anything that `fit.counterfactual` takes by
            title. By default as many of the model's as are quick to run; `[]` for none.
        overwrite: Whether an existing file may be replaced.
    """
    if not isinstance(fit, Fit | Estimate):
        raise InputError("dc.write_report takes what dc.sample, dc.mle or dc.load returns.")
    if not isinstance(estimate, Estimate | None):
        raise InputError("The report's `estimate` must be what dc.mle returns.")
    if truth is not None:
        truth = _true_elements(fit, truth)
    target, checks = writable(path, overwrite), check(fit)
    experiments = run_policies(fit, policies)
    if isinstance(fit, Fit):
        text = page(fit, checks, estimate, truth, experiments)
    else:
        text = _render("estimate.html", fit, checks, experiments, estimate=fit)
    with atomically(target) as temporary:
        temporary.write_text(text, encoding="utf-8")
    return checks


def _true_elements(fit: Fit | Estimate, truth: Mapping[str, Any]) -> dict[str, float]:
    """By element. A derived quantity may be among them, but an unknown name is refused."""
    reported = fit.summary().index
    others = {name: value for name, value in truth.items() if name not in reported}
    known = {name: value for name, value in truth.items() if name in reported}
    return by_element(fit._parameters, others, strict=False) | known


def summary_of(
    fit: Fit, estimate: Estimate | None, truth: Mapping[str, float] | None
) -> pd.DataFrame:
    """The columns of `summary.csv`: the posterior's, `mle`, `mle_se` and any `truth`."""
    return _summary(fit, estimate, truth).drop(columns="ess_tail")


def _summary(
    fit: Fit, estimate: Estimate | None, truth: Mapping[str, float] | None
) -> pd.DataFrame:
    classical = pd.DataFrame() if estimate is None else estimate.table
    summary = fit.summary().join(classical.reindex(columns=["mle", "mle_se"]))
    return summary if truth is None else summary.assign(truth=pd.Series(truth, dtype=float))


@entry_point
def page(
    fit: Fit,
    checks: pd.DataFrame,
    estimate: Estimate | None,
    truth: Mapping[str, float] | None,
    experiments: Experiments,
) -> str:
    summary = _summary(fit, estimate, truth)
    if estimate is not None:
        summary = summary.join(compare(fit, estimate)[["gap", "flag"]])
    draws, prior = to_frame(fit.idata["posterior"]), to_frame(fit.idata["prior"])

    def shown(name: str, points: int) -> Marginal:
        bounds = fit.record["bounds"].get(name, [None, None])
        return marginal(draws[name], prior[name], summary.loc[name], bounds, points)

    leading = _leading(list(summary.index), fit._profiled)
    with pictures.report_style():
        drawn = {
            "headlines": [pictures.parameter(name, shown(name, 160)) for name in leading],
            "profiles": list(pictures.profiles(fit, draws, prior)),
            "chains": list(pictures.chains(fit, _traced(summary, leading))),
        }
    return _render(
        "posterior.html",
        fit,
        checks,
        experiments,
        draws=fit.idata["posterior"].sizes["draw"],
        convergence=fit._verdict,
        summary=summary.loc[list(dict.fromkeys([*leading, *summary.index]))].to_dict("index"),
        has_truth=truth is not None,
        estimate=estimate,
        held=headline(fit.record["fixed"]),
        first_step=_first_step(fit),
        sketches={name: pictures.sketch(shown(name, 48)) for name in summary.index},
        **drawn,
    )


def _leading(elements: list[str], profiled: list[str]) -> list[str]:
    """Time preferences, risk aversion and type shares; a model without any leads with its first."""
    chosen = [*headline(elements), *profiled]
    if not chosen or len(elements) <= FEW:
        chosen += first_few(elements)
    return list(dict.fromkeys(chosen))[:_MOST_HEADLINES]


def _first_step(fit: Fit) -> list[str]:
    """The held elements whose sampling error the intervals include."""
    if "first_step" not in fit.idata:
        return []
    return fit.idata["first_step"]["element"].to_numpy().tolist()


def _traced(summary: pd.DataFrame, leading: list[str]) -> list[str]:
    """The first headline, and the parameters that mix worst."""
    ess = summary[["ess_bulk", "ess_tail"]].fillna(0).min(axis=1)
    worst = [summary["r_hat"].fillna(float("inf")).idxmax(), ess.idxmin()]
    return list(dict.fromkeys([leading[0], *worst]))


def _render(
    template: str,
    result: Fit | Estimate,
    checks: pd.DataFrame,
    experiments: Experiments,
    **own: Any,
) -> str:
    """With what `page.html` shows of any result, and the template's `own` variables."""
    statistics = []
    if isinstance(result, Fit) or "Not checked" not in checks.index:
        with pictures.report_style():
            statistics = list(pictures.statistics(result.predictive_check()))
    observations, people = counts_of(result)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    return environment.get_template(template).render(
        record=result.record,
        converged=result.converged,
        observations=observations,
        people=result._noun.counted(people) if people else "",
        checks=checks.reset_index().to_dict("records"),
        statistics=statistics,
        experiments=experiments,
        has_model=result._known_model is not None,
        has_data=result.has_data,
        decimals_for=decimals_for,
        **own,
    )
