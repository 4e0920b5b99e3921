"""`dc.check`: what in a posterior can be trusted, in plain words."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, special

from bayes_dcdp.checks import loo
from bayes_dcdp.checks.numerical_error import numerical_error
from bayes_dcdp.checks.profile import profile
from bayes_dcdp.errors import Finding, InputError, listing
from bayes_dcdp.inference.sampling import convergence
from bayes_dcdp.inference.target.labels import by_element, to_frame
from bayes_dcdp.results.fit import Fit

SENSITIVE = 0.05  # ArviZ's threshold for power scaling.
CONFLICT = 3.3  # Prior predictive standard deviations.
UNIDENTIFIED = 0.5  # Share of the prior variance that remains.
SEPARATED = 0.5  # Share of the uncertainty about a person's type that her data remove.
MISFIT = 0.3  # Share of statistics outside their 90% intervals.


def check(fit: Fit, *, profiles: Sequence[str] = ()) -> pd.DataFrame:
    """One row per check, with whether it passed, a verdict and a remedy.

    Args:
        fit: A posterior.
        profiles: Parameters, beyond time preferences, to set against their profile likelihoods.
    """
    if not isinstance(fit, Fit):
        raise InputError("dc.check takes what dc.sample or dc.load returns.")
    findings = list(fit.findings)
    draws, prior = (to_frame(fit.idata[group]) for group in ("posterior", "prior"))
    for name in [profiles] if isinstance(profiles, str) else profiles:
        curve = profile(fit, name)["mass"].to_xarray().to_dataset()
        findings += convergence.volume_effect(fit.idata["posterior"], curve, own_priors=True)
    free = fit.record["coordinates"]
    profiled = fit.idata["profile"] if "profile" in fit.idata else xr.Dataset()
    findings += [_sensitivity(fit, draws[free]), _conflict(draws[free], prior[free], profiled)]
    findings += [_identification(draws[free], prior[free]), _predictive(fit)]
    if loo.has_people(fit):
        findings.append(loo.influence(fit))
    if fit._known_model is not None:
        if all(finding.topic != "Numerical error" for finding in findings):
            findings.append(numerical_error(fit))
        if "type_shares" in draws.columns.str.partition("[").get_level_values(0) and loo.has_people(
            fit
        ):
            findings.append(_separation(fit))
    return pd.DataFrame(map(asdict, dict.fromkeys(findings))).set_index("topic")


def _sensitivity(fit: Fit, draws: pd.DataFrame) -> Finding:
    import arviz as az

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = az.psense(fit.idata, group="prior")
    by_name = by_element(found.expand_dims(("chain", "draw")))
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


def _conflict(
    draws: pd.DataFrame, prior: pd.DataFrame, profiled: xr.Dataset | xr.DataTree
) -> Finding:
    # For normals, shift / √(prior variance − posterior variance) is the data's distance from the
    # prior in prior predictive s.d. The prior's spread is taken on the side that the data pull to.
    shift = draws.median() - prior.median()
    edge = prior.quantile(0.99).where(shift > 0, prior.quantile(0.01))
    spread = (edge - prior.median()).abs() / special.ndtri(0.99)
    distance = shift.abs() / np.sqrt(np.maximum(spread**2 - draws.var(), (0.3 * spread) ** 2))
    # A time preference's likelihood may be flat or have two peaks, so its variance misleads. For
    # normals the same distance is √(2 × what the posterior's centre gives up of prior and likelihood).
    for name in map(str, profiled.coords):
        curve = profiled["loglik"].max([dim for dim in profiled.coords if dim != name])
        lost = float(curve.max()) - np.interp(draws[name].median(), curve[name], curve)
        distance[name] = np.sqrt((shift[name] / spread[name]) ** 2 + 2 * lost)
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
        verdict = (
            f"The data remove at least {1 - left.max():.0%} of the prior variance in any direction."
        )
        return Finding("Identification", True, verdict)
    return Finding(
        "Identification",
        False,
        f"The data remove under half of the prior variance of: {listing(combinations, 6)}.",
        "What you report about these is mostly your prior. Say so, fix them, or add data that bear on them.",
    )


def _predictive(fit: Fit) -> Finding:
    table = fit.predictive_check().dropna()
    verdict = f"{table['outside'].sum()} of {len(table)} statistics lie outside their 90% intervals"
    if table["outside"].mean() <= MISFIT:
        return Finding("Fit to the data", True, f"{verdict}.")
    worst = table["outside"].groupby(level="statistic").mean().idxmax()
    remedy = "The model misses features of the data, so its intervals are too confident. Show the misfit."
    return Finding("Fit to the data", False, f"{verdict}, most of all '{worst}'.", remedy)


def _separation(fit: Fit) -> Finding:
    people = fit.type_probabilities(50)
    removed = 1 - special.entr(people).sum(axis=1).mean() / special.entr(people.mean()).sum()
    figure = (
        f"a person's data remove {removed:.0%} of the uncertainty about her type, and her likeliest "
        f"type has probability {people.max(axis=1).mean():.2f} on average."
    )
    if removed >= SEPARATED:
        return Finding("Types", True, f"The types are separated: {figure}")
    return Finding(
        "Types",
        False,
        f"The types are not well separated by these data: {figure}",
        "Read them as a flexible distribution of tastes, not as groups. Compare with fewer types by LOO.",
    )
