"""Figures made without pyplot, and users' names made safe to draw."""

import io
import math
import textwrap
from typing import Any

from matplotlib.figure import Figure as _Figure

from bayes_dcdp.report.wording import one_line

BLUE, ORANGE, GREY, GREEN = "#2166ac", "#d95f02", "#8c8c8c", "#1b7837"
_MOST_LINES = 4


class Figure(_Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show it without pyplot."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=90)
        return buffer.getvalue()


def plain(label: object, width: int = 34) -> str:
    """Users' names stay text: a dollar sign would otherwise start mathematics."""
    text = one_line(label)
    if len(text) > width:
        text = text.replace("[", " [", 1)  # The best place to break an element's name.
    lines = textwrap.wrap(text, width, max_lines=_MOST_LINES, placeholder="…")
    return "\n".join(lines).replace("$", r"\$")


def panels(count: int, columns: int, width: float, height: float) -> tuple[Figure, list[Any]]:
    columns = max(min(columns, count), 1)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(columns * width, rows * height + 0.4), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend(figure: Figure, axis: Any) -> None:
    columns = max(int(figure.get_figwidth() / 1.9), 1)
    figure.legend(
        *axis.get_legend_handles_labels(), loc="outside upper center", ncols=columns, frameon=False
    )
