"""A run of the sampler: mapping the posterior, then growing the chains until they pass."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dcdp.errors import Finding
from bayes_dcdp.inference.geometry.flow import Flow, fit_flow
from bayes_dcdp.inference.geometry.survey import Geometry, survey
from bayes_dcdp.inference.geometry.transport import Transport
from bayes_dcdp.inference.posterior.clustered import one_cluster_message
from bayes_dcdp.inference.posterior.first_step import FirstStepError, first_step_error
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.inference.sampling import convergence
from bayes_dcdp.inference.sampling.adjustment import adjusted
from bayes_dcdp.inference.sampling.chain import STATISTICS, Draws
from bayes_dcdp.inference.sampling.chain_set import ChainSet
from bayes_dcdp.inference.sampling.mode_weights import weigh_modes
from bayes_dcdp.inference.sampling.settings import DRAWS, Settings
from bayes_dcdp.inference.sampling.standardised import Standardised
from bayes_dcdp.runtime.parallel import threads_if

# R-hat often misses 1.01 by chance, which a little more cures, so the first extensions are short.
LENGTHS = (DRAWS, 750, 1000, 1400, 2000)
# Quarter turns are cheap, so they go on until each chain has so many effective draws. If under
# this share of their draws is effective in the bulk, whole orbits would do better. A slow tail is
# left to slides.
AMPLE_ESS, POOR_EFFICIENCY = 250, 0.25


@dataclass(frozen=True)
class Sampled:
    """`x` is [chains, draws, coordinates], unconstrained. `logliks` is given if already known."""

    x: np.ndarray
    log_scale: np.ndarray
    stats: xr.Dataset
    gradients: int
    samplers: Sequence[str]
    findings: Sequence[Finding] = ()
    profile: xr.Dataset = field(default_factory=xr.Dataset)
    transport: Transport | None = None
    logliks: np.ndarray | None = None
    first_step: pd.DataFrame | None = None  # Its value at each draw, by element.
    unspread: np.ndarray | None = None  # `x` as it was sampled, if a survey design then spread it.


def sample_until_converged(
    posterior: Posterior, prior_draws: np.ndarray, settings: Settings
) -> Sampled:
    with threads_if(settings.compile or posterior.likelihood.is_heavy()):
        geometry = _geometry(posterior, prior_draws, settings)
        problem, transports = posterior.problem, geometry.transports
        hints = problem.hints
        walnuts = hints.needs_walnuts or len(transports) > 1  # NUTS diverges between near modes.
        targets = [Standardised(posterior, transports, mode) for mode in range(len(transports))]
        if hints.needs_flow:
            targets = [_with_flow(target, settings) for target in targets]
            walnuts = True  # No flow fits the tails of such a posterior.
        sets = [ChainSet(target, settings, walnuts) for target in targets]
        first_step = first_step_error(posterior.likelihood)
        for length in [settings.draws] if settings.draws else LENGTHS:
            draws, findings = weigh_modes(sets, length, settings.seed)
            unspread = draws["x"].copy() if problem.is_survey else None
            carried, doubts = _adjust(targets, draws, first_step, settings.seed)
            coords = {"chain": np.arange(settings.chains), "draw": np.arange(length)}
            stats = xr.Dataset({name: (list(coords), draws[name]) for name in STATISTICS}, coords)
            findings += doubts + [finding for chains in sets for finding in chains.findings()]
            if settings.draws or not _go_on(sets, draws, stats):
                break
    gradients = posterior.likelihood.gradients + sum(chains.steps() for chains in sets)
    return Sampled(
        x=draws["x"],
        log_scale=draws["log_scale"].ravel(),
        stats=stats,
        gradients=gradients,
        samplers=list(dict.fromkeys(name for chains in sets for name in chains.samplers)),
        findings=geometry.findings + findings,
        profile=geometry.profile,
        transport=transports[0],
        first_step=carried,
        unspread=unspread,
    )


def _go_on(sets: list[ChainSet], draws: Draws, stats: xr.Dataset) -> bool:
    """Whether more draws are needed. If so, the chains are set to the sampler that they call for."""
    if convergence.diverges(stats):
        sets[np.bincount(draws["mode"][draws["diverging"] > 0]).argmax()].restart()
        return True
    main, (count, length) = sets[0], draws["mode"].shape
    reported = main.target.posterior.likelihood.dataset(draws["x"])
    ess = convergence.ess_and_r_hat(reported)[["ess_bulk", "ess_tail"]].min()
    too_few = main.turns and ess.min() < AMPLE_ESS * count
    if not (too_few or convergence.needs_more_draws(reported, stats)):
        return False
    if ess["ess_bulk"] < POOR_EFFICIENCY * count * length:
        for chains in sets:
            chains.stop_turning()
    if stats["diverging"].any():
        main.walnuts = True
    return True


def _adjust(
    targets: list[Standardised], draws: Draws, first_step: FirstStepError | None, seed: int
) -> tuple[pd.DataFrame | None, list[Finding]]:
    """Widen `draws` for a survey design and a first step, and return the first step's draws."""
    if first_step is None and not targets[0].posterior.problem.is_survey:
        return None, []
    alone: list[str] = []
    count = first_step.loadings.shape[1] if first_step else 0
    normals = np.random.default_rng([seed, 6]).standard_normal((*draws["mode"].shape, count))
    for mode in np.unique(draws["mode"]):
        here = draws["mode"] == mode
        moved = adjusted(targets[mode], draws["standard"][here], first_step, normals[here])
        draws["x"][here], draws["log_scale"][here] = targets[mode].place(moved.standard)
        normals[here] = moved.normals
        alone += [name for name in moved.on_one_cluster if name not in alone]
    remedy = "Those intervals hold for that cluster alone; the others are right."
    findings = [Finding("Clusters", False, one_cluster_message(alone), remedy)] if alone else []
    if first_step is None:
        return None, findings
    errors = np.concatenate(normals) @ first_step.loadings.T
    return pd.DataFrame(first_step.estimate + errors, columns=first_step.elements), findings


def _with_flow(target: Standardised, settings: Settings) -> Standardised:
    name = f"flow{target.mode}"
    if not (arrays := settings.checkpoint.load(name)):
        settings.status.say("Straightening the posterior")
        steps = 1e-4 * np.eye(target.posterior.space.size)
        loadings = (target.place(steps)[0] - target.place(-steps)[0]).T
        arrays = asdict(fit_flow(target.objective(), loadings))
        settings.checkpoint.save(name, arrays)
    return Standardised(target.posterior, target.transports, target.mode, Flow(**arrays))


def _geometry(posterior: Posterior, prior_draws: np.ndarray, settings: Settings) -> Geometry:
    # Saved draws mean nothing without the very transport that they were made under.
    if saved := settings.checkpoint.load("geometry"):
        return Geometry.from_arrays(saved)
    settings.status.say(f"Mapping the posterior of {posterior.space.size} parameters")
    geometry = survey(posterior, prior_draws, settings.neutral, settings.executor)
    settings.checkpoint.save("geometry", geometry.to_arrays())
    return geometry
