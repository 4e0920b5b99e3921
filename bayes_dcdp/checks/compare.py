"""`dc.compare`: the posterior beside the maximum likelihood estimate."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dcdp.errors import InputError, listing
from bayes_dcdp.inference.posterior.labels import to_frame
from bayes_dcdp.results.estimate import Estimate
from bayes_dcdp.results.fit import Fit
from bayes_dcdp.results.in_pymc import as_result

GAP, RATIO, LITTLE = 1.0, 1.5, 0.5


def compare(fit: Fit | xr.DataTree, estimate: Estimate) -> pd.DataFrame:
    """One row per parameter.

    `gap` is the posterior mean less the MLE in posterior s.d., `sd_over_se` the ratio of the two
    measures of spread, and `contraction` the share of the prior's variance that the data removed.
    `flag` is empty where the two agree, and otherwise says how they differ and the likely cause.

    `fit` may be what `pm.sample` returns for a model with `dc.observe`. Its `contraction` is then
    empty, unless you add the group `prior` from `pm.sample_prior_predictive`.
    """
    fit = as_result(fit)
    if not isinstance(fit, Fit) or not isinstance(estimate, Estimate):
        raise InputError("Call dc.compare(fit, estimate) with the results of dc.sample and dc.mle.")
    if (
        fit.record["data_hash"] != estimate.data_hash
        or fit.record["model"] != estimate.record["model"]
    ):
        raise InputError("The fit and the estimate come from different data or models.")
    if fit.record.get("weights") != estimate.weights:
        raise InputError("The fit and the estimate are weighted differently. Give both the same.")
    if (fit.record.get("cluster"), fit.record.get("strata")) != (estimate.cluster, estimate.strata):
        raise InputError(
            "The fit and the estimate differ in clusters or strata. Give both the same."
        )
    draws = to_frame(fit.idata["posterior"])
    prior = to_frame(fit.idata["prior"]) if "prior" in fit.idata else pd.DataFrame()
    prior = prior.reindex(columns=draws.columns)
    table = pd.DataFrame({"mean": draws.mean(), "sd": draws.std()})
    table = table.join(estimate.table[["mle", "mle_se"]])
    table["gap"] = (table["mean"] - table["mle"]) / table["sd"]
    table["sd_over_se"] = table["sd"] / table["mle_se"]
    table["contraction"] = 1 - draws.var() / prior.var()
    common = _different_setting(fit, estimate)
    doubt = "" if fit.converged else "the chains have not converged; if that is not why, "
    # A prior disagrees if even the near end of the MLE's 95% interval is outside its own, and it
    # has moved the posterior: a flat prior is no cause of anything, however far out the MLE lies.
    near = table["mle"] + 1.96 * table["mle_se"] * np.sign(table["gap"])
    beyond = (near < prior.quantile(0.025)).where(table["gap"] > 0, near > prior.quantile(0.975))
    conflicts = list(table.index[beyond & (table["gap"].abs() > GAP)])
    table["flag"] = [
        _flag(str(n), row, draws, prior, conflicts, common, doubt) for n, row in table.iterrows()
    ]
    return table.rename_axis("parameter")


def _different_setting(fit: Fit, estimate: Estimate) -> str:
    """Whatever makes the two runs estimates of different things."""
    ours, theirs = fit.record["options"], estimate.record["options"]
    if options := [name for name in ours if theirs.get(name, ours[name]) != ours[name]]:
        return f"the two runs differ in the model's {listing(options)}"
    held = fit.record["fixed"]
    if held.keys() != estimate.fixed.keys() or not np.allclose(
        [estimate.fixed[name] for name in held], list(held.values()), rtol=1e-9, atol=0
    ):
        return "the two runs fix different parameters"
    return ""


def _flag(
    name: str,
    row: pd.Series,
    draws: pd.DataFrame,
    prior: pd.DataFrame,
    conflicts: list[str],
    cause: str,
    doubt: str,
) -> str:
    if np.isnan(row["mle"]):
        return "Not estimated in the classical run."
    if np.isnan(row["mle_se"]):
        return "The MLE is on a boundary or undetermined, so only the posterior has an interval."
    symptoms = []
    if abs(row["gap"]) > GAP:
        symptoms.append(
            f"the mean is {abs(row['gap']):.1f} s.d. {'above' if row['gap'] > 0 else 'below'} the MLE"
        )
    if not 1 / RATIO < row["sd_over_se"] < RATIO:
        symptoms.append(f"the s.d. is {row['sd_over_se']:.2g} times the standard error")
    if not symptoms:
        return (
            "Agrees, but the data add little to the prior." if row["contraction"] < LITTLE else ""
        )
    cause = cause or _cause(name, row, draws, prior, conflicts)
    return f"T{' and '.join(symptoms)[1:]}: {doubt}{cause}."


def _cause(
    name: str, row: pd.Series, draws: pd.DataFrame, prior: pd.DataFrame, conflicts: list[str]
) -> str:
    if name in conflicts:
        return "the prior disagrees with the data"
    if conflicts:
        return f"the prior of {conflicts[0]}, which disagrees with the data, pulls on it"
    if row["contraction"] < LITTLE or row["mle_se"] > 0.5 * prior[name].std():
        return "the data say little, so the prior matters"
    contraction = 1 - draws.var() / prior.var()
    loose = draws[contraction.index[contraction < 0.9].drop(name, errors="ignore")]
    ties = loose.corrwith(draws[name]).abs()
    if ties.max() > 0.4:
        return f"it trades off against {ties.idxmax()}, where the prior matters"
    if abs(draws[name].skew()) > 0.4:
        return "the likelihood is skewed, which a standard error cannot show"
    return "the likelihood is not quadratic here, or other parameters' priors pull on it"
