"""A run of NUTS: mapping the posterior, then growing the chains until they pass."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from bayes_dcdp.inference import convergence
from bayes_dcdp.inference.chains import STATISTICS, Sampler
from bayes_dcdp.inference.geometry import Geometry, survey
from bayes_dcdp.inference.mixing import mix_modes
from bayes_dcdp.inference.posterior import Posterior
from bayes_dcdp.inference.runs import Nuts, Run
from bayes_dcdp.inference.transport import Transport
from bayes_dcdp.models.base import Finding
from bayes_dcdp.parallel import threads_if

DRAWS = 500
# R-hat often misses 1.01 by chance, which a little more cures, so the first extension is short.
LENGTHS = (DRAWS, 750, 1250, 2000)


@dataclass(frozen=True)
class Sampled:
    """`x` is [chains, draws, coordinates], unconstrained. `logliks` is given if already known."""

    x: np.ndarray
    log_scale: np.ndarray
    stats: xr.Dataset
    gradients: int
    findings: Sequence[Finding] = ()
    profile: xr.Dataset = field(default_factory=xr.Dataset)
    transport: Transport | None = None
    logliks: np.ndarray | None = None


def run_nuts(posterior: Posterior, prior_draws: np.ndarray, nuts: Nuts) -> Sampled:
    with threads_if(nuts.compile or posterior.likelihood.is_heavy()):
        geometry = _geometry(posterior, prior_draws, nuts)
        transports = geometry.transports
        # Modes that lie close together are irregular.
        careful = posterior.problem.irregular or len(transports) > 1
        runs = [
            Run(Sampler(posterior, transports, i, nuts.compile), nuts, careful)
            for i in range(len(transports))
        ]
        for length in [nuts.draws] if nuts.draws else LENGTHS:
            draws, findings = mix_modes(runs, length, nuts.seed)
            coords = {"chain": np.arange(nuts.chains), "draw": np.arange(length)}
            stats = xr.Dataset({name: (list(coords), draws[name]) for name in STATISTICS}, coords)
            findings += [finding for run in runs for finding in run.findings()]
            if nuts.draws:
                break
            if convergence.diverges(stats):
                max(
                    runs,
                    key=lambda run: draws["diverging"][draws["mode"] == run.sampler.mode].sum(),
                ).restart()
            elif not convergence.needs_more_draws(posterior.likelihood.dataset(draws["x"]), stats):
                break
            elif stats["diverging"].any():
                runs[0].careful = True
    gradients = posterior.likelihood.gradients + sum(run.steps() for run in runs)
    findings = geometry.findings + findings
    return Sampled(
        draws["x"],
        draws["log_scale"].ravel(),
        stats,
        gradients,
        findings,
        geometry.profile,
        transports[0],
    )


def _geometry(posterior: Posterior, prior_draws: np.ndarray, nuts: Nuts) -> Geometry:
    # Saved draws mean nothing without the very transport that they were made under.
    if nuts.store and (saved := nuts.store.load("geometry")):
        return Geometry.from_arrays(saved)
    nuts.status.say(f"Mapping the posterior of {posterior.space.size} parameters")
    geometry = survey(posterior, prior_draws, nuts.neutral, nuts.executor)
    if nuts.store:
        nuts.store.save("geometry", geometry.to_arrays())
    return geometry
