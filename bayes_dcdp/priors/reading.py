"""Reading and checking a prior's file."""

import math
import os
import re
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.data.arguments import is_finite_number
from bayes_dcdp.data.settings import checked_keys, raise_all, read_toml
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.splines import MAX_WEAK
from bayes_dcdp.priors import fingerprint
from bayes_dcdp.priors.along_ridge import RidgePrior
from bayes_dcdp.priors.carried import JointPrior
from bayes_dcdp.priors.margin import Margin, Term
from bayes_dcdp.priors.writing import FORMAT_VERSION
from bayes_dcdp.runtime.settings import entry_point

_NUMBER = int | float
_TOP = {
    "format": int,
    "source": str,
    "data_hash": str,
    "samples": list,
    "period_years": _NUMBER,
    "widening": _NUMBER,
}
_TOP |= {"parameter": list, "match": dict, "ridge": dict}
_RIDGE = dict.fromkeys(["knots", "shear", "log_density", "nodes"], list)
_MARGIN: dict[str, Any] = {field.name: _NUMBER for field in fields(Margin)}
_MARGIN |= {"name": str, "share_of": str, "mean": dict, "log_sd": dict}


def _terms(
    table: dict[str, Any], earlier: int, where: str, problems: list[str]
) -> dict[Term, float]:
    terms = {}
    for key, value in table.items():
        term = () if key.strip() == "1" else tuple(key.replace(" ", "").lower().split("*"))
        if not all(re.fullmatch(r"[zt][1-9]\d{0,5}", f) and int(f[1:]) <= earlier for f in term):
            problems.append(
                f"The term {key!r} in {where} may use only earlier parameters' z and t."
            )
        elif not is_finite_number(value):
            problems.append(f"The term {key!r} in {where} needs a finite number.")
        else:
            terms[term] = float(value)
    return terms


def _margin(entry: Any, earlier: int, problems: list[str]) -> Margin | None:
    where, before = f"parameter {earlier + 1}", len(problems)
    entries = checked_keys(entry, _MARGIN, where, problems, ["name", "centre", "scale"])
    entries |= {key: float(value) for key, value in entries.items() if _MARGIN[key] is _NUMBER}
    entries |= {
        part: _terms(entries.get(part, {}), earlier, where, problems) for part in ("mean", "log_sd")
    }
    if len(problems) > before:
        return None
    margin = Margin(**entries)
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


def _with_ridge(prior: JointPrior, table: Any, name: str) -> RidgePrior:
    problems: list[str] = []
    entries = checked_keys(table, _RIDGE, "[ridge]", problems, list(_RIDGE))
    raise_all(name, problems)
    try:
        knots = tuple(np.array(axis, float) for axis in entries["knots"])
        shape, rest = tuple(map(len, knots)), len(prior.margins) - len(knots)
        shear = np.array(entries["shear"], float).reshape(len(knots), len(prior.margins))
        heights = np.array(entries["log_density"], float).reshape(shape)
        nodes = np.array(entries["nodes"], float).reshape(heights.size, rest * (rest + 3) // 2)
        sound = (
            0 < len(knots) <= MAX_WEAK
            and rest > 0
            and all(len(k) > 1 and np.diff(k).min() > 0 for k in knots)
        )
        sound = (
            sound
            and not shear[:, : len(knots)].any()
            and all(np.isfinite(a).all() for a in (shear, heights, nodes, *knots))
        )
    except (TypeError, ValueError):
        sound = False
    if not sound:
        raise InputError(
            f"The [ridge] of {name} does not fit its parameters, or is damaged. Write the prior again."
        )
    about = {field.name: getattr(prior, field.name) for field in fields(prior)}
    return RidgePrior(**about, knots=knots, shear=shear, heights=heights, nodes=nodes)


def _is_table_of_numbers(row: Any) -> bool:
    return isinstance(row, dict) and all(isinstance(value, _NUMBER) for value in row.values())


@entry_point
def load_prior(path: str | os.PathLike[str]) -> JointPrior:
    """Read a prior that `save` wrote."""
    file = Path(os.path.expanduser(path))
    try:
        return _read_prior(file)
    except OverflowError:
        raise InputError(f"{file.name} holds a whole number too large to compute with.") from None


def _read_prior(file: Path) -> JointPrior:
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
    if not all(map(_is_table_of_numbers, top.get("match", {}).values())):
        problems.append("[match] must hold a table of numbers for each parameter.")
    samples = tuple(map(str, top.get("samples", ())))
    if not all(re.fullmatch(fingerprint.PATTERN, sample) for sample in samples):
        problems.append("samples is damaged. Write the prior again.")
    raise_all(file.name, problems)
    prior = JointPrior(
        margins=tuple(filter(None, margins)),
        match=pd.DataFrame.from_dict(top.get("match", {}), orient="index"),
        samples=samples,
        widening=float(top.get("widening", 1)),
        **{key: top[key] for key in ("source", "data_hash", "period_years") if key in top},
    )
    if "ridge" in top:
        prior = _with_ridge(prior, top["ridge"], file.name)
    if len(set(prior.names)) < len(prior.names):
        raise InputError(f"{file.name} names a parameter twice, or splits a simplex.")
    with np.errstate(all="ignore"):
        if not np.isfinite(prior.draws(100, seed=0)).all(axis=None):
            raise InputError(f"The draws of {file.name} overflow. Look for a mistyped number.")
    return prior
