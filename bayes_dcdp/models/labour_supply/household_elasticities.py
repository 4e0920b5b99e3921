"""Households' elasticities from what a user gives: a table, and values or a fitted result."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayes_dcdp.core.parameters import Parameter, as_values
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.errors import InputError, warn
from bayes_dcdp.models.labour_supply.distribution import Summary
from bayes_dcdp.models.labour_supply.elasticities import intensive
from bayes_dcdp.models.labour_supply.options import LabourSupplyOptions
from bayes_dcdp.models.labour_supply.parameters import CURVATURES, curvatures
from bayes_dcdp.models.labour_supply.survey import check_workers

DRAWS = 400
_GAMMA = "intertemporal_curvature"


def workers_in(households: pd.DataFrame) -> pd.DataFrame:
    """Their checked consumption, hours and wages, under the user's own index."""
    households = as_frame(households, "households")
    table = Checker(households, "household", key=None)
    check_workers(table)
    workers = table.finish()[["consumption", "hours", "wage"]]
    return workers.set_axis(households.index[table.table.index])


def at_values(
    model: LabourSupplyOptions, params: Mapping[str, Any], workers: pd.DataFrame
) -> pd.DataFrame:
    if not isinstance(params, Mapping | pd.Series):
        raise InputError("Give a fit, an estimate, or the curvatures by name, and then households.")
    names = [*(CURVATURES[1:] if model.utility == "ces" else CURVATURES), _GAMMA]
    given = {name: params[name] for name in names if name in params}
    values = as_values(dict.fromkeys(names, Parameter()), given)
    theta, phi = map(float, curvatures(values))
    if min(theta, phi) <= 0:
        raise InputError("leisure_curvature and consumption_curvature must be positive.")
    return intensive(theta, phi, float(values[_GAMMA]), workers)


def with_intervals(result: Any, workers: pd.DataFrame, summary: Summary) -> pd.DataFrame:
    """`result` is a fit or an estimate. The households are taken as given."""
    model = result.model
    if not isinstance(model, LabourSupplyOptions):
        raise InputError(f"This needs a fit of labour_supply, not of {model.name!r}.")
    (draw,) = result.draws(1)
    is_borrowed = model.utility != "separable" and draw[_GAMMA] == model.published()[_GAMMA]
    if is_borrowed:
        warn(
            f"The Frisch elasticities are left out, since {_GAMMA} was held at the paper's value. "
            "Step 2 estimates it; without the data for that, give it a prior."
        )
    is_convex = []

    def at(params: Mapping[str, Any]) -> pd.DataFrame:
        table = at_values(model, params, workers)
        table = summary(table.filter(regex="marshallian|hicksian") if is_borrowed else table)
        is_convex.append(table.isna().any(axis=None))
        return table

    intervals = result.derive(at, draws=DRAWS)
    if any(is_convex):
        warn(
            f"At {sum(is_convex)} of {len(is_convex)} draws {_GAMMA} is so far below 0 that some "
            "households' utility is not concave. Their Frisch elasticities rest on the other draws."
        )
    return intervals
