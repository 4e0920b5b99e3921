"""From posterior draws to a carried prior."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.priors.carried import JointPrior
from bayes_dcdp.priors.fitting import fit_margins, matched
from bayes_dcdp.priors.margin import Margin
from bayes_dcdp.results.selection import elements_named
from bayes_dcdp.results.to_ridge_prior import along_ridge

MOST_WITH_A_RIDGE = 10
_DISAGREEMENT = 0.25  # The variance of the chains' means against that within them.


def carried_prior(
    draws: pd.DataFrame,
    record: dict[str, Any],
    names: str | Sequence[str] | None,
    posterior: Callable[[], Posterior] | None,
) -> JointPrior:
    """`posterior` raises an `InputError` if the fit's model or priors are not to hand.

    Without one the draws are a classical estimate's, which have neither chains nor a ridge.
    """
    names = record["bounds"] if names is None else names
    if not (chosen := elements_named(names, list(draws), "free parameter")):
        raise InputError("Name at least one parameter.")
    if posterior is not None:
        _require_agreement(draws[chosen], record)
    bounds = {name: record["bounds"].get(name, [None, None]) for name in chosen}
    last_share: dict[str, str] = {}
    for simplex in {*record["simplexes"], "type_shares"}:
        shares = [column for column in draws if column.startswith(f"{simplex}[")]
        bounds |= {name: [0.0, 1.0] for name in shares}
        if shares and set(shares) <= set(chosen):
            last_share |= dict.fromkeys(shares, shares[-1])
    # The weak parameters lead, since the others' centre and spread move with them.
    leading = [
        name for name in record.get("weak", ()) if name in chosen and name not in last_share
    ][:3]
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
    about["samples"] = tuple(record.get("samples", ()))
    if posterior is None or not leading or len(order) <= MOST_WITH_A_RIDGE:
        regressions = fit_margins(margins, draws, max(len(leading), 1))
        return matched(JointPrior(margins=regressions, **about), draws)
    if prior := along_ridge(posterior, record, margins, about):
        return matched(prior, draws)
    raise InputError(
        f"A prior that ties {len(order) - 1} parameters to {leading[0]} needs the posterior's ridge, "
        "or it could hold the next study back by many s.d. That cannot be traced with survey "
        "weights, clusters, steps, ordered vectors or centred intercepts, nor for a loaded fit that lacks its "
        "model, data or priors (dc.load(path, model=..., data=...)). Name ten parameters at most, "
        f"leave out {leading[0]}, or pool the data."
    )


def _require_agreement(draws: pd.DataFrame, record: dict[str, Any]) -> None:
    """Chains that merely need more draws give a rough prior; chains that disagree give a wrong one."""
    if record["findings"][0]["passed"]:
        return
    chains = draws.to_numpy().reshape(record["chains"], -1, draws.shape[1])
    between = chains.mean(axis=1).var(axis=0) / chains.var(axis=1).mean(axis=0)
    if not between.max() <= _DISAGREEMENT:
        raise InputError(
            f"The fit has not converged: its chains disagree about {draws.columns[between.argmax()]}, "
            "so it gives no prior. Sample again with more draws."
        )
