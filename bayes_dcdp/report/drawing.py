"""What one pair of axes shows. The report gives each a figure, and `plots` sets them in grids."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from bayes_dcdp.report.canvas import BLUE, GREEN, GREY, ORANGE, plain
from bayes_dcdp.report.marginals import Z90, Marginal, span


def _histogram(axis: Any, values: pd.Series, edges: np.ndarray, **style: Any) -> None:
    axis.stairs(np.histogram(values, edges)[0] / len(values) / np.diff(edges), edges, **style)


def parameter(axis: Any, shown: Marginal) -> None:
    """Prior and posterior, with the classical estimate and its 90% interval beneath them."""
    grid, top = shown.grid, max(shown.posterior.max(), shown.prior.max())
    inside = np.linspace(shown.interval[0], shown.interval[1], 60)
    axis.fill_between(inside, np.interp(inside, grid, shown.posterior), color=BLUE, alpha=0.3, lw=0)
    axis.plot(grid, shown.posterior, color=BLUE, label="Posterior")
    axis.plot(grid, shown.prior, color=ORANGE, ls="--", label="Prior")
    if math.isfinite(shown.mle):
        at, level = shown.within(shown.mle), -0.1 * top
        marker = "o" if math.isclose(at, shown.mle) else "<" if shown.mle < at else ">"
        axis.plot(at, level, marker, color="black", ms=5, clip_on=False, label="MLE")
        reach = Z90 * shown.mle_se
        axis.plot([shown.mle - reach, shown.mle + reach], [level, level], color="black")
    if grid[0] <= shown.truth <= grid[-1]:
        axis.axvline(shown.truth, color=GREEN, ls=":", lw=2, label="Truth")
    axis.set(xlim=(grid[0], grid[-1]), ylim=(-0.2 * top, 1.05 * top), yticks=[])
    axis.spines["left"].set_visible(False)
    axis.xaxis.set_major_locator(MaxNLocator(4))
    axis.ticklabel_format(axis="x", useOffset=False)


def against_profile(axis: Any, values: pd.Series, prior: pd.Series, curve: pd.DataFrame) -> None:
    grid, cdf = curve.index.to_numpy(), curve["mass"].cumsum()
    low, high = span(values)
    low, high = min(low, np.interp(0.005, cdf, grid)), max(high, np.interp(0.999, cdf, grid))
    low = max(low - (high - low) / 4, min(grid[0], low))
    edges = np.linspace(low, high, 51)
    _histogram(axis, values, edges, fill=True, color=BLUE, alpha=0.75, label="Posterior")
    density = curve["mass"] / np.gradient(grid)
    axis.plot(grid, density, color="black", label="Prior × profile likelihood")
    _histogram(axis, prior, np.linspace(low, high, 13), color=ORANGE, lw=1.5, label="Prior")
    axis.set(xlim=(low, high), xlabel=plain(values.name), ylabel="Density")
    axis.xaxis.set_major_locator(MaxNLocator(5))


def profile_likelihood(axis: Any, name: str, curve: pd.DataFrame) -> None:
    drop = curve["loglik"] - curve["loglik"].max()
    axis.plot(curve.index, drop, color="black")
    axis.axhline(-(Z90**2) / 2, color=GREY, ls=":")
    axis.set(ylim=(max(min(drop.min(), -2), -12) - 0.3, 0.3), xlabel=plain(name))
    axis.set_ylabel("Profile log-likelihood\n(dotted: 90% cut-off)")
    axis.xaxis.set_major_locator(MaxNLocator(5))


def profile_surface(axis: Any, surface: Any) -> None:
    """Of two time preferences."""
    across, up = map(str, surface.dims)
    levels = [-12, -8, -4.6, -2.3, -1, -0.3, 0]
    filled = axis.contourf(
        surface[across], surface[up], (surface - surface.max()).T, levels, cmap="Blues"
    )
    axis.figure.colorbar(filled, ax=axis, label="Log points below the maximum")
    axis.set(xlabel=plain(across), ylabel=plain(up))


def numeric_positions(part: pd.DataFrame) -> np.ndarray | None:
    """None if a statistic is by category."""
    labels = part.index.get_level_values("position")
    at = pd.to_numeric(labels, errors="coerce").to_numpy(dtype=float)
    ordered = len(at) > 1 and np.isfinite(at).all() and (np.diff(at) > 0).all()
    return at if ordered else None


def statistic(axis: Any, part: pd.DataFrame, across: str) -> None:
    """One statistic of a predictive check."""
    at = numeric_positions(part)
    observed = {"marker": "o", "ls": "", "ms": 3.5, "color": "black", "label": "Observed"}
    if at is None:
        row = np.arange(len(part))
        axis.hlines(
            row, part["q05"], part["q95"], color=BLUE, alpha=0.3, lw=6, label="90% interval"
        )
        axis.plot(part["predicted"], row, "|", color=BLUE, label="Predicted")
        axis.plot(part["observed"], row, **observed)
        labels = [plain(label, 22) for label in part.index.get_level_values("position")]
        axis.set_yticks(row, labels, fontsize=8)
        axis.set(ylim=(len(part) - 0.5, -0.5), ylabel=plain(across, 24))
        axis.xaxis.set_major_locator(MaxNLocator(4))
        return
    axis.fill_between(
        at, part["q05"], part["q95"], color=BLUE, alpha=0.3, lw=0, label="90% interval"
    )
    axis.plot(at, part["predicted"], color=BLUE, label="Predicted")
    axis.plot(at, part["observed"], **observed)
    axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axis.set_xlabel(plain(across))


def statistic_height(part: pd.DataFrame) -> float:
    """In inches: enough for each category's name."""
    if numeric_positions(part) is not None:
        return 2.0
    lines = [plain(label, 22).count("\n") + 1 for label in part.index.get_level_values("position")]
    return max(2.0, 0.15 * max(lines) * len(lines))
