"""From the sampler's draws to a `Fit`."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dcdp.inference import convergence
from bayes_dcdp.inference.fit import Fit
from bayes_dcdp.inference.nuts import Sampled
from bayes_dcdp.inference.posterior import Posterior
from bayes_dcdp.inference.predictive import predictive_dataset
from bayes_dcdp.inference.storage import arrays_to_dataset, data_to_dataset
from bayes_dcdp.inference.transport import Transport
from bayes_dcdp.ops.evaluate import interpret
from bayes_dcdp.parallel import run_all, threads_if

PREDICTIVE_DRAWS = 100
_SINGLE_PRECISION_FROM = 20_000_000  # Log-likelihood terms.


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


def pointwise_logliks(likelihood: Any, x: np.ndarray) -> np.ndarray:
    """[draws, people]."""
    size = len(x), len(likelihood.problem.ids)
    found = np.empty(size, np.float32 if np.prod(size) > _SINGLE_PRECISION_FROM else np.float64)

    def fill(rows: np.ndarray) -> None:
        for row in rows:
            found[row] = likelihood.pointwise(x[row])

    run_all(fill, np.array_split(np.arange(len(x)), 32))
    return found


def assemble(
    posterior: Posterior, sampled: Sampled, prior_draws: np.ndarray, record: dict[str, Any]
) -> Fit:
    likelihood, problem, stats, log_scale = (
        posterior.likelihood,
        posterior.problem,
        sampled.stats,
        sampled.log_scale,
    )
    shape, x = sampled.x.shape[:2], np.concatenate(sampled.x)
    draws = likelihood.dataset(sampled.x)
    coords, by_draw = {"chain": draws["chain"], "draw": draws["draw"]}, ("chain", "draw")
    findings = [convergence.convergence(draws, stats), *sampled.findings]
    findings += convergence.volume_effect(
        draws, sampled.profile, bool(posterior.priors.given.any()) or not record["neutral"]
    )
    with threads_if(sampled.logliks is not None or likelihood.is_heavy()):
        logliks = pointwise_logliks(likelihood, x) if sampled.logliks is None else sampled.logliks
    logliks = logliks.reshape(*shape, -1)
    log_prior = np.reshape(
        [posterior.natural_log_prior(*pair) for pair in zip(x, log_scale)], shape
    )
    some = [
        likelihood.values(x[i]) for i in np.linspace(0, len(x) - 1, PREDICTIVE_DRAWS).astype(int)
    ]
    findings += problem.audit(some)

    people = {
        "person": problem.ids.to_numpy()
        if pd.api.types.is_numeric_dtype(problem.ids)
        else np.array(problem.ids, str)
    }
    groups = {
        "posterior": draws,
        "prior": likelihood.dataset(
            _widened_prior(posterior, sampled.transport, prior_draws)[None]
        ),
        "log_likelihood": xr.Dataset({"history": ((*by_draw, "person"), logliks)}, coords | people),
        "log_prior": xr.Dataset({"joint": (by_draw, log_prior)}, coords),
        "sample_stats": stats,
        "constant_data": data_to_dataset(problem.data),
        "predictive_check": predictive_dataset(problem, some, record["seed"]),
    }
    if sampled.profile:
        groups["profile"] = sampled.profile
    if problem.approximation:
        groups["approximation"] = arrays_to_dataset(problem.approximation)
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
        "simplexes": [name for name, p in problem.parameters.items() if p.simplex],
        "coordinates": posterior.space.names,
        "weak": [posterior.space.names[i] for i in posterior.space.weak],
        "widening": np.exp(np.quantile(log_scale, [0.05, 0.95])).tolist(),
        "first_draw_loglik": float(likelihood.pointwise(x[0]).sum()),
        "gradients": sampled.gradients,
        "divergences": int(stats["diverging"].sum()),
    }
    return Fit(problem.model, xr.DataTree.from_dict(groups), record, problem)
