"""`dc.compare_models`: fits ranked by LOO, on what all of them explain."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from bayes_dcdp.checks import loo
from bayes_dcdp.errors import InputError, warn
from bayes_dcdp.results.fit import Fit, require_fit
from bayes_dcdp.results.observations import Observations
from bayes_dcdp.runtime.settings import entry_point

SMALL_GAP = 4  # In log points, with equal weights; the standard error of less is unreliable.
CLEAR = special.ndtr(2)  # The probability of being worse from which a fit is called so.
FEW_PEOPLE = 100


@entry_point
def compare_models(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank fits of the same people by how well they predict a new person.

    Only what every fit explains, and in the same way, is scored; `ranked_on` says what that is.
    `elpd_diff` is each model's shortfall from the best, `dse` its standard error, and `weight` the
    model's share in the mixture that predicts best.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError(
            "Pass two or more fits by name: dc.compare_models({'a': fit, 'b': other})."
        )
    for name, fit in fits.items():
        require_fit(fit, "dc.compare_models", f"{name!r} is not one; dc.kfold scores an estimate.")
    explains = {name: _explains(name, fit) for name, fit in fits.items()}
    shared = _shared_parts(fits, explains)
    _check_usable(fits)
    scores = {name: _score(name, fit, explains[name], shared) for name, fit in fits.items()}
    table = _ranking(scores).assign(ranked_on="; ".join(shared))
    for name, fit in fits.items():
        if not fit.converged:
            warn(f"The fit {name!r} has not converged.")
    return table.assign(converged=[fits[name].converged for name in table.index])


def require_same_observations(fits: Mapping[str, Fit]) -> None:
    """Refuse fits whose likelihoods are not densities of the very same things."""
    explains = {name: _explains(name, fit) for name, fit in fits.items()}
    shared = _shared_parts(fits, explains)
    for name, parts in explains.items():
        if extra := [part for part in parts if part not in shared]:
            raise InputError(
                f"The fits do not explain the same observations: {name} also explains "
                f"{'; '.join(extra)}. Use dc.compare_models, which can leave that out."
            )


def _explains(name: str, fit: Fit) -> list[str]:
    """Earlier releases recorded neither which transitions were explained, nor with what measure."""
    if "observations" not in fit.record and fit._known_model is not None:
        return list(fit._problem.explains)
    if "observations" not in fit.record and "transitions" in fit.record["explains"]:
        raise InputError(
            f"The file of {name!r} does not say which transitions it explains. Load it with "
            "dc.load(path, model=your_model)."
        )
    return list(fit.record["explains"])


def _shared_parts(fits: Mapping[str, Fit], explains: Mapping[str, list[str]]) -> list[str]:
    """The parts of the likelihood that all have, over columns that are the same in all."""
    (first_name, first), *others = ((name, Observations.of(fit)) for name, fit in fits.items())
    shared = explains[first_name]
    for name, other in others:
        common = first.columns.keys() & other.columns.keys()
        changed = sorted(c for c in common if first.columns[c] != other.columns[c])
        shared = [
            part
            for part in shared
            if part in explains[name]
            and not any(re.search(rf"(?<!\w){re.escape(c)}(?!\w)", part) for c in changed)
        ]
        if first.rows != other.rows:
            cause = (
                f"they count different people or rows ({first.count:,} rows and {other.count:,})"
            )
        elif first.choices != other.choices:
            cause = "their choices differ"
        elif first.choices is None and changed:  # Any column may be one that they explain.
            cause = f"their column {changed[0]!r} differs"
        elif not shared:
            cause = (
                f"one explains {'; '.join(explains[first_name])} and the other "
                f"{'; '.join(explains[name])}, and no part is common to all the fits"
            )
        else:
            continue
        raise InputError(
            f"{first_name!r} and {name!r} do not explain the same observations: {cause}. Fit both "
            "to the same rows and outcomes."
        )
    return shared


def _check_usable(fits: Mapping[str, Fit]) -> None:
    first_fit = next(iter(fits.values()))
    first = loo.population_of(first_fit)
    for name, fit in fits.items():
        if cause := loo.obstacle(fit):
            raise InputError(f"{name!r} cannot be ranked. {cause}")
        if not np.allclose(loo.population_of(fit).weights, first.weights, atol=0):
            raise InputError(f"{name!r} is not weighted as the first fit is. Give both the same.")
        if fit.record.get("design_hash") != first_fit.record.get("design_hash"):
            raise InputError(
                f"{name!r} has other clusters or strata than the first fit. Give both the same."
            )


def _score(name: str, fit: Fit, explains: list[str], shared: list[str]) -> loo.Loo:
    extra = [part for part in explains if part not in shared]
    try:
        return loo.leave_one_out(fit, shared if extra else None)
    except InputError as error:
        raise InputError(
            f"The fits do not explain the same observations: {name!r} also explains "
            f"{'; '.join(extra)}, which must be left out to rank it. {error}"
        ) from error


def _ranking(scores: Mapping[str, loo.Loo]) -> pd.DataFrame:
    """The columns of `arviz.compare`, with errors that allow for the effective sample size."""
    order = sorted(scores, key=lambda name: -scores[name].total(scores[name].people["elpd"])[0])
    best = scores[order[0]]
    size = best.population.effective_size
    small_gap = SMALL_GAP * len(best.people) / size
    rows = []
    for rank, name in enumerate(order):
        people = scores[name].people
        elpd, se = best.total(people["elpd"])
        gap, dse = best.total(people["elpd"] - best.people["elpd"].to_numpy())
        p_worse = stats.t.cdf(-gap / max(dse, 1e-12), best.degrees_of_freedom) if gap else np.nan
        is_close = 0 < -gap < small_gap
        doubt = f"|elpd_diff| < {small_gap:.0f}" if is_close else ""
        influential = people["influential"].sum()
        verdict = "worse" if p_worse > CLEAR and not is_close else "not clearly worse"
        rows.append(
            {
                "rank": rank,
                "elpd_diff": gap,
                "dse": dse,
                "p_worse": p_worse,
                "diag_diff": f"N < {FEW_PEOPLE}" if gap and size < FEW_PEOPLE else doubt,
                "diag_elpd": f"{influential} influential" if influential else "",
                "p": best.total(people["p"])[0],
                "elpd": elpd,
                "se": se,
                "verdict": verdict if gap else "best",
            }
        )
    table = pd.DataFrame(rows, order)
    elpds = np.column_stack([scores[name].people["elpd"] for name in order])
    table.insert(len(table.columns) - 1, "weight", _stacking(elpds, best.population.weights))
    return table


def _stacking(elpds: np.ndarray, weights: pd.Series) -> np.ndarray:
    """The shares a that maximise Σᵢ wᵢ log Σₖ aₖ exp(elpdᵢₖ); `elpds` is [people, models]."""
    densities, models = special.softmax(elpds, axis=1), elpds.shape[1]
    return optimize.minimize(
        lambda shares: -np.average(np.log(densities @ shares + 1e-300), weights=weights),
        np.full(models, 1 / models),
        bounds=optimize.Bounds(0, 1),
        constraints=optimize.LinearConstraint(np.ones(models), 1, 1),
        tol=1e-12,
    ).x
