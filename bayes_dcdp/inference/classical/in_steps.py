"""Classical estimates in steps, with each step's error carried into the later ones' by the delta method.

Each estimate's error is written as L e, where e holds independent errors of unit variance. A step
that estimates θ = g(φ) from the earlier estimates φ adds errors of its own to e, and has the
loadings [∂g/∂φ · L_φ, L_own]. For least squares on residuals r, with J = ∂r/∂θ, these are
∂g/∂φ = −J⁺ ∂r/∂φ and L_own = J⁺.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.parameters import Values, element_names, labelled, shapes_of
from bayes_dcdp.errors import DO_NOT_REPORT, warn
from bayes_dcdp.inference.classical.estimate import PointEstimate
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.inference.posterior.prior_set import PriorSet
from bayes_dcdp.inference.posterior.provenance import data_hash
from bayes_dcdp.inference.posterior.space import Space
from bayes_dcdp.inference.posterior.step_posterior import StepPosterior, free_steps
from bayes_dcdp.ops.evaluate import interpret_named
from bayes_dcdp.runtime.parallel import single_blas_thread


class _Estimates:
    """Every element's value, and its loadings on independent errors of unit variance."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.space = posterior, posterior.space
        self.numbers = pd.Series(self.space.fixed, self.space.elements, dtype=float)
        self.loadings = pd.DataFrame(index=self.space.elements, dtype=float)
        self.statistics: dict[str, float] = {}

    def values(self, numbers: np.ndarray) -> Values:
        parts = np.split(
            np.asarray(numbers), np.cumsum([p.size for p in self.space.parameters.values()])
        )
        return {
            name: part if p.labels else part[0]
            for (name, p), part in zip(self.space.parameters.items(), parts)
        }

    def _inherited(self, function: Callable[[Values], np.ndarray], size: int) -> np.ndarray:
        if not self.loadings.shape[1]:
            return np.empty((size, 0))
        return optimise.jacobian(
            lambda n: function(self.values(n)),
            self.numbers.to_numpy(),
            self.loadings.to_numpy(),
            1e-3,
        )

    def _record(
        self, names: Sequence[str], solved: np.ndarray, inherited: np.ndarray, own: np.ndarray
    ) -> None:
        self.numbers[names] = solved
        wider = np.column_stack([self.loadings, np.zeros((len(self.numbers), own.shape[1]))])
        self.loadings = pd.DataFrame(wider, self.space.elements)
        self.loadings.loc[names] = np.column_stack([inherited, own])

    def add(self, step: StepPosterior) -> list[str]:
        """Estimate a step; the result lists its estimates that the model cannot take."""
        names, classical = step.names, step.step.classical
        if classical is None:
            self._least_squares(step)
        else:
            solved = classical(self.values(self.numbers.to_numpy()), names)
            inherited = self._inherited(lambda values: classical(values, names).values, len(names))
            self._record(names, solved.values, inherited, np.linalg.cholesky(solved.covariance))
            self.statistics |= solved.statistics
        bounds = {
            e: b for n, p in self.space.parameters.items() for e, b in zip(p.elements(n), p.bounds)
        }
        return [
            name for name in names if not bounds[name][0] < self.numbers[name] < bounds[name][1]
        ]

    def _least_squares(self, step: StepPosterior) -> None:
        known = self.space.unconstrain(self.numbers)
        # The default priors lead the search to the right region, and then all but vanish.
        near = step.mode(np.where(np.isfinite(known), known, step.start), within=1.0)
        solved = step.search(near.x, within=1e-3, prior_weight=1e-8)
        natural, derivatives = step.natural(solved.x[step.own])
        jacobian = solved.jacobian[:, step.own] * step.scale
        own = (derivatives * step.scale)[:, None] * np.linalg.pinv(jacobian)
        self.numbers[step.names] = natural
        misfit, count = step.step.misfit, len(solved.residuals)
        assert misfit is not None

        def residuals(values: Values) -> np.ndarray:
            return misfit(values)(np.hstack([values[n] for n in step.step.parameters])[None])[0]

        inherited = -own @ self._inherited(residuals, count)
        self._record(step.names, natural if solved.converged else natural * np.nan, inherited, own)
        self.statistics[f"squared misfit of {step.step.title}"] = float(np.sum(solved.residuals**2))


def _stopped(title: str, name: str, value: float) -> str:
    if np.isnan(value):
        return (
            f"{DO_NOT_REPORT} No values of the parameters fit {title} best. Its targets may be out "
            "of the model's reach: check them, or leave that step out with the option steps."
        )
    return (
        f"{DO_NOT_REPORT} That of {name} is {value:.3g}, which the model cannot take, so no later "
        "step was estimated. Fix that parameter, or use the posterior, which keeps it in range."
    )


def estimate_in_steps(problem: Problem, space: Space) -> PointEstimate:
    began, posterior = time.perf_counter(), Posterior(problem, PriorSet(problem, None, space.fixed))
    for note in posterior.priors.notes:
        warn(note)
    estimates = _Estimates(posterior)
    prior_draws = posterior.priors.draw(500, np.random.default_rng(0))
    messages = []
    steps = free_steps(posterior)
    with single_blas_thread():
        for step in steps:
            outside = estimates.add(StepPosterior(posterior, step, prior_draws))
            if outside:
                messages.append(_stopped(step.title, outside[0], estimates.numbers[outside[0]]))
                break

    def reported(params: dict) -> list:
        derived = {name: tensor for name, (_, tensor) in problem.derived(params).items()}
        return [pt.concatenate([pt.atleast_1d(tensor) for tensor in (params | derived).values()])]

    shapes = shapes_of(problem.parameters)
    numbers = estimates.numbers.to_numpy()
    values = estimates.values(numbers)
    function = interpret_named(shapes, reported)
    derived = problem.derived(posterior.likelihood.params)
    names = [
        *space.elements,
        *(e for name, (labels, _) in derived.items() for e in element_names(name, labels)),
    ]
    loadings = optimise.jacobian(
        lambda n: function(estimates.values(n))[0], numbers, estimates.loadings.to_numpy(), 1e-4
    )
    table = pd.DataFrame(
        {"mle": function(values)[0], "mle_se": np.linalg.norm(loadings, axis=1)}, names
    )
    kept = posterior.likelihood.reported_names
    logliks: Any = (
        [np.nan] * len(steps)
        if messages
        else interpret_named(shapes, lambda p: [s.loglik(p) for s in steps])(values)
    )
    parts = {step.title: float(loglik) for step, loglik in zip(steps, logliks)}
    findings = problem.audit([] if messages else [values])
    return PointEstimate(
        problem=problem,
        params=labelled(problem.parameters, values),
        loglik=sum(parts.values()),
        loglik_parts=parts,
        table=table.loc[kept].rename_axis("parameter"),
        covariance=pd.DataFrame(loadings @ loadings.T, names, names).loc[kept, kept],
        maxima=pd.DataFrame([{"loglik": sum(parts.values()), "starts": 1}]),
        fixed=space.fixed,
        warnings=[*messages, *(str(finding) for finding in findings if not finding.passed)],
        notes=[*problem.notes, *posterior.priors.notes],
        data_hash=data_hash(problem.data),
        gradients=0,
        seconds=time.perf_counter() - began,
        statistics=estimates.statistics,
        people=getattr(problem, "people", 0),  # Its one likelihood term is for them all.
        rows=problem.observations,
    )
