"""Leave-one-person-out cross-validation, by ArviZ."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.errors import Finding, FitWarning, InputError
from bayes_dcdp.results.fit import Fit

FEWEST_DRAWS = 40  # With fewer, importance weights have no tail to fit.


def _loo(fit: Fit) -> Any:
    import arviz as az

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The Pareto shapes are reported by the callers.
        return az.loo(fit.idata, pointwise=True)


def has_people(fit: Fit) -> bool:
    return fit.idata["log_likelihood"].sizes["person"] > 1


def too_short(fit: Fit) -> bool:
    return fit.idata["sample_stats"]["diverging"].size < FEWEST_DRAWS


def _weights(fit: Fit) -> np.ndarray:
    return fit.idata["weights"]["weight"].to_numpy() if "weights" in fit.idata else np.empty(0)


def influence(fit: Fit) -> Finding:
    found = _loo(fit)
    shapes = found.pareto_k.to_series()
    figure = (
        f"The expected log predictive density is {found.elpd:.1f} (s.e. {found.se:.1f}), "
        f"with {found.p:.1f} effective parameters."
    )
    heavy = shapes[shapes > found.good_k].sort_values(ascending=False)
    if not len(heavy):
        return Finding("LOO", True, f"{figure} No single person drives the fit.")
    return Finding(
        "LOO",
        False,
        f"{figure} It is unreliable for {len(heavy)} of {len(shapes)} people, who each move the "
        f"posterior a lot: {', '.join(map(str, heavy.index[:5]))}.",
        "Check their rows for errors, and refit without them to see what depends on them.",
    )


def compare_models(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank fits of the same people by how well they predict a new person.

    `elpd_diff` is each model's shortfall from the best and `dse` its standard error.
    """
    import arviz as az

    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError(
            "Pass two or more fits by name: dc.compare_models({'a': fit, 'b': other})."
        )
    first = next(iter(fits.values()))
    for name, fit in fits.items():
        if not has_people(fit):
            raise InputError(
                f"The likelihood of {name!r} has no term per person, so LOO cannot use it."
            )
        shared = first.data.columns.intersection(fit.data.columns)
        if fit.record["explains"] != first.record["explains"] or not fit.data[shared].equals(
            first.data[shared]
        ):
            raise InputError(
                f"{name!r} does not explain the same observations as the first fit, so their "
                "likelihoods cannot be compared."
            )
        if not np.array_equal(_weights(fit), _weights(first)):
            raise InputError(f"{name!r} is not weighted as the first fit is. Give both the same.")
        if too_short(fit):
            raise InputError(f"{name!r} has too few draws for LOO. Take at least {FEWEST_DRAWS}.")
        if not fit.converged:
            warnings.warn(f"The fit {name!r} has not converged.", FitWarning, stacklevel=2)
    table = az.compare({name: _loo(fit) for name, fit in fits.items()}, round_to="none")
    gap = table["elpd_diff"].abs()
    unclear = (gap < 4) | (gap < 2 * table["dse"])
    table["verdict"] = np.where(gap == 0, "best", np.where(unclear, "not clearly worse", "worse"))
    return table
