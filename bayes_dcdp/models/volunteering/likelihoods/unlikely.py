"""Women whose reports the model all but rules out, and the columns that make them so."""

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.errors import Finding, InputError, listing
from bayes_dcdp.models.volunteering import coefficients
from bayes_dcdp.models.volunteering.likelihoods import scores
from bayes_dcdp.models.volunteering.options import VolunteeringOptions
from bayes_dcdp.models.volunteering.women import ANSWERS, Sample

# With densities of log wages, the median simulated woman has −8 and the lowest of 2,479 has −24.
LEAST_LOGLIK = -27.0
_TOLERATED, _REFUSED = 0.002, 0.05  # Shares of the women.
_NAMED, _HISTORIES = 5, 512
_REMEDY = "Check the codes and units of those columns, or leave those women out."
_COLUMNS = ["employment", "wage", "husband_wage", "married", "birth"]


def _columns_at_fault(model: VolunteeringOptions, women: Sample, values: Values) -> list[str]:
    """For each woman, the column without which her reports are most likely."""
    copies = women[np.tile(np.arange(len(women)), len(_COLUMNS))]
    for copy, column in zip(np.split(copies.answers, len(_COLUMNS)), _COLUMNS):
        copy[..., ANSWERS[column]] = np.nan
    line = coefficients.Line(["crra_exponent"], coefficients.flat(values), [])
    wanted = scores.Simulation(
        values, model.temperature, model.look_ahead_draws, _HISTORIES, 1, np.ones(len(copies)), [0]
    )
    logliks = scores.simulate(copies, line, wanted).logliks
    return [_COLUMNS[k] for k in logliks.reshape(len(_COLUMNS), -1).argmax(axis=0)]


def _least_likely(
    model: VolunteeringOptions, sample: Sample, values: Values, logliks: np.ndarray
) -> dict[int, str]:
    """By position, the worst few of the unlikely women, each with the column at fault."""
    worst = np.argsort(logliks)[: min((logliks < LEAST_LOGLIK).sum(), _NAMED)]
    return dict(zip(worst, _columns_at_fault(model, sample[worst], values)))


def _how_many(logliks: np.ndarray) -> str:
    count = (logliks < LEAST_LOGLIK).sum()
    return f"The model can hardly produce the reports of {count:,} of the {len(logliks):,} women."


def unlikely_women(
    model: VolunteeringOptions, sample: Sample, values: Values, logliks: np.ndarray
) -> Finding:
    """It names nobody, since findings are saved and shared."""
    share = np.mean(logliks < LEAST_LOGLIK)
    if not share:
        return Finding("Unlikely women", True, "The model can produce every woman's reports.")
    columns = sorted(set(_least_likely(model, sample, values, logliks).values()))
    verdict = f"{_how_many(logliks)} For the least likely, the fault is in {listing(columns)}."
    remedy = f"{_REMEDY} They have the lowest values of model.loglik."
    passed = bool(share <= _TOLERATED)
    return Finding("Unlikely women", passed, verdict, "" if passed else remedy)


def refuse_if_many(
    model: VolunteeringOptions, ids: pd.Index, sample: Sample, values: Values, logliks: np.ndarray
) -> None:
    if (logliks < LEAST_LOGLIK).sum() > max(_REFUSED * len(sample), 1):
        worst = _least_likely(model, sample, values, logliks)
        named = ", ".join(f"woman {ids[i]} (column {column!r})" for i, column in worst.items())
        raise InputError(
            f"{_how_many(logliks)} The least likely are {named}. {_REMEDY} If they are right, free "
            "more parameters, or set the option start nearer to these data."
        )
