"""Writing carried priors as TOML: readable, versioned, and never executed."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import pandas as pd
import tomli_w

from bayes_dcdp.priors.margin import Margin

FORMAT_VERSION = 1
_HEADER = """\
# A prior for bayes_dcdp. The nth parameter is mapped to the real line by its bounds (a logit, a
# log, or a log ratio to `share_of`) and standardised by `centre` and `scale` to give zn, with
# tn = 3 tanh(zn / 3). Given the earlier ones, zn = mean + exp(log_sd) (offset + e), where e is
# sinh-arcsinh with this `skew` and `tail`. `widening` multiplies every spread.
"""
_RIDGE_HEADER = """\
# The first parameters, plus `shear` times all of them, have a log density on the grid of `knots`.
# The rest are normal given those. Each row of `nodes` is, at one point of the grid, their mean,
# the log diagonal of R, where R'R is their precision, and the rest of R by rows over its diagonal.
# Natural cubic splines join the points. This replaces the regressions described above.\
"""


def _entries(margin: Margin) -> dict[str, Any]:
    """Its fields that differ from their defaults, with each term spelt as a product."""
    entries = {}
    for field in fields(Margin):
        value = getattr(margin, field.name)
        if isinstance(value, dict):
            value = {"*".join(term) or "1": coefficient for term, coefficient in value.items()}
        if value not in ({}, field.default):
            entries[field.name] = value
    return entries


def prior_text(
    top: dict[str, Any], margins: Sequence[Margin], match: pd.DataFrame, ridge: dict[str, Any]
) -> str:
    table = {"format": FORMAT_VERSION}
    table |= {key: value for key, value in top.items() if value or key == "source"}
    lines = [
        _HEADER,
        tomli_w.dumps(table | {"parameter": list(map(_entries, margins))}),
        "# How closely it reproduced the draws, before widening.",
        tomli_w.dumps({"match": match.round(4).to_dict("index")}),
    ]
    if ridge:
        lines += [_RIDGE_HEADER, "[ridge]"]
    for key, rows in ridge.items():  # A row to a line, where tomli_w would give each number one.
        lines += [f"{key} = [", *(f"  {row.tolist()}," for row in rows), "]"]
    return "\n".join(lines) + "\n"
