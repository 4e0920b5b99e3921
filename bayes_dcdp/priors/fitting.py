"""Fitting a `JointPrior` to posterior draws, one conditional distribution after another."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import optimize, stats

from bayes_dcdp.errors import InputError, warn
from bayes_dcdp.priors.carried import JointPrior
from bayes_dcdp.priors.margin import Margin, Term, shock_log_density, term_values


def fit_margins(margins: list[Margin], draws: pd.DataFrame, leading: int) -> tuple[Margin, ...]:
    line = np.column_stack([m.to_line(draws[m.name], draws.get(m.share_of))[0] for m in margins])
    line = line[np.isfinite(line).all(axis=1)]
    centre, scale = line.mean(axis=0), line.std(axis=0)
    z = (line - centre) / scale
    if len(z) < 10 * len(margins) + 20:
        raise InputError(f"A prior on {len(margins)} numbers needs more draws than {len(z)}.")
    if np.linalg.svd(z, compute_uv=False).min() < 1e-6 * len(z) ** 0.5:
        raise InputError("One of these quantities is a function of the others. Leave it out.")
    return tuple(
        _conditional(
            replace(m, centre=float(centre[i]), scale=float(scale[i])), z, i, min(i, leading)
        )
        for i, m in enumerate(margins)
    )


def _polynomial(leading: int, degree: int) -> list[Term]:
    factors = [f"t{k + 1}" for k in range(leading)]
    return [
        t for d in range(degree + 1) for t in itertools.combinations_with_replacement(factors, d)
    ]


def _conditional(margin: Margin, z: np.ndarray, i: int, leading: int) -> Margin:
    """The richest regression that Akaike's criterion, with a doubled penalty, supports."""
    linear: list[Term] = [(), *((f"z{k + 1}",) for k in range(i))]
    means = [linear]
    for degree in (2, 3, 4) if leading else ():
        means.append(linear + _polynomial(leading, degree)[1:])
    for bent in means[1:]:
        means.append(
            bent + [(f"z{k + 1}", f"t{a + 1}") for a in range(leading) for k in range(leading, i)]
        )
    spreads = [_polynomial(leading, degree) for degree in ((0, 1, 2) if leading else (0,))]
    fits = [
        _regress(z, i, m, s) for m in means for s in spreads if len(m) < len(z) / 10 or m is linear
    ]
    _, mean, log_sd, e = min(fits, key=lambda fit: fit[0])

    def misfit(shape: np.ndarray) -> float:
        shift, log_scale, skew, log_tail = shape
        standard = (e - shift) * np.exp(-log_scale)
        return float(log_scale - shock_log_density(standard, skew, np.exp(log_tail)).mean())

    limits = [(-3, 3), (-2, 2), (-2, 2), (-0.9, 0.7)]
    best = optimize.minimize(misfit, np.zeros(4), bounds=limits)
    if (misfit(np.zeros(4)) - best.fun) * len(z) < 5:
        return replace(margin, mean=mean, log_sd=log_sd)
    shift, log_scale, skew, log_tail = map(float, best.x)
    log_sd[()] += log_scale
    tail = float(np.exp(log_tail))
    return replace(
        margin,
        mean=mean,
        log_sd=log_sd,
        skew=skew,
        tail=tail,
        offset=shift / np.exp(log_scale).item(),
    )


def _regress(
    z: np.ndarray, i: int, mean_terms: list[Term], sd_terms: list[Term]
) -> tuple[float, dict[Term, float], dict[Term, float], np.ndarray]:
    """A normal regression whose log s.d. is linear too, by Fisher scoring."""
    design, spread = term_values(mean_terms, z), term_values(sd_terms, z)
    log_sd = np.zeros(len(sd_terms))
    for step in range(8):
        weight = np.exp(-spread @ log_sd)
        if step % 3 == 0:
            weighted = design * weight[:, None]
            gram = weighted.T @ weighted
            # z and t are nearly collinear; a slight ridge stops their coefficients cancelling.
            ridge = 1e-9 * np.diag(np.diag(gram))
            mean = np.linalg.solve(gram + ridge, weighted.T @ (z[:, i] * weight))
        e = (z[:, i] - design @ mean) * weight
        log_sd[0] += np.log(e.std())
        log_sd += np.clip(np.linalg.lstsq(spread, ((e / e.std()) ** 2 - 1) / 2)[0], -0.3, 0.3)
    e = (z[:, i] - design @ mean) * np.exp(-spread @ log_sd)
    score = (0.5 * e**2 + spread @ log_sd).sum() + 2 * (len(mean_terms) + len(sd_terms))
    return (
        float(score),
        dict(zip(mean_terms, mean.tolist())),
        dict(zip(sd_terms, log_sd.tolist())),
        e,
    )


def matched(prior: JointPrior, draws: pd.DataFrame) -> JointPrior:
    """With its `match`. If that is poor, it is widened until it covers the draws of each number.

    The factor is the largest of √(the draws' mean squared distance from its mean) / its s.d.
    """
    table = match(prior, draws)
    prior = replace(prior, match=table)
    if table["ks_distance"].max() <= 0.1 and table["correlation_error"].max() <= 0.15:
        return prior
    factor = (np.hypot(1, table["mean_error_in_sd"]) / table["sd_ratio"]).clip(lower=1).max()
    warn(
        f"The prior matches the posterior draws poorly, so it was widened {factor:.3g} times to "
        "cover them; see its `match`. Pooling the data would lose less."
    )
    return prior.widen(factor)


def match(prior: JointPrior, draws: pd.DataFrame) -> pd.DataFrame:
    """For each number: errors in its mean and spread, distribution function and correlations."""
    copy = prior.draws(20_000, seed=0)
    draws = draws[copy.columns]
    ranked = (frame.corr("spearman") for frame in (copy, draws))
    columns = {
        "mean_error_in_sd": (copy.mean() - draws.mean()) / draws.std(),
        "sd_ratio": copy.std() / draws.std(),
        "ks_distance": [stats.ks_2samp(copy[c], draws[c], method="asymp").statistic for c in copy],
        "correlation_error": (next(ranked) - next(ranked)).abs().max(),
    }
    return pd.DataFrame(columns)
