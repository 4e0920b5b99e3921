"""Figures. Each function returns a Matplotlib `Figure` and touches no global state."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure as _Figure
from matplotlib.ticker import MaxNLocator

from bayes_dcdp.checks.profile import profile as profile_of
from bayes_dcdp.errors import InputError, unknown
from bayes_dcdp.inference.target.labels import to_frame
from bayes_dcdp.results.fit import Fit

__all__ = ["comparison", "joint", "predictive", "prior_posterior", "profile", "ranks"]
BLUE, ORANGE, GREY = "#2166ac", "#d95f02", "#8c8c8c"


class Figure(_Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show it without pyplot."""
        import io

        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=90)
        return buffer.getvalue()


def _text(label: object, width: int = 34) -> str:
    """Users' names stay text: a dollar sign would otherwise start mathematics."""
    return "\n".join(textwrap.wrap(str(label).replace("[", " ["), width)).replace("$", r"\$")


def _panels(count: int, columns: int, width: float, height: float) -> tuple[Figure, list[Any]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(columns * width, rows * height + 0.4), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _legend(figure: Figure, axis: Any) -> None:
    figure.legend(
        *axis.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )


def _draws(fit: Fit, names: Sequence[str] | None) -> pd.DataFrame:
    draws = to_frame(fit.idata["posterior"])
    chosen: list[str] = []
    for name in [names] if isinstance(names, str) else names or draws.columns:
        if not (found := [c for c in draws if c == name or c.startswith(f"{name}[")]):
            raise unknown("parameter", name, draws.columns)
        chosen += found
    return draws[chosen]


def _density(axis: Any, values: pd.Series, edges: np.ndarray, **style: Any) -> None:
    axis.stairs(np.histogram(values, edges)[0] / len(values) / np.diff(edges), edges, **style)


def comparison(table: pd.DataFrame) -> Figure:
    """The result of `dc.compare`: both 90% intervals, in posterior standard deviations."""
    figure, (axis,) = _panels(1, 1, 8.5, 0.9 + 0.24 * len(table))
    row, centre = np.arange(len(table)), -table["gap"]
    axis.errorbar(
        0 * row,
        row - 0.15,
        xerr=1.645,
        fmt="o",
        ms=3,
        color=BLUE,
        label="Posterior mean ± 1.645 s.d.",
    )
    spread = 1.645 / table["sd_over_se"]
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
    axis.set_yticks(row, [_text(name, 80) for name in table.index], fontsize=8)
    axis.set(
        xlim=(-reach, reach),
        ylim=(len(table) - 0.4, -0.6),
        xlabel="Distance from the posterior mean (posterior s.d.)",
    )
    _legend(figure, axis)
    return figure


def prior_posterior(fit: Fit, names: Sequence[str] | None = None) -> Figure:
    """Each parameter's posterior, and its prior over the same range."""
    draws, prior = _draws(fit, names), to_frame(fit.idata["prior"])
    figure, axes = _panels(draws.shape[1], 4, 2.7, 1.7)
    for axis, (name, values) in zip(axes, draws.items()):
        low, high = values.quantile([0.002, 0.998])
        low, high = low - (high - low) / 2, high + (high - low) / 2
        _density(
            axis,
            values,
            np.linspace(low, high, 61),
            fill=True,
            color=BLUE,
            label="Posterior density",
        )
        _density(
            axis,
            prior[name],
            np.linspace(low, high, 13),
            color=ORANGE,
            lw=1.5,
            label="Prior density",
        )
        axis.set_yticks([])
        axis.set_xlabel(_text(name), fontsize=8)
        axis.xaxis.set_major_locator(MaxNLocator(4))
        axis.tick_params(labelsize=8)
    _legend(figure, axes[0])
    return figure


def profile(fit: Fit, names: Sequence[str] | None = None) -> Figure:
    """Posteriors against prior × profile likelihood, by default of the time preferences."""
    stored = list(map(str, fit.idata["profile"].coords)) if "profile" in fit.idata else []
    if not (names or stored):
        raise InputError("This fit has no free time preference. Name the parameters to profile.")
    draws, prior = _draws(fit, names or stored), to_frame(fit.idata["prior"])
    figure, axes = _panels(2 * draws.shape[1], 2, 4.8, 3.0)
    for left, right, (name, values) in zip(axes[::2], axes[1::2], draws.items()):
        curve = profile_of(fit, str(name))
        grid, cdf = curve.index.to_numpy(), curve["mass"].cumsum()
        low = min(values.quantile(0.005), np.interp(0.005, cdf, grid))
        high = max(values.quantile(0.999), np.interp(0.999, cdf, grid))
        low = max(low - (high - low) / 4, grid[0])
        _density(
            left,
            values,
            np.linspace(low, high, 51),
            fill=True,
            color=BLUE,
            alpha=0.75,
            label="Posterior",
        )
        left.plot(
            grid,
            curve["mass"] / np.gradient(grid),
            color="black",
            label="Prior × profile likelihood",
        )
        _density(left, prior[name], np.linspace(low, high, 13), color=ORANGE, lw=1.5, label="Prior")
        left.set(xlim=(low, high), xlabel=_text(name), ylabel="Density")
        drop = curve["loglik"] - curve["loglik"].max()
        right.plot(grid, drop, color="black")
        right.axhline(-1.353, color=GREY, ls=":")
        right.set(ylim=(max(min(drop.min(), -2), -12) - 0.3, 0.3), xlabel=_text(name))
        right.set_ylabel("Profile log-likelihood\n(dotted: 90% cut-off)")
    _legend(figure, axes[0])
    return figure


def joint(fit: Fit) -> Figure:
    """The joint posterior of two time preferences, beside their profile likelihood."""
    if "profile" not in fit.idata or len(fit.idata["profile"].coords) != 2:
        raise InputError("A joint plot needs exactly two free time preferences.")
    surface = fit.idata["profile"]["loglik"]
    across, up = map(str, surface.dims)
    draws = _draws(fit, [across, up])
    figure, (left, right) = _panels(2, 2, 4.8, 3.6)
    left.scatter(draws[across], draws[up], s=4, alpha=0.3, color=BLUE, lw=0)
    levels = [-12, -8, -4.6, -2.3, -1, -0.3, 0]
    filled = right.contourf(
        surface[across], surface[up], (surface - surface.max()).T, levels, cmap="Blues"
    )
    figure.colorbar(filled, ax=right, label="Log points below the maximum")
    for axis, title in [(left, "Posterior draws"), (right, "Profile likelihood")]:
        axis.set(
            xlabel=_text(across),
            ylabel=_text(up),
            title=title,
            xlim=right.get_xlim(),
            ylim=right.get_ylim(),
        )
    return figure


def predictive(table: pd.DataFrame) -> Figure:
    """The result of `fit.predictive_check` or `dc.prior_predictive`."""
    groups = list(table.groupby(level=["statistic", "axis"], sort=False))
    figure, axes = _panels(len(groups), 3 if len(groups) in (3, 5, 6, 9) else 4, 3.3, 2.9)
    for axis, ((statistic, across), part) in zip(axes, groups):
        labels = part.index.get_level_values("position")
        at = pd.to_numeric(labels, errors="coerce").to_numpy()
        if np.isnan(at).any():
            at = np.arange(len(part))
            axis.set_xticks(
                at, [_text(label) for label in labels], rotation=60, ha="right", fontsize=7
            )
            axis.vlines(
                at, part["q05"], part["q95"], color=BLUE, alpha=0.35, lw=6, label="90% interval"
            )
            axis.plot(at, part["predicted"], "_", color=BLUE, label="Predicted")
        else:
            axis.fill_between(
                at, part["q05"], part["q95"], color=BLUE, alpha=0.25, lw=0, label="90% interval"
            )
            axis.plot(at, part["predicted"], color=BLUE, label="Predicted")
            axis.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axis.plot(at, part["observed"], "o", ms=3.5, color="black", label="Observed")
        axis.set_xlabel(_text(across))
        axis.set_title(_text(statistic), fontsize=10)
    _legend(figure, axes[0])
    return figure


def ranks(calibration: Any) -> Figure:
    """The result of `dc.calibrate`: where the truth fell in each posterior."""
    groups = list(calibration.replications.groupby("parameter", sort=False))
    figure, axes = _panels(len(groups), 4, 2.7, 2.0)
    for axis, (name, part) in zip(axes, groups):
        expected = len(part) / 10
        axis.hist(part["rank"], np.linspace(0, 1, 11), color=BLUE, label="Replications")
        band = 1.645 * math.sqrt(0.9 * expected)
        axis.axhspan(
            expected - band, expected + band, color=GREY, alpha=0.3, label="90% band if calibrated"
        )
        axis.set(title=_text(name), xlabel="Posterior share below the truth")
    _legend(figure, axes[0])
    return figure
