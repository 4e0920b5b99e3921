"""Priors from published estimates and their standard errors."""

import math
from collections.abc import Sequence
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_dcdp.data.settings import read_toml
from bayes_dcdp.errors import InputError, unknown, warn
from bayes_dcdp.priors.carried import JointPrior
from bayes_dcdp.priors.margin import Margin
from bayes_dcdp.runtime.settings import entry_point


def _papers() -> dict[str, Any]:
    return read_toml(Path(str(files("bayes_dcdp.models") / "paper_priors.toml")))


def paper_priors() -> pd.DataFrame:
    """Every entry, with its citation, population, period length and caveat.

    `se` is the paper's standard error and `sd` the one that the prior uses; `widened` marks where
    they differ, or the paper gives none.
    """
    rows = []
    for paper, entry in _papers().items():
        for name, published in entry["parameters"].items():
            se = published.get("se", math.nan)
            rows.append(
                {
                    "paper": paper,
                    "parameter": name,
                    "estimate": published["estimate"],
                    "se": se,
                    "sd": published.get("sd", se),
                    "widened": "sd" in published,
                    "lower": published.get("lower", -math.inf),
                    "upper": published.get("upper", math.inf),
                    **{key: entry[key] for key in ("period_years", "citation", "population")},
                    "caveat": f"{published.get('caveat', '')} {entry['caveat']}".strip(),
                }
            )
    return pd.DataFrame(rows)


def _margin(name: str, estimate: float, sd: float, lower: float, upper: float) -> Margin:
    """Normal on the real line, with the estimate as median and the spread by the delta method."""
    margin = Margin(name=name, centre=0.0, scale=1.0, lower=lower, upper=upper)
    centre, log_derivative = margin.to_line(estimate, None)
    return replace(margin, centre=float(centre), scale=sd * math.exp(log_derivative))


@entry_point
def paper_prior(paper: str, names: str | Sequence[str]) -> JointPrior:
    """A prior for `dc.sample` from `dc.paper_priors()`.

    Several names are independent, as the papers print no covariances.
    """
    table = paper_priors()
    if paper not in set(table["paper"]):
        raise unknown("paper", paper, table["paper"].unique())
    table = table[table["paper"] == paper].set_index("parameter")
    if not (chosen := list(dict.fromkeys([names] if isinstance(names, str) else names))):
        raise InputError("Name at least one parameter; dc.paper_priors() lists them.")
    for name in chosen:
        if name not in table.index:
            raise unknown(f"parameter of {paper}", name, table.index)
        if table.at[name, "widened"]:
            warn(f"{paper} {name}: {table.at[name, 'caveat']}")
    rows, first = table.loc[chosen, ["estimate", "sd", "lower", "upper"]], table.iloc[0]
    margins = tuple(_margin(name, *map(float, numbers)) for name, *numbers in rows.itertuples())
    return JointPrior(
        margins=margins,
        source=first["citation"],
        samples=tuple(_papers()[paper].get("samples", ())),
        period_years=float(first["period_years"]),
    )
