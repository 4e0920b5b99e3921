"""Carried priors as TOML: readable, versioned, and never executed."""

import json
import math
import os
import re
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_dcdp.data.settings import checked_keys, raise_all, read_toml
from bayes_dcdp.errors import InputError
from bayes_dcdp.files import atomically, writable
from bayes_dcdp.inference.joint_prior import JointPrior, Margin, Term

FORMAT_VERSION = 1
_NUMBER = int | float
_TOP = {
    "format": int,
    "source": str,
    "data_hash": str,
    "period_years": _NUMBER,
    "widening": _NUMBER,
}
_TOP |= {"parameter": list, "match": dict}
_MARGIN: dict[str, Any] = {field.name: _NUMBER for field in fields(Margin)}
_MARGIN |= {"name": str, "share_of": str, "mean": dict, "log_sd": dict}
_HEADER = """\
# A prior for bayes_dcdp. The nth parameter is mapped to the real line by its bounds (a logit, a
# log, or a log ratio to `share_of`) and standardised by `centre` and `scale` to give zn, with
# tn = 3 tanh(zn / 3). Given the earlier ones, zn = mean + exp(log_sd) (offset + e), where e is
# sinh-arcsinh with this `skew` and `tail`. `widening` multiplies every spread.
"""


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", r"\u007f")


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        keys = (key if isinstance(key, str) else "*".join(key) or "1" for key in value)
        return (
            "{ "
            + ", ".join(f"{_quoted(k)} = {_toml(v)}" for k, v in zip(keys, value.values()))
            + " }"
        )
    return _quoted(value) if isinstance(value, str) else repr(float(value))


def save(prior: JointPrior, path: str | os.PathLike[str], overwrite: bool) -> None:
    lines = [_HEADER, f"format = {FORMAT_VERSION}"]
    top = {key: getattr(prior, key) for key in ("source", "data_hash", "period_years", "widening")}
    lines += [f"{key} = {_toml(value)}" for key, value in top.items() if value]
    for margin in prior.margins:
        lines += ["", "[[parameter]]"]
        for field in fields(Margin):
            value = getattr(margin, field.name)
            if value != {} and (field.default is MISSING or value != field.default):
                lines.append(f"{field.name} = {_toml(value)}")
    lines += ["", "# How closely it reproduced the draws, before widening.", "[match]"]
    lines += [
        f"{_quoted(name)} = {_toml(row)}"
        for name, row in prior.match.round(4).to_dict("index").items()
    ]
    with atomically(writable(path, overwrite)) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _terms(
    table: dict[str, Any], earlier: int, where: str, problems: list[str]
) -> dict[Term, float]:
    found = {}
    for key, value in table.items():
        term = () if key.strip() == "1" else tuple(key.replace(" ", "").lower().split("*"))
        if not all(re.fullmatch(r"[zt][1-9]\d*", f) and int(f[1:]) <= earlier for f in term):
            problems.append(
                f"The term {key!r} in {where} may use only earlier parameters' z and t."
            )
        elif isinstance(value, bool) or not isinstance(value, _NUMBER) or not math.isfinite(value):
            problems.append(f"The term {key!r} in {where} needs a finite number.")
        else:
            found[term] = float(value)
    return found


def _margin(entry: Any, earlier: int, problems: list[str]) -> Margin | None:
    where, before = f"parameter {earlier + 1}", len(problems)
    found = checked_keys(entry, _MARGIN, where, problems, ["name", "centre", "scale"])
    found |= {key: float(value) for key, value in found.items() if _MARGIN[key] is _NUMBER}
    found |= {
        part: _terms(found.get(part, {}), earlier, where, problems) for part in ("mean", "log_sd")
    }
    if len(problems) > before:
        return None
    margin = Margin(**found)
    finite = math.isfinite(
        margin.centre + margin.scale + margin.skew + margin.tail + margin.power + margin.offset
    )
    if not (
        finite and min(margin.scale, margin.tail, margin.power) > 0 and margin.lower < margin.upper
    ):
        problems.append(
            f"In {where}, scale, tail and power must be positive and lower below upper."
        )
    elif margin.power != 1 and margin.lower < 0:
        problems.append(f"In {where}, a power needs a lower bound of 0 or more.")
    return margin


def load_prior(path: str | os.PathLike[str]) -> JointPrior:
    """Read a prior that `save` wrote."""
    file = Path(path).expanduser()
    problems: list[str] = []
    table = read_toml(file)
    if isinstance(table.get("format"), int) and table["format"] > FORMAT_VERSION:
        raise InputError(
            f"{file.name} has format {table['format']} and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade bayes_dcdp."
        )
    top = checked_keys(table, _TOP, "the prior", problems, ["format", "source", "parameter"])
    margins = [_margin(entry, i, problems) for i, entry in enumerate(top.get("parameter", []))]
    if top.get("parameter") == []:
        problems.append("The prior has no parameters.")
    if not all(0 < top.get(key, 1) < math.inf for key in ("widening", "period_years")):
        problems.append("widening and period_years must be positive.")
    if not all(isinstance(row, dict) for row in top.get("match", {}).values()):
        problems.append("[match] must hold a table for each parameter.")
    raise_all(file.name, problems)
    prior = JointPrior(
        margins=tuple(filter(None, margins)),
        match=pd.DataFrame.from_dict(top.get("match", {}), orient="index"),
        widening=float(top.get("widening", 1)),
        **{key: top[key] for key in ("source", "data_hash", "period_years") if key in top},
    )
    if len(set(prior.names)) < len(prior.names):
        raise InputError(f"{file.name} names a parameter twice, or splits a simplex.")
    return prior
