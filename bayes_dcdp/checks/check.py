"""`dc.check`: what in a posterior can be trusted, in plain words."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, special
from scipy.interpolate import make_interp_spline

from bayes_dcdp.checks import loo
from bayes_dcdp.checks.misfit import misfit
from bayes_dcdp.checks.numerical_error import numerical_error
from bayes_dcdp.checks.profile import profile
from bayes_dcdp.core.abilities import HasTypes
from bayes_dcdp.core.printing import number, percent
from bayes_dcdp.errors import Finding, InputError, listing
from bayes_dcdp.inference.posterior.labels import by_element, to_frame
from bayes_dcdp.inference.sampling import convergence
from bayes_dcdp.results.estimate import Estimate
from bayes_dcdp.results.fit import Fit
from bayes_dcdp.runtime.settings import entry_point

SENSITIVE = 0.05  # ArviZ's threshold for power scaling.
CONFLICT = 3.3  # Prior predictive standard deviations.
UNIDENTIFIED = 0.5  # Share of the prior variance that remains.
SEPARATED = 0.5  # Share of the uncertainty about a person's type that her data remove.


@entry_point
def check(fit: Fit | Estimate, *, profiles: Sequence[str] = ()) -> pd.DataFrame:
    """One row per check, with whether it passed, a verdict and a remedy.

    Args:
        fit: A posterior, or a classical estimate.
        profiles: Parameters, beyond time preferences, to set against their profile likelihoods.
    """
    if isinstance(fit, Estimate):
        if profiles:
            raise InputError("A profile is set against a posterior, so it needs a fit.")
        return _table(_of_estimate(fit))
    if not isinstance(fit, Fit):
        raise InputError("dc.check takes what dc.sample, dc.mle or dc.load returns.")
    findings = list(fit.findings)
    for name in [profiles] if isinstance(profiles, str) else profiles:
        curve = profile(fit, name)["mass"].to_xarray().to_dataset()
        draws = fit.idata[loo.as_sampled(fit, "posterior")]
        findings += convergence.volume_effect(draws, curve, own_priors=True)
    if loo.draw_count(fit) < loo.FEWEST_DRAWS:
        verdict = f"The other checks need at least {loo.FEWEST_DRAWS} draws, and were not made."
        findings.append(Finding("Too few draws", False, verdict, "Take more draws."))
    else:
        findings += _from_draws(fit)
    return _table(findings)


def _table(findings: list[Finding]) -> pd.DataFrame:
    return pd.DataFrame(map(asdict, dict.fromkeys(findings))).set_index("topic")


def _of_estimate(estimate: Estimate) -> list[Finding]:
    findings = [Finding("Estimate", False, warning) for warning in estimate.warnings]
    findings = findings or [Finding("Estimate", True, "The estimator gave no warning.")]
    try:
        return [*findings, misfit(estimate)]
    except InputError as error:
        return [*findings, Finding("Not checked", False, "The fit was not checked.", str(error))]


def _from_draws(fit: Fit) -> list[Finding]:
    free = fit.record["coordinates"]
    draws, prior = (to_frame(fit.idata[group])[free] for group in ("posterior", "prior"))
    profiled = fit.idata["profile"] if "profile" in fit.idata else xr.Dataset()
    findings = [_sensitivity(fit, draws), _conflict(draws, prior, profiled, fit.record["bounds"])]
    findings += [_identification(draws, prior), misfit(fit)]
    if loo.has_people(fit):
        findings.append(loo.finding(fit))
    return findings + _from_solving(fit)


def _from_solving(fit: Fit) -> list[Finding]:
    """The checks that solve the model again, and so need its code and the data."""
    checks: dict[str, Callable[[Fit], Finding]] = {}
    if all(finding.topic != "Numerical error" for finding in fit.findings):
        checks["Numerical error"] = numerical_error
    if "type_shares" in fit.idata["posterior"] and loo.has_people(fit):
        checks["Types"] = _separation
    needs = {
        "the model's code (model=)": fit._known_model is None,
        "the data (data=)": not fit.has_data,
    }
    if checks and (missing := " and ".join(need for need, lacks in needs.items() if lacks)):
        verdict = f"These checks need {missing}, and were not made: {', '.join(checks)}."
        return [Finding("Not checked", False, verdict, "Give dc.load what they need.")]
    if "Types" in checks and not isinstance(fit._problem, HasTypes):
        del checks["Types"]
    return [run(fit) for run in checks.values()]


def _sensitivity(fit: Fit, draws: pd.DataFrame) -> Finding:
    import arviz as az

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sensitivity = az.psense(fit.idata, group="prior")
    by_name = by_element(sensitivity.expand_dims(("chain", "draw")))
    scores = pd.Series({name: by_name[name].item() for name in draws}).sort_values(ascending=False)
    if not (names := list(scores.index[scores > SENSITIVE])):
        return Finding(
            "Prior sensitivity", True, "Strengthening or weakening the priors moves no parameter."
        )
    return Finding(
        "Prior sensitivity",
        False,
        f"Strengthening or weakening the priors moves {listing(names)} (power-scaling "
        f"sensitivity up to {scores.iloc[0]:.2f}, against {SENSITIVE}).",
        "That is expected of an informative prior. State it, and show a fit under another.",
    )


def _normal_scores(
    draws: pd.Series, prior: pd.Series, bounds: Sequence[float | None]
) -> np.ndarray:
    """The draws on the scale where the prior is standard normal, however skewed it is."""
    lower, upper = bounds

    def unbounded(values: Any) -> np.ndarray:
        if lower is None and upper is None:
            return np.asarray(values)
        above = 0 if lower is None else np.log(np.maximum(values - lower, 1e-300))
        below = 0 if upper is None else np.log(np.maximum(upper - values, 1e-300))
        return np.asarray(above - below)

    levels = np.array([-3, -2, -1, 0, 1, 2, 3])
    knots = unbounded(np.quantile(prior, special.ndtr(levels)))
    knots, first = np.unique(knots, return_index=True)
    return make_interp_spline(knots, levels[first], k=1)(unbounded(draws.to_numpy()))


def _conflict(
    draws: pd.DataFrame,
    prior: pd.DataFrame,
    profiled: xr.Dataset | xr.DataTree,
    bounds: Mapping[str, Sequence[float | None]],
) -> Finding:
    # For normals, shift / √(prior variance − posterior variance) is the data's distance from the
    # prior in prior predictive s.d.
    scores = pd.DataFrame({n: _normal_scores(draws[n], prior[n], bounds[n]) for n in draws})
    shift = scores.median()
    distance = shift.abs() / np.sqrt(np.maximum(1 - scores.var(), 0.3**2))
    # A time preference's likelihood may be flat or have two peaks, so its variance misleads. For
    # normals the same distance is √(2 × what the posterior's centre gives up of prior and likelihood).
    for name in map(str, profiled.coords):
        curve = profiled["loglik"].max([dim for dim in profiled.coords if dim != name])
        lost = float(curve.max()) - np.interp(draws[name].median(), curve[name], curve)
        distance[name] = np.sqrt(shift[name] ** 2 + 2 * lost)
    if not (names := list(distance[distance > CONFLICT].sort_values(ascending=False).index)):
        return Finding("Prior against data", True, "The data are no surprise to any prior.")
    return Finding(
        "Prior against data",
        False,
        f"The data contradict the prior of {listing(names)}, by up to {distance.max():.1f} s.d.",
        "Check the units and whether the prior's population is yours; otherwise widen it.",
    )


def _identification(draws: pd.DataFrame, prior: pd.DataFrame) -> Finding:
    scale = prior.std()
    left, directions = linalg.eigh((draws / scale).cov(), (prior / scale).cov())
    combinations = []
    for direction in directions.T[left > UNIDENTIFIED][::-1]:
        weights = pd.Series(direction / direction[np.abs(direction).argmax()], draws.columns)
        weights = weights[weights.abs().nlargest(4).index][lambda w: w.abs() > 0.3]
        natural = weights / scale[weights.index] * scale[weights.index[0]]
        rest = (
            f" {'−+'[int(w > 0)]} {abs(w):.2g} × {name}" for name, w in natural.iloc[1:].items()
        )
        combinations.append(weights.index[0] + "".join(rest))
    if not combinations:
        removed = percent(1 - left.max())
        verdict = f"The data remove at least {removed} of the prior variance in any direction."
        return Finding("Identification", True, verdict)
    verdict = f"The data remove under half of the prior variance of: {listing(combinations, 6)}."
    # With many parameters the combinations are too many to list, and hard to read.
    remains = (draws.var() / prior.var()).sort_values(ascending=False)
    if alone := [
        name for name in remains.index[remains > UNIDENTIFIED] if name not in combinations[:6]
    ]:
        verdict += f" The same is true of each of these on its own: {', '.join(alone)}."
    return Finding(
        "Identification",
        False,
        verdict,
        "What you report about these is mostly your prior. Say so, fix them, or add data that bear on them.",
    )


def _separation(fit: Fit) -> Finding:
    people = fit.type_probabilities(50)
    weights = fit._problem.survey_weights
    shares = np.average(people, axis=0, weights=weights)
    remaining = np.average(special.entr(people).sum(axis=1), weights=weights)
    removed = 1 - remaining / special.entr(shares).sum()
    likeliest = np.average(people.max(axis=1), weights=weights)
    figure = (
        f"a person's data remove {percent(removed)} of the uncertainty about her type, and her "
        f"likeliest type has probability {number(likeliest, 2)} on average."
    )
    if removed >= SEPARATED:
        return Finding("Types", True, f"The types are separated: {figure}")
    return Finding(
        "Types",
        False,
        f"The types are not well separated by these data: {figure}",
        "Read them as a flexible distribution of tastes, not as groups. Compare with fewer types by LOO.",
    )
