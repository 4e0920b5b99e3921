"""From posterior draws to a carried prior."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.errors import FitWarning, InputError, unknown
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.priors.carried import JointPrior
from bayes_dcdp.priors.fitting import fit_margins, match
from bayes_dcdp.priors.margin import Margin
from bayes_dcdp.results.to_ridge_prior import along_ridge

MOST_WITH_A_RIDGE = 10


def carried_prior(
    draws: pd.DataFrame,
    record: dict[str, Any],
    names: str | Sequence[str] | None,
    posterior: Callable[[], Posterior],
) -> JointPrior:
    """`posterior` raises an `InputError` if the fit's model or priors are not to hand."""
    names = [names] if isinstance(names, str) else names
    chosen: list[str] = []
    for name in record["bounds"] if names is None else names:
        if not (found := [c for c in draws if c == name or c.startswith(f"{name}[")]):
            raise unknown("free parameter", name, draws.columns)
        chosen += [element for element in found if element not in chosen]
    if not chosen:
        raise InputError("Name at least one parameter.")
    bounds = {name: record["bounds"].get(name, [None, None]) for name in chosen}
    last_share: dict[str, str] = {}
    for simplex in {*record["simplexes"], "type_shares"}:
        shares = [column for column in draws if column.startswith(f"{simplex}[")]
        bounds |= {name: [0.0, 1.0] for name in shares}
        if shares and set(shares) <= set(chosen):
            last_share |= dict.fromkeys(shares, shares[-1])
    # The weak parameters lead, since the others' centre and spread move with them.
    leading = [name for name in record["weak"] if name in chosen and name not in last_share][:3]
    order = [
        *leading,
        *(n for n in draws if n in chosen and n not in leading and last_share.get(n) != n),
    ]
    margins = [
        Margin(
            name=name, centre=0.0, scale=1.0, share_of=last_share.get(name, ""),
            lower=-np.inf if bounds[name][0] is None else bounds[name][0],
            upper=np.inf if bounds[name][1] is None else bounds[name][1],
        )
        for name in order
    ]  # fmt: skip
    about: dict[str, Any] = {key: record[key] for key in ("data_hash", "period_years")}
    about["source"] = f"a fit of {record['model']}"
    needs_ridge = leading and len(order) > MOST_WITH_A_RIDGE
    prior: JointPrior | None = (
        along_ridge(posterior, record, margins, about) if needs_ridge else None
    )
    if needs_ridge and prior is None:
        warnings.warn(
            f"This prior ties {len(order) - 1} parameters to {leading[0]}, and is accurate only "
            "where the draws were dense. If the new data favour other values it can hold the "
            "posterior back by many s.d. Carry all of the parameters, or ten at most, or pool the data.",
            FitWarning,
            stacklevel=3,
        )
    prior = prior or JointPrior(margins=fit_margins(margins, draws, max(len(leading), 1)), **about)
    return replace(prior, match=match(prior, draws))
