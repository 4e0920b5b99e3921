"""Writing carried priors as TOML: readable, versioned, and never executed."""

import json
from collections.abc import Sequence
from dataclasses import MISSING, fields
from typing import Any

import pandas as pd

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


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", r"\u007f")


def _toml(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, dict):
        keys = (key if isinstance(key, str) else "*".join(key) or "1" for key in value)
        return (
            "{ "
            + ", ".join(f"{_quoted(k)} = {_toml(v)}" for k, v in zip(keys, value.values()))
            + " }"
        )
    return _quoted(value) if isinstance(value, str) else repr(float(value))


def prior_text(
    top: dict[str, Any], margins: Sequence[Margin], match: pd.DataFrame, ridge: dict[str, Any]
) -> str:
    lines = [_HEADER, f"format = {FORMAT_VERSION}"]
    lines += [f"{key} = {_toml(value)}" for key, value in top.items() if value or key == "source"]
    for margin in margins:
        lines += ["", "[[parameter]]"]
        for field in fields(Margin):
            value = getattr(margin, field.name)
            if value != {} and (field.default is MISSING or value != field.default):
                lines.append(f"{field.name} = {_toml(value)}")
    lines += ["", "# How closely it reproduced the draws, before widening.", "[match]"]
    lines += [
        f"{_quoted(name)} = {_toml(row)}" for name, row in match.round(4).to_dict("index").items()
    ]
    if ridge:
        lines += ["", _RIDGE_HEADER, "[ridge]"]
    for key, rows in ridge.items():
        lines += [f"{key} = [", *(f"  {row.tolist()}," for row in rows), "]"]
    return "\n".join(lines) + "\n"
