"""The posterior of a model that is estimated in steps.

Chains sample the first step with anything free. Each later step is drawn once for each of those
draws, so earlier uncertainty is carried forward and nothing feeds back: a cut posterior.

If the steps do feed back, chains sample them all together. A last step with a surrogate is left out
of that run, in which its evidence stands for it, and is then drawn as in a cut posterior.
`steps/__init__.py` gives the notation, and says which file does what.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.abilities import EstimatedInSteps
from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.parameters import Tensors, by_element
from bayes_dcdp.core.steps import Step
from bayes_dcdp.errors import Finding
from bayes_dcdp.inference.posterior.likelihood import pointwise_logliks
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.inference.posterior.prior_set import PriorSet
from bayes_dcdp.inference.posterior.step_posterior import StepPosterior, free_steps
from bayes_dcdp.inference.sampling.checkpoint import Checkpoint
from bayes_dcdp.inference.sampling.settings import DRAWS, Settings
from bayes_dcdp.inference.sampling.steps.corrected import REMEDY, draw_corrected
from bayes_dcdp.inference.sampling.steps.evidence import fitted_log_evidence
from bayes_dcdp.inference.sampling.steps.grid import draw_from_grid
from bayes_dcdp.inference.sampling.steps.later import StepDraws
from bayes_dcdp.inference.sampling.steps.resampling import resample
from bayes_dcdp.inference.sampling.steps.short_run import draw_by_short_runs
from bayes_dcdp.inference.sampling.steps.surrogate import quadratic_at
from bayes_dcdp.inference.sampling.until_converged import Sampled, sample_until_converged
from bayes_dcdp.runtime.parallel import run_all

TRIAL_SHARE, FEWEST_TRIAL_DRAWS = 8, 40  # Of the cut draws that a joint posterior starts from.
Loglik = Callable[[Tensors], TensorVariable]


class _Part:
    """A problem with another log-likelihood."""

    def __init__(self, problem: Problem, loglik: Loglik) -> None:
        self.__dict__.update(_problem=problem, _loglik=loglik)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Part, (self._problem, self._loglik)

    def loglik(self, params: Tensors) -> TensorVariable:
        return self._loglik(params)[None]

    weighted_loglik = loglik


def _sample_first(steps: Sequence[StepPosterior], loglik: Loglik, settings: Settings) -> Sampled:
    """Chains over some steps' parameters. In the result, the others are at their starting values."""
    posterior, start = steps[0].posterior, steps[0].start
    own = np.sort(np.concatenate([step.own for step in steps]))
    names = {name for step in steps for name in step.names}
    priors = {}
    for block in (block for block in posterior.priors.blocks if block.given):
        for elements in [block.elements] if block.prior.joint else [(e,) for e in block.elements]:
            if elements[0] in names:
                priors[elements] = block.prior
    values = by_element(posterior.problem.parameters, posterior.likelihood.values(start), True)
    held = {name: value for name, value in values.items() if name not in names}
    part: Any = _Part(posterior.problem, loglik)
    first = Posterior(part, PriorSet(part, priors, held))
    prior_draws = first.priors.draw(len(steps[0].prior_draws), np.random.default_rng(0))
    sampled = sample_until_converged(first, prior_draws, settings)
    x = np.tile(start, (*sampled.x.shape[:2], 1))
    x[..., own] = sampled.x
    logliks = pointwise_logliks(first.likelihood, np.concatenate(sampled.x))[:, 0]
    return replace(sampled, x=x, logliks=logliks, transport=None)


def _resampled(
    sampled: Sampled, logliks: np.ndarray, kept: np.ndarray, finding: Finding
) -> Sampled:
    x = np.concatenate(sampled.x)[kept].reshape(sampled.x.shape)
    return replace(sampled, x=x, logliks=logliks[kept], findings=[*sampled.findings, finding])


def _sample_on_surrogate(step: StepPosterior, settings: Settings) -> Sampled:
    """Chains on one quadratic r̃, resampled with the importance weights exp(½ |r̃|² − ½ |r|²)."""
    settings.status.say(f"Fitting a quadratic to {step.step.title}")
    sampled = _sample_first([step], quadratic_at(step, step.mode(step.start)).loglik, settings)
    settings.status.say("Correcting the draws against exact solutions")
    exact = -0.5 * (np.array(run_all(step.residuals, np.concatenate(sampled.x))) ** 2).sum(axis=1)
    kept, passed, diagnostics = resample(
        (exact - sampled.logliks).reshape(sampled.x.shape[:2]), settings.seed
    )
    verdict = (
        f"The chains ran on a quadratic approximation, and all {len(exact):,} draws were resampled "
        f"against exact solutions ({diagnostics})."
    )
    return _resampled(
        sampled, exact, kept, Finding("Surrogate", passed, verdict, "" if passed else REMEDY)
    )


