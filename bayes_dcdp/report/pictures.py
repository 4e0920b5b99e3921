"""The report's pictures. Each is one panel, so that the page can set them in as many columns as
the screen or paper holds, and users' names are the page's text wherever they can be."""

import base64
import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib import style

from bayes_dcdp.checks.profile import profile
from bayes_dcdp.inference.posterior.labels import by_element
from bayes_dcdp.report import chain_plots, drawing
from bayes_dcdp.report.canvas import Figure, legend, panels
from bayes_dcdp.report.marginals import Z90, Marginal
from bayes_dcdp.results.fit import Fit

_WIDTH = 3.9  # Inches; its text is legible on a phone.
# With its text left as text, the browser supplies the letters that Matplotlib's font lacks.
_STYLE = {"font.size": 9.5, "svg.fonttype": "none", "svg.hashsalt": "bayes_dcdp"}


@dataclass(frozen=True)
class Picture:
    title: str
    source: str  # A data URL.


@contextmanager
def report_style() -> Iterator[None]:
    """Whatever the user's Matplotlib settings, such as LaTeX for all text."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        yield


def _picture(title: str, figure: Figure, dense: bool = False) -> Picture:
    """Thousands of points are smaller as pixels."""
    buffer = io.BytesIO()
    if dense:
        figure.savefig(buffer, format="png", dpi=160)
    else:
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    content = base64.b64encode(buffer.getvalue()).decode()
    return Picture(title, f"data:image/{'png' if dense else 'svg+xml'};base64,{content}")


def parameter(name: str, shown: Marginal) -> Picture:
    figure, (axis,) = panels(1, 1, _WIDTH, 1.9)
    drawing.parameter(axis, shown)
    entries = axis.get_legend_handles_labels()
    figure.legend(
        *entries,
        loc="outside upper center",
        ncols=4,
        frameon=False,
        columnspacing=1,
        handlelength=1.5,
    )
    return _picture(name, figure)


def statistics(table: pd.DataFrame) -> Iterator[tuple[Picture, pd.DataFrame]]:
    """Each statistic of a predictive check, with its rows."""
    for (name, across), part in table.groupby(level=["statistic", "axis"], sort=False):
        figure, (axis,) = panels(1, 1, _WIDTH, drawing.statistic_height(part))
        drawing.statistic(axis, part, across)
        yield _picture(name, figure), part


def profiles(fit: Fit, draws: pd.DataFrame, prior: pd.DataFrame) -> Iterator[Picture]:
    for name in fit._profiled:
        curve = profile(fit, name)
        figure, (axis,) = panels(1, 1, _WIDTH, 2.4)
        drawing.against_profile(axis, draws[name], prior[name], curve)
        legend(figure, axis)
        yield _picture(f"{name}: posterior against prior × profile", figure)
        figure, (axis,) = panels(1, 1, _WIDTH, 2.4)
        drawing.profile_likelihood(axis, name, curve)
        yield _picture(f"{name}: profile likelihood", figure)
    if len(fit._profiled) == 2:
        surface = fit.idata["profile"]["loglik"]
        figure, (axis,) = panels(1, 1, _WIDTH, 2.4)
        drawing.profile_surface(axis, surface)
        across, up = map(str, surface.dims)
        axis.scatter(draws[across], draws[up], s=3, alpha=0.4, color="darkorange", lw=0)
        yield _picture("Joint posterior draws over the profile likelihood", figure, dense=True)


def chains(fit: Fit, names: list[str]) -> Iterator[Picture]:
    stats, draws = fit.idata["sample_stats"], by_element(fit.idata["posterior"])
    figures: dict[str, Figure | None] = {}
    for name in names:
        figures[f"Trace of {name}"] = chain_plots.trace(draws[name], stats)
        figures[f"Ranks of {name}"] = chain_plots.rank(draws[name], stats)
    figures["Energy"] = chain_plots.energy(stats)
    for title, figure in figures.items():
        if figure is not None:
            yield _picture(title, figure, dense=True)


@dataclass(frozen=True)
class Sketch:
    """A `Marginal` for a table's row, in a box 100 wide and 30 high. The page draws it, since a
    figure for each of a hundred parameters would take longer than some fits."""

    posterior: str
    prior: str
    mle: float | None
    interval: tuple[float, float] | None
    truth: float | None


def sketch(shown: Marginal) -> Sketch:
    def across(value: float) -> float:
        return round(float(np.interp(value, shown.grid[[0, -1]], [2, 98])), 1)

    def outline(density: np.ndarray) -> str:
        heights = 22 - 21 * density / max(shown.posterior.max(), shown.prior.max())
        return " ".join(f"{across(x)},{y:.1f}" for x, y in zip(shown.grid, heights))

    low, high = shown.mle - Z90 * shown.mle_se, shown.mle + Z90 * shown.mle_se
    return Sketch(
        posterior=outline(shown.posterior),
        prior=outline(shown.prior),
        mle=across(shown.mle) if shown.grid[0] <= shown.mle <= shown.grid[-1] else None,
        interval=(across(low), across(high)) if math.isfinite(low) else None,
        truth=across(shown.truth) if shown.grid[0] <= shown.truth <= shown.grid[-1] else None,
    )
