"""Women whose reports the model all but rules out, and the columns that make them so."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.errors import Finding, InputError, listing
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.likelihoods import particles
from bayes_dcdp.models.volunteering.options import VolunteeringOptions

# With densities of log wages, the median simulated woman has −8 and the lowest of 2,479 has −24.
LEAST_LOGLIK = -27.0
_TOLERATED, _REFUSED = 0.002, 0.05  # Shares of the women.
_NAMED, _HISTORIES = 5, 512
_REMEDY = "Check the codes and units of those columns, or leave those women out."
_ANSWERS = {
    "employment": slice(at.R_EMPLOYMENT, at.R_RESPONDED),
    "wage": slice(at.R_WAGE, at.R_HUSBAND),
    "husband_wage": slice(at.R_HUSBAND, at.R_MARRIED),
    "married": slice(at.R_MARRIED, at.R_BIRTH),
    "birth": slice(at.R_BIRTH, at.R_EDUCATION),
}


def _columns_at_fault(model: VolunteeringOptions, rows: np.ndarray, values: Values) -> list[str]:
    """For each woman, the column without which her reports are most likely."""
    blanked = np.repeat(rows[None], len(_ANSWERS), axis=0)
    for copy, columns in zip(blanked, _ANSWERS.values()):
        copy[:, columns] = np.nan
    blanked = np.concatenate(list(blanked))
    logs = particles.Simulation(model, blanked, values, _HISTORIES, [0]).logs
    logliks = logsumexp(logs + particles.log_shares(blanked, values), axis=0)
    return [list(_ANSWERS)[k] for k in logliks.reshape(len(_ANSWERS), -1).argmax(axis=0)]


def _least_likely(
    model: VolunteeringOptions, rows: np.ndarray, values: Values, logliks: np.ndarray
) -> dict[int, str]:
    """By position, the worst few of the unlikely women, each with the column at fault."""
    worst = np.argsort(logliks)[: min((logliks < LEAST_LOGLIK).sum(), _NAMED)]
    return dict(zip(worst, _columns_at_fault(model, rows[worst], values)))


def _how_many(logliks: np.ndarray) -> str:
    count = (logliks < LEAST_LOGLIK).sum()
    return f"The model can hardly produce the reports of {count:,} of the {len(logliks):,} women."


def unlikely_women(
    model: VolunteeringOptions, rows: np.ndarray, values: Values, logliks: np.ndarray
) -> Finding:
    """It names nobody, since findings are saved and shared."""
    share = np.mean(logliks < LEAST_LOGLIK)
    if not share:
        return Finding("Unlikely women", True, "The model can produce every woman's reports.")
    columns = sorted(set(_least_likely(model, rows, values, logliks).values()))
    verdict = f"{_how_many(logliks)} For the least likely, the fault is in {listing(columns)}."
    remedy = f"{_REMEDY} They have the lowest values of model.loglik."
    passed = bool(share <= _TOLERATED)
    return Finding("Unlikely women", passed, verdict, "" if passed else remedy)


def refuse_if_many(
    model: VolunteeringOptions, ids: pd.Index, rows: np.ndarray, values: Values, logliks: np.ndarray
) -> None:
    if (logliks < LEAST_LOGLIK).sum() > max(_REFUSED * len(rows), 1):
        worst = _least_likely(model, rows, values, logliks)
        named = ", ".join(f"woman {ids[i]} (column {column!r})" for i, column in worst.items())
        raise InputError(
            f"{_how_many(logliks)} The least likely are {named}. {_REMEDY} If they are right, free "
            "more parameters, or set the option start nearer to these data."
        )
