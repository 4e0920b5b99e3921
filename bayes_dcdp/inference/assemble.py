"""From the sampler's draws to a `Fit`."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dcdp.inference import convergence
from bayes_dcdp.inference.chains import STATISTICS, Draws, Sampler
from bayes_dcdp.inference.fit import Fit
from bayes_dcdp.inference.geometry import Geometry
from bayes_dcdp.inference.layout import to_dataset
from bayes_dcdp.inference.posterior import Posterior
from bayes_dcdp.inference.predictive import predictive_dataset
from bayes_dcdp.inference.storage import arrays_to_dataset, data_to_dataset
from bayes_dcdp.ops.evaluate import interpret
from bayes_dcdp.parallel import run_all

PREDICTIVE_DRAWS = 100
_SINGLE_PRECISION_FROM = 20_000_000  # Log-likelihood terms.


def _widened_prior(posterior: Posterior, geometry: Geometry, draws: np.ndarray) -> np.ndarray:
    priors, x = posterior.priors, posterior.likelihood.x
    widening = interpret([x], [geometry.transport.widening(x)])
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
    sampler: Sampler,
    geometry: Geometry,
    chains: list[Draws],
    prior_draws: np.ndarray,
    record: dict[str, Any],
    may_extend: bool,
) -> Fit | None:
    """None if `may_extend` and longer chains are called for."""
    posterior, likelihood, problem = (
        sampler.posterior,
        sampler.posterior.likelihood,
        sampler.posterior.problem,
    )
    x, log_scale = sampler.place(chains)
    shape = (len(chains), len(x) // len(chains))

    def dataset(points: np.ndarray, shape: tuple[int, int]) -> xr.Dataset:
        flat = np.array([likelihood.reported(point) for point in points])
        return to_dataset(likelihood.layout, flat.reshape(*shape, -1))

    draws = dataset(x, shape)
    coords, by_draw = {"chain": draws["chain"], "draw": draws["draw"]}, ("chain", "draw")
    stats = xr.Dataset({k: (by_draw, [chain[k] for chain in chains]) for k in STATISTICS}, coords)
    if may_extend and convergence.needs_more_draws(draws, stats):
        return None
    findings = [convergence.convergence(draws, stats), *geometry.findings]
    findings += convergence.volume_effect(
        draws, geometry.profile, bool(posterior.priors.given.any()) or not record["neutral"]
    )
    logliks = pointwise_logliks(likelihood, x).reshape(*shape, -1)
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
        "prior": dataset(_widened_prior(posterior, geometry, prior_draws), (1, len(prior_draws))),
        "log_likelihood": xr.Dataset({"history": ((*by_draw, "person"), logliks)}, coords | people),
        "log_prior": xr.Dataset({"joint": (by_draw, log_prior)}, coords),
        "sample_stats": stats,
        "constant_data": data_to_dataset(problem.data),
        "predictive_check": predictive_dataset(problem, some, record["seed"]),
    }
    if geometry.profile:
        groups["profile"] = geometry.profile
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
        "divergences": int(stats["diverging"].sum()),
    }
    return Fit(problem.model, xr.DataTree.from_dict(groups), record, problem)
