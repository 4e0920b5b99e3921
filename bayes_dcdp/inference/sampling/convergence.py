"""The checks that every fit gets: convergence, and whether prior volume decided the answer."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dcdp.core.printing import number
from bayes_dcdp.errors import Finding
from bayes_dcdp.inference.posterior.labels import by_element

MAX_R_HAT, MIN_ESS, MAX_DIVERGENT = 1.01, 400, 0.002
VOLUME_SHIFT = 0.25  # The largest gap between two distribution functions that passes.


def ess_and_r_hat(draws: xr.Dataset | xr.DataTree) -> pd.DataFrame:
    """Bulk ESS is for means, and tail ESS for the ends of the 90% intervals."""
    from arviz_stats.base import array_stats

    elements = by_element(draws)
    values = np.array(list(elements.values()))
    # One chain is judged by its two halves.
    halves = (
        values
        if values.shape[1] > 1
        else values[..., : values.shape[2] // 2 * 2].reshape(len(values), 2, -1)
    )
    with np.errstate(all="ignore"):
        columns = {
            "ess_bulk": array_stats.ess(values),
            "ess_tail": array_stats.ess(values, method="tail", prob=(0.05, 0.95)),
            "r_hat": array_stats.rhat(halves),
        }
    return pd.DataFrame(columns, index=list(elements))


def diverges(stats: xr.Dataset | xr.DataTree) -> bool:
    return bool(stats["diverging"].mean() > MAX_DIVERGENT)


def needs_more_draws(draws: xr.Dataset, stats: xr.Dataset) -> bool:
    """Longer chains cure slow mixing, but not chains that are stuck apart."""
    return not convergence(draws, stats).passed and bool(ess_and_r_hat(draws)["r_hat"].max() < 1.2)


def convergence(draws: xr.Dataset | xr.DataTree, stats: xr.Dataset | xr.DataTree) -> Finding:
    table = ess_and_r_hat(draws).fillna({"r_hat": np.inf, "ess_bulk": 0, "ess_tail": 0})
    r_hat, bulk, tail = table["r_hat"], table["ess_bulk"], table["ess_tail"]
    diverging = stats["diverging"]
    figures = (
        f"the largest R-hat is {r_hat.max():.3f} ({r_hat.idxmax()}), the smallest bulk ESS is "
        f"{bulk.min():.0f} ({bulk.idxmin()}), the smallest tail ESS is {tail.min():.0f} "
        f"({tail.idxmin()}), and {int(diverging.sum())} of {diverging.size} draws diverged."
    )
    moves = (np.diff(next(iter(by_element(draws).values())), axis=1) != 0).mean(axis=1)
    remedies = []
    stuck = np.flatnonzero(moves < 0.3)
    if len(stuck):
        remedies.append(f"Chain(s) {', '.join(map(str, stuck))} barely moved: tune for longer.")
    if r_hat.max() > MAX_R_HAT or min(bulk.min(), tail.min()) < MIN_ESS:
        remedies.append(
            f"Take more draws, until R-hat is at most {MAX_R_HAT} and both ESS are at least {MIN_ESS}."
        )
    if diverges(stats):
        remedies.append(
            "Divergences mean that part of the posterior was missed: leave draws unset, so that "
            "the chains can start again with finer steps, raise target_accept, or fix "
            "or give an informative prior to a parameter that the data say little about."
        )
    if remedies:
        return Finding("Convergence", False, f"Not converged: {figures}", " ".join(remedies))
    return Finding("Convergence", True, f"Converged: {figures}")


def reference_cdf(profile: xr.Dataset | xr.DataTree, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The distribution function of prior × profile likelihood for one time preference."""
    mass = profile["mass"].sum([dim for dim in profile["mass"].dims if dim != name]).to_numpy()
    return profile[name].to_numpy(), np.cumsum(mass) - mass / 2


def volume_effect(
    draws: xr.Dataset | xr.DataTree, profile: xr.Dataset | xr.DataTree, own_priors: bool
) -> list[Finding]:
    findings = []
    for name in map(str, profile.coords):
        values = np.sort(by_element(draws)[name].ravel())
        grid, cdf = reference_cdf(profile, name)
        gap = np.abs(np.searchsorted(values, grid) / len(values) - cdf).max()
        medians = (
            f"its posterior median is {number(np.median(values))}, and its prior times the "
            f"profile likelihood has median {number(np.interp(0.5, cdf, grid))}."
        )
        if gap <= VOLUME_SHIFT:
            verdict = f"The other parameters' priors do not decide {name}: {medians}"
            findings.append(Finding("Prior volume", True, verdict))
            continue
        remedy = (
            "Wide independent priors do this, and so can a carried prior on many coefficients. Use "
            "the neutral defaults for the coefficients, pool the data, or report both figures."
            if own_priors
            else "The neutral defaults could not cancel it here. Report both figures."
        )
        verdict = (
            f"The volume of the other parameters' priors, not the data, moves {name}: {medians}"
        )
        findings.append(Finding("Prior volume", False, verdict, remedy))
    return findings
