"""The posterior of a model that is estimated in steps.

NUTS samples the first step with anything free. Each later step is drawn once for each of those
draws, so earlier uncertainty is carried forward and nothing feeds back: a cut posterior.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.sampling import surrogate
from bayes_dcdp.inference.sampling.settings import Settings
from bayes_dcdp.inference.sampling.until_converged import Sampled, sample_until_converged
from bayes_dcdp.inference.target.likelihood import pointwise_logliks
from bayes_dcdp.inference.target.posterior import Posterior
from bayes_dcdp.inference.target.prior_set import PriorSet
from bayes_dcdp.inference.target.step_posterior import StepPosterior, free_steps
from bayes_dcdp.models.base import Problem
from bayes_dcdp.models.parameters import Tensors, by_element
from bayes_dcdp.models.steps import Step


class _Part:
    """A problem with one step's log-likelihood."""

    def __init__(self, problem: Problem, loglik: Callable[[Tensors], Any]) -> None:
        self.__dict__.update(_problem=problem, _loglik=loglik)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Part, (self._problem, self._loglik)

    def loglik(self, params: Tensors) -> Any:
        return self._loglik(params)[None]


def _priors_within(posterior: Posterior, steps: list[Step]) -> list[dict[tuple[str, ...], Any]]:
    space, found = posterior.space, [{} for _ in steps]  # type: ignore[var-annotated]
    step_of = {
        e: i
        for i, step in enumerate(steps)
        for n in step.parameters
        for e in space.parameters[n].elements(n)
    }
    for block in (block for block in posterior.priors.blocks if block.given):
        if len({step_of[element] for element in block.elements}) > 1 and block.prior.joint:
            raise InputError(
                f"One prior ties {block.elements[0]} to {block.elements[-1]}, which are estimated "
                "in different steps. "
                "Carry each step's parameters separately: priors=[fit.to_prior([...]), fit.to_prior([...])]."
            )
        for elements in [block.elements] if block.prior.joint else [(e,) for e in block.elements]:
            found[step_of[elements[0]]][elements] = block.prior
    return found


def sample_in_steps(posterior: Posterior, prior_draws: np.ndarray, settings: Settings) -> Sampled:
    problem, space = posterior.problem, posterior.space
    steps = free_steps(posterior)
    priors = _priors_within(posterior, steps)
    lead, *later = (StepPosterior(posterior, s, prior_draws) for s in steps)
    centre = by_element(problem.parameters, posterior.likelihood.values(lead.centre), True)
    held = {
        name: value for name, value in centre.items() if name not in np.array(space.names)[lead.own]
    }
    if lead.step.surrogate:
        settings.status.say(f"Fitting a quadratic to {lead.step.title}")
    part: Any = _Part(
        problem, surrogate.quadratic_loglik(lead) if lead.step.surrogate else lead.step.loglik
    )
    first = Posterior(part, PriorSet(part, priors[0], held))
    found = sample_until_converged(
        first, first.priors.draw(len(prior_draws), np.random.default_rng(0)), settings
    )

    x = np.tile(lead.centre, (found.x[..., 0].size, 1))
    x[:, lead.own], findings = np.concatenate(found.x), list(found.findings)
    logliks = pointwise_logliks(first.likelihood, x[:, lead.own])[:, 0]
    if lead.step.surrogate:
        settings.status.say("Correcting the draws against exact solutions")
        kept, logliks, finding = surrogate.correct(lead, found.x, logliks, settings.seed)
        x, findings = x[kept], [*findings, finding]
    for index, step in enumerate(later):
        settings.status.say(f"Drawing {step.step.title} at each of {len(x):,} draws")
        done = partial(settings.status.bar(len(x)), count=1)
        x[:, step.own], own, checks = step.draw(x, [settings.seed, 4, index], done)
        logliks, findings = logliks + own, findings + checks
    x = x.reshape(*found.x.shape[:2], -1)
    return replace(found, x=x, findings=findings, transport=None, logliks=logliks)
