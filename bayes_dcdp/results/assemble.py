"""From the sampler's draws to a `Fit`."""

from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from bayes_dcdp.inference.geometry.transport import Transport
from bayes_dcdp.inference.posterior.first_step import first_step_error
from bayes_dcdp.inference.posterior.likelihood import pointwise_logliks
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.inference.sampling import convergence
from bayes_dcdp.inference.sampling.until_converged import Sampled
from bayes_dcdp.ops.evaluate import interpret
from bayes_dcdp.results import storage
from bayes_dcdp.results.fit import Fit
from bayes_dcdp.results.observations import Observations
from bayes_dcdp.results.predictive import PREDICTIVE_DRAWS, predictive_dataset
from bayes_dcdp.results.replicates import observed_dataset
from bayes_dcdp.runtime.parallel import threads_if


def _widened_prior(
    posterior: Posterior, transport: Transport | None, draws: np.ndarray
) -> np.ndarray:
    if transport is None:
        return draws
    priors, x = posterior.priors, posterior.likelihood.x
    widening = interpret([x], [transport.widening(x)])
    factor = np.exp(np.array([widening(draw)[0] for draw in draws])[:, None] * priors.scalable)
    draws = draws.copy()
    draws[:, priors.normal] = priors.mean + factor * (draws[:, priors.normal] - priors.mean)
    return draws


def assemble(
    posterior: Posterior, sampled: Sampled, prior_draws: np.ndarray, record: dict[str, Any]
) -> Fit:
    likelihood = posterior.likelihood
    problem = posterior.problem
    stats = sampled.stats
    log_scale = sampled.log_scale
    shape, x = sampled.x.shape[:2], np.concatenate(sampled.x)
    draws = likelihood.dataset(sampled.x)
    coords, by_draw = {"chain": draws["chain"], "draw": draws["draw"]}, ("chain", "draw")
    findings = [convergence.convergence(draws, stats), *sampled.findings]
    # The profile likelihood knows no design effect, so it is set against the draws as sampled.
    as_sampled = draws if sampled.unspread is None else likelihood.dataset(sampled.unspread)
    findings += convergence.volume_effect(
        as_sampled, sampled.profile, bool(posterior.priors.given.any()) or not record["neutral"]
    )
    # A first step's draws count in the likelihood, but are not reported as parameters.
    whole, points = likelihood, x
    first_step = None if sampled.first_step is None else first_step_error(likelihood)
    if first_step:
        whole, points = first_step.joint, first_step.joined(x, np.asarray(sampled.first_step))
    logliks = sampled.logliks
    if logliks is None:
        with threads_if(likelihood.is_heavy()):
            logliks = pointwise_logliks(whole, points)
    logliks = logliks.reshape(*shape, -1)
    log_prior = np.reshape(
        [posterior.natural_log_prior(*pair) for pair in zip(x, log_scale)], shape
    )
    some = [
        whole.values(points[i])
        for i in np.linspace(0, len(x) - 1, min(PREDICTIVE_DRAWS, len(x))).astype(int)
    ]
    findings += problem.audit(some)

    people = {"person": storage.person_labels(problem)}
    groups = {
        "posterior": draws,
        "prior": likelihood.dataset(
            _widened_prior(posterior, sampled.transport, prior_draws)[None]
        ),
        "log_likelihood": xr.Dataset({"history": ((*by_draw, "person"), logliks)}, coords | people),
        "log_prior": xr.Dataset({"joint": (by_draw, log_prior)}, coords),
        "sample_stats": stats,
        **storage.groups_of(problem),
        "predictive_check": predictive_dataset(problem, some, record["seed"]),
    }
    groups["observed_data"] = observed_dataset(problem, some[0], people["person"])
    if first_step:
        values = np.asarray(sampled.first_step).reshape(*shape, -1)
        by_element = coords | {"element": first_step.elements}
        groups["first_step"] = xr.Dataset({"value": (list(by_element), values)}, by_element)
    if sampled.unspread is not None:
        with threads_if(likelihood.is_heavy()):
            terms = pointwise_logliks(likelihood, np.concatenate(sampled.unspread))
        groups["unspread_posterior"] = as_sampled
        groups["unspread_log_likelihood"] = xr.Dataset(
            {"history": ((*by_draw, "person"), terms.reshape(*shape, -1))}
        )
    if sampled.profile:
        groups["profile"] = sampled.profile
    record = record | {
        "notes": [*problem.notes, *posterior.priors.notes],
        "findings": [asdict(finding) for finding in findings],
        "given_priors": [
            e for block in posterior.priors.blocks if block.given for e in block.elements
        ],
        "bounds": {
            e: [float(b) if np.isfinite(b) else None for b in posterior.space.bounds[e]]
            for e in posterior.space.free
        },
        "coordinates": posterior.space.names,
        "weak": [posterior.space.names[i] for i in posterior.space.weak],
        "widening": np.exp(np.quantile(log_scale, [0.05, 0.95])).tolist(),
        "first_draw_loglik": float(whole.pointwise(points[0]).sum()),
        "samplers": list(sampled.samplers),
        "gradients": sampled.gradients,
        "divergences": int(stats["diverging"].sum()),
    }
    fit = Fit(problem.model, xr.DataTree.from_dict(groups), record, problem)
    fit.record["observations"] = asdict(Observations.of(fit))
    return fit
