"""The Bayesian answers: a restriction's posterior probability, and the Bayes factor of two models.

A model's marginal likelihood is ∫ L π / ∫ π. Each integral is found by bridge sampling between draws
from its density and a normal fitted to other such draws. The second is there because bounds, order
and carried priors leave π without its constant.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayes_dcdp.checks.ranking import require_same_observations
from bayes_dcdp.checks.restrictions.result import require_likelihood
from bayes_dcdp.core.abilities import tilt_of
from bayes_dcdp.core.parameters import labelled
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.errors import InputError, listing, warn
from bayes_dcdp.inference.posterior.labels import by_element
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.inference.posterior.prior_set import PRIOR_DRAWS
from bayes_dcdp.inference.sampling.convergence import ess_and_r_hat
from bayes_dcdp.inference.sampling.mode_weights import bridge
from bayes_dcdp.results.fit import Fit, require_fit
from bayes_dcdp.results.storage import is_built_in
from bayes_dcdp.runtime.parallel import run_all, single_blas_thread, threads_if
from bayes_dcdp.runtime.settings import entry_point

MAX_ERROR = 0.25  # Of a log Bayes factor.
_BLOCKS = 10  # For the jackknife.
_CLASSICAL = "For a classical estimate, use dc.lr_test or dc.wald_test."


def _marked(figures: dict[str, float], *fits: Fit) -> pd.Series:
    """Figures from chains that did not converge say so wherever they are printed."""
    if all(fit.converged for fit in fits):
        return pd.Series(figures)
    warn("A fit has not converged. Do not report these figures.")
    return pd.Series(figures, name="NOT CONVERGED")


@entry_point
def posterior_probability(fit: Fit, restriction: Callable[[dict[str, Any]], Any]) -> pd.Series:
    """The share of the draws in which a restriction holds.

    The result has the `probability`, its Monte Carlo error `mc_se`, and the `prior_probability`.

    Args:
        fit: What `dc.sample` returns.
        restriction: From the parameters to true or false, as in `lambda p: p["present_bias"] < 0.9`.
    """
    require_fit(fit, "dc.posterior_probability", _CLASSICAL)
    refusal = InputError(
        "The restriction must be a function that returns true or false, as lambda p: "
        "p['present_bias'] < 0.9 does. An exact value has no probability under a continuous "
        "prior: fit the model with it fixed, and use dc.bayes_factor."
    )
    if not callable(restriction):
        raise refusal

    def holds(group: str) -> np.ndarray:
        parameters = fit._parameters
        answers = [restriction(labelled(parameters, values)) for values in fit._all_values(group)]
        if not all(isinstance(answer, bool | np.bool_) for answer in answers):
            raise refusal
        return np.reshape(answers, (fit.idata[group].sizes["chain"], -1)).astype(float)

    posterior, prior = holds("posterior"), holds("prior")
    if not (posterior.any() or prior.any()):
        raise InputError(f"The restriction holds in no draw, even of the prior. {refusal}")
    probability, error = posterior.mean(), 1 / posterior.size  # If all the draws agree.
    if 0 < probability < 1:
        effective = ess_and_r_hat(xr.Dataset({"holds": (("chain", "draw"), posterior)}))["ess_bulk"]
        error = np.sqrt(probability * (1 - probability) / effective.item())
    return _marked(
        {"probability": probability, "mc_se": error, "prior_probability": prior.mean()}, fit
    )


@entry_point
def bayes_factor(fit: Fit, other: Fit, *, seed: int = 0) -> pd.Series:
    """How many times better the first fit's model and priors predicted the data than the other's.

    The result has the `bayes_factor`, its `log`, the Monte Carlo error `log_se` of that, and the
    first model's `probability` if the two were equally likely beforehand.
    """
    for each in (fit, other):
        require_fit(each, "dc.bayes_factor", _CLASSICAL)
        _require_posterior(each)
    require_same_observations({"the first fit": fit, "the second": other})
    posteriors = fit._posterior(), other._posterior()
    _require_stated_priors(fit, posteriors[0], other)
    _require_stated_priors(other, posteriors[1], fit)
    rng = np.random.default_rng(seed)
    with single_blas_thread():
        (first, first_error), (second, second_error) = (
            log_marginal_likelihood(*pair, rng) for pair in zip((fit, other), posteriors)
        )
    log, error = first - second, np.hypot(first_error, second_error)
    if not error <= MAX_ERROR:
        raise InputError(
            f"The log Bayes factor, near {log:.0f}, has a Monte Carlo error of {error:.2g}, since a "
            "posterior is far from normal. Take more draws, or use dc.compare_models."
        )
    with np.errstate(over="ignore"):
        factor = np.exp(log)
    figures = {
        "bayes_factor": factor,
        "log": log,
        "log_se": error,
        "probability": stats.logistic.cdf(log),
    }
    return _marked(figures, fit, other)


def _require_posterior(fit: Fit) -> None:
    """Refuse draws that are not from a likelihood times a prior."""
    require_likelihood(fit._problem, "A Bayes factor", "Use dc.posterior_probability.")
    if fit._problem.is_survey:
        raise InputError(
            "With weights, clusters or strata the likelihood is not the data's probability, so "
            "there is no Bayes factor. Use dc.compare_models or dc.posterior_probability."
        )
    if tilt_of(fit._problem):
        raise InputError(
            "This likelihood was corrected for bias, which sets its slope but not its level, so "
            "there is no Bayes factor. Use dc.posterior_probability."
        )
    if "first_step" in fit.idata:
        raise InputError(
            "A first step was estimated from these data and has no prior, so there is no Bayes "
            "factor. Estimate everything together, or use dc.compare_models."
        )


def _require_stated_priors(fit: Fit, posterior: Posterior, other: Fit) -> None:
    """A Bayes factor depends on the prior of whatever one model lacks, however many the data."""
    priors, space, model = posterior.priors, posterior.space, fit.model
    if fit.record["neutral"] and space.neutral and priors.scalable.any():
        raise InputError(
            "The default priors were scaled by these data, to be neutral about time preferences, "
            "and a Bayes factor would count the data twice. Fit again with neutral=False."
        )
    declared = model.parameters if isinstance(model, Declaration) and not is_built_in(model) else {}
    unstated = [
        element
        for name, parameter in space.parameters.items()
        if name not in declared and not parameter.neutral
        for element in parameter.elements(name)
        if element in space.free
        and element not in fit.record["given_priors"]
        and other.record["priors"].get(element) != fit.record["priors"][element]
    ]
    if unstated:
        raise InputError(
            f"The models differ in {listing(unstated)}, whose default prior is vague or scaled to "
            "the data, and its width would decide the Bayes factor. State what you believe of it "
            "with priors=..., or use dc.compare_models."
        )


def log_marginal_likelihood(
    fit: Fit, posterior: Posterior, rng: np.random.Generator
) -> tuple[float, float]:
    """With its Monte Carlo error."""
    likelihood = posterior.likelihood

    def log_prior(x: np.ndarray) -> float:
        return posterior.log_prior(x)[0]

    def log_joint(x: np.ndarray) -> float:
        return likelihood.pointwise(x).sum() + log_prior(x)

    draws = posterior.space.unconstrain(by_element(fit.idata["posterior"]))
    with threads_if(likelihood.is_heavy()):
        joint, joint_error = _log_integral(log_joint, draws, rng)
        prior, prior_error = _log_integral(
            log_prior, posterior.priors.draw(PRIOR_DRAWS, rng)[None], rng
        )
    return joint - prior, float(np.hypot(joint_error, prior_error))


def _log_integral(
    log_density: Callable[[np.ndarray], float], draws: np.ndarray, rng: np.random.Generator
) -> tuple[float, float]:
    """With its standard error, from [chains, draws, coordinates] of the normalised density."""
    halves = map(np.concatenate, np.array_split(draws, 2, axis=1))
    early, late = (half[np.isfinite(half).all(axis=1)] for half in halves)
    logs, errors = zip(
        _bridged(log_density, early, late, rng), _bridged(log_density, late, early, rng)
    )
    return float(np.mean(logs)), float(np.hypot(*errors) / 2)


def _bridged(
    log_density: Callable[[np.ndarray], float],
    fitted: np.ndarray,
    bridged: np.ndarray,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The normal is fitted to one half of the draws, which would bias a bridge to that same half."""
    centre, root = fitted.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(fitted.T)))

    def log_ratios(x: np.ndarray) -> np.ndarray:
        normal = stats.norm.logpdf(np.linalg.solve(root, (x - centre).T)).sum(axis=0)
        return np.array(run_all(log_density, x)) - normal + np.log(np.diag(root)).sum()

    with np.errstate(all="ignore"):  # The normal may reach where the model is undefined.
        at_normal = log_ratios(centre + rng.standard_normal(bridged.shape) @ root.T)
    at_draws = log_ratios(bridged)
    level = np.median(at_draws)
    sides = [
        np.clip(np.nan_to_num(side - level, nan=-1e3), -1e3, 1e3) for side in (at_normal, at_draws)
    ]
    block = np.arange(len(bridged)) * _BLOCKS // len(bridged)
    without = [bridge(*(side[block != left_out] for side in sides)) for left_out in range(_BLOCKS)]
    return level + bridge(*sides), float(np.sqrt(_BLOCKS - 1) * np.std(without))
