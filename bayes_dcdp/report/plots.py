"""Figures. Each function returns a Matplotlib `Figure` and touches no global state."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.checks.profile import profile as profile_of
from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.posterior.labels import intervals, to_frame
from bayes_dcdp.report import drawing
from bayes_dcdp.report.canvas import BLUE, GREY, ORANGE, Figure, legend, panels, plain
from bayes_dcdp.report.decision_plot import decisions
from bayes_dcdp.report.marginals import Z90, marginal
from bayes_dcdp.report.policy_plot import policy
from bayes_dcdp.results.fit import Fit, require_fit
from bayes_dcdp.results.selection import elements_named

__all__ = [
    "comparison",
    "decisions",
    "joint",
    "policy",
    "predictive",
    "prior_posterior",
    "profile",
    "ranks",
]


def _draws(fit: Fit, names: Sequence[str] | None) -> pd.DataFrame:
    draws = to_frame(fit.idata["posterior"])
    return draws[elements_named(names, list(draws.columns))] if names else draws


def comparison(table: pd.DataFrame) -> Figure:
    """The result of `dc.compare`: both 90% intervals, in posterior standard deviations."""
    figure, (axis,) = panels(1, 1, 8.5, 0.9 + 0.24 * len(table))
    row, centre = np.arange(len(table)), -table["gap"]
    axis.errorbar(
        0 * row,
        row - 0.15,
        xerr=Z90,
        fmt="o",
        ms=3,
        color=BLUE,
        label="Posterior mean ± 1.645 s.d.",
    )
    spread = Z90 / table["sd_over_se"]
    axis.errorbar(
        centre,
        row + 0.15,
        xerr=spread,
        fmt="s",
        ms=3,
        color=ORANGE,
        label="Classical estimate ± 1.645 s.e.",
    )
    reach = float(np.clip(np.nan_to_num(centre.abs().max()) + 2.5, 4, 12))
    for i in np.flatnonzero(centre.abs() > reach):
        axis.plot(
            np.sign(centre.iloc[i]) * reach * 0.98,
            i + 0.15,
            ">" if centre.iloc[i] > 0 else "<",
            color=ORANGE,
        )
    axis.set_yticks(row, [plain(name, 80) for name in table.index], fontsize=8)
    axis.set(
        xlim=(-reach, reach),
        ylim=(len(table) - 0.4, -0.6),
        xlabel="Distance from the posterior mean (posterior s.d.)",
    )
    legend(figure, axis)
    return figure


def prior_posterior(fit: Fit, names: Sequence[str] | None = None) -> Figure:
    """Each parameter's posterior with its 90% interval shaded, and its prior over the same range."""
    require_fit(fit, "dc.plots.prior_posterior")
    draws, prior = _draws(fit, names), to_frame(fit.idata["prior"])
    summary = intervals(draws)
    figure, axes = panels(draws.shape[1], 4, 2.7, 1.7)
    for axis, name in zip(axes, draws):
        bounds = fit.record["bounds"].get(name, [None, None])
        drawing.parameter(axis, marginal(draws[name], prior[name], summary.loc[name], bounds, 160))
        axis.set_xlabel(plain(name), fontsize=8)
        axis.tick_params(labelsize=8)
    legend(figure, axes[0])
    return figure


def profile(fit: Fit, names: Sequence[str] | None = None) -> Figure:
    """Posteriors against prior × profile likelihood, by default of the time preferences."""
    require_fit(fit, "dc.plots.profile")
    if not (names or fit._profiled):
        raise InputError("This fit has no free time preference. Name the parameters to profile.")
    draws, prior = _draws(fit, names or fit._profiled), to_frame(fit.idata["prior"])
    figure, axes = panels(2 * draws.shape[1], 2, 4.8, 3.0)
    for left, right, (name, values) in zip(axes[::2], axes[1::2], draws.items()):
        curve = profile_of(fit, str(name))
        drawing.against_profile(left, values, prior[name], curve)
        drawing.profile_likelihood(right, str(name), curve)
    legend(figure, axes[0])
    return figure


def joint(fit: Fit) -> Figure:
    """The joint posterior of two time preferences, beside their profile likelihood."""
    require_fit(fit, "dc.plots.joint")
    if len(fit._profiled) != 2:
        raise InputError("A joint plot needs exactly two free time preferences.")
    surface = fit.idata["profile"]["loglik"]
    across, up = map(str, surface.dims)
    draws = _draws(fit, [across, up])
    figure, (left, right) = panels(2, 2, 4.8, 3.6)
    left.scatter(draws[across], draws[up], s=4, alpha=0.3, color=BLUE, lw=0)
    drawing.profile_surface(right, surface)
    for axis, title in [(left, "Posterior draws"), (right, "Profile likelihood")]:
        axis.set(
            xlabel=plain(across),
            ylabel=plain(up),
            title=title,
            xlim=right.get_xlim(),
            ylim=right.get_ylim(),
        )
    return figure


def predictive(table: pd.DataFrame) -> Figure:
    """The result of `fit.predictive_check` or `dc.prior_predictive`."""
    groups = list(table.groupby(level=["statistic", "axis"], sort=False))
    if not groups:
        raise InputError("This predictive check has no statistics to plot.")
    height = 0.9 + max(drawing.statistic_height(part) for _, part in groups)
    figure, axes = panels(len(groups), 3 if len(groups) in (3, 5, 6, 9) else 4, 3.3, height)
    for axis, ((statistic, across), part) in zip(axes, groups):
        drawing.statistic(axis, part, across)
        axis.set_title(plain(statistic), fontsize=10)
    legend(figure, axes[0])
    return figure


def ranks(calibration: Any) -> Figure:
    """The result of `dc.calibrate`: where the truth fell in each posterior."""
    groups = list(calibration.replications.groupby("parameter", sort=False))
    figure, axes = panels(len(groups), 4, 2.7, 2.0)
    for axis, (name, part) in zip(axes, groups):
        expected = len(part) / 10
        axis.hist(part["rank"], np.linspace(0, 1, 11), color=BLUE, label="Replications")
        band = Z90 * math.sqrt(0.9 * expected)
        axis.axhspan(
            expected - band, expected + band, color=GREY, alpha=0.3, label="90% band if calibrated"
        )
        axis.set(title=plain(name), xlabel="Posterior share below the truth")
    legend(figure, axes[0])
    return figure