def _draw(step: StepPosterior, index: int, sampled: Sampled, settings: Settings) -> StepDraws:
    x = np.concatenate(sampled.x)
    settings.status.say(f"Drawing {step.step.title} at each of {len(x):,} draws")
    if step.step.surrogate:
        draw = draw_corrected
    elif step.step.linearised:
        draw = draw_by_short_runs
    else:
        draw = draw_from_grid
    with settings.status.bar(len(x)) as bar:
        return draw(step, x, [settings.seed, 4, index], partial(bar, count=1))


def _with_step(sampled: Sampled, step: StepPosterior, drawn: StepDraws) -> Sampled:
    x, shape = sampled.x.copy(), sampled.x.shape[:2]
    x[..., step.own] = drawn.thetas.reshape(*shape, -1)
    diverging = sampled.stats["diverging"].astype(bool) | drawn.diverging.reshape(shape)
    return replace(
        sampled,
        x=x,
        logliks=drawn.logliks + sampled.logliks,
        stats=sampled.stats.assign(diverging=diverging),
        gradients=sampled.gradients + drawn.gradients,
        findings=[*sampled.findings, *drawn.findings],
    )


def _cut(steps: Sequence[StepPosterior], settings: Settings) -> Sampled:
    first, *later = steps
    if first.step.surrogate:
        return _sample_on_surrogate(first, settings)
    sampled = _sample_first([first], first.step.loglik, settings)
    for index, step in enumerate(later):
        sampled = _with_step(sampled, step, _draw(step, index, sampled, settings))
    return sampled


def _total(steps: Sequence[Step], params: Tensors) -> TensorVariable:
    return sum(step.loglik(params) for step in steps)  # type: ignore[return-value]


def _joint_with_surrogate(
    steps: Sequence[StepPosterior], exact: Sequence[Step], settings: Settings
) -> Sampled:
    """Some cut draws show how the last step's evidence varies, and the final draws correct that."""
    *earlier, last = steps
    length = (settings.draws or DRAWS) // TRIAL_SHARE
    length = max(length, FEWEST_TRIAL_DRAWS // settings.chains + 4)
    trial = _cut(earlier, replace(settings, draws=length, checkpoint=Checkpoint()))
    log_evidence = _draw(last, len(earlier), trial, settings).log_evidence
    assert log_evidence is not None
    fitted = fitted_log_evidence(earlier, np.concatenate(trial.x), log_evidence)

    def loglik(params: Tensors) -> TensorVariable:
        return _total(exact, params) + fitted.symbolic(params)

    sampled = _sample_first(earlier, loglik, settings)
    drawn, used = _draw(last, len(steps), sampled, settings), fitted.at(np.concatenate(sampled.x))
    sampled, shape = _with_step(sampled, last, drawn), sampled.x.shape[:2]
    kept, passed, diagnostics = resample((drawn.log_evidence - used).reshape(shape), settings.seed)
    verdict = (
        f"What {last.step.title} says about the earlier steps entered the chains as a fitted function, "
        f"and the draws were resampled against its Laplace approximation at each ({diagnostics})."
    )
    finding = Finding("Feedback", passed, verdict, "" if passed else "Report the cut posterior.")
    return _resampled(sampled, sampled.logliks - used, kept, finding)


def sample_in_steps(posterior: Posterior, prior_draws: np.ndarray, settings: Settings) -> Sampled:
    steps = [StepPosterior(posterior, step, prior_draws) for step in free_steps(posterior)]
    if not steps[0].step.feeds_back:
        return _cut(steps, settings)
    assert isinstance(posterior.problem, EstimatedInSteps)
    last, every = steps[-1], list(posterior.problem.steps())
    if not last.step.surrogate:  # Steps with nothing free inform the others too.
        return _sample_first(steps, partial(_total, every), settings)
    if len(steps) == 1:
        return _sample_on_surrogate(last, settings)
    return _joint_with_surrogate(steps, every[:-1], settings)
