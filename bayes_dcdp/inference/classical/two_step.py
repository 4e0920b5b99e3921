"""Hotz and Miller's (1993) estimator, and Aguirregabiria and Mira's (2007) nested pseudo-likelihood.

With beliefs y about how everyone behaves, ℓ(θ, y) is the log-likelihood of the best responses
Ψ(θ, y). The first estimator maximises it once, at the data's frequencies ŷ. The second repeats

    θ ← argmax ℓ(θ, y),    y ← Ψ(θ, y)

until neither moves. Both solve Σ s = 0 for the scores s in θ, so their covariance is A⁻¹ Σ z z′ A⁻ᵀ:

    Hotz and Miller    A = −∂²ℓ/∂θ∂θ′                z = s + ∂²ℓ/∂θ∂y′ · (what the datum adds to ŷ)
    NPL                A = −d/dθ′ Σ s(θ, y(θ))       z = s,  where y(θ) is the equilibrium
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from scipy.stats import chi2

from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.parameters import labelled
from bayes_dcdp.engine.games.responses import Responses
from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.classical.estimate import TWO_STEP_METHODS, PointEstimate
from bayes_dcdp.inference.classical.mle import TOLERANCE, UNFINISHED
from bayes_dcdp.inference.classical.standard_errors import StandardErrors, standard_errors
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.leverage import require_effective_sample
from bayes_dcdp.inference.posterior.likelihood import Likelihood, require_finite
from bayes_dcdp.inference.posterior.optimise import Point
from bayes_dcdp.inference.posterior.provenance import data_hash
from bayes_dcdp.inference.posterior.space import Space, held_values
from bayes_dcdp.inference.posterior.units import suited_scale
from bayes_dcdp.ops.evaluate import interpret_gradient
from bayes_dcdp.runtime.parallel import single_blas_thread

MOST_ITERATIONS = 300
# NPL has converged when no probability moves by the first, and the estimates by the second in s.e.
SETTLED_BELIEFS, SETTLED_ESTIMATES = 1e-7, 1e-4
_STEP = 1e-3  # Of differences, in standard errors.
_INSTEAD = "Leave out `method`, for the full solution."

Function = Callable[[np.ndarray], Any]


class _PseudoLikelihood(Likelihood):
    """At `beliefs`, which can be changed without building its graphs again."""

    def __init__(self, responses: Responses, space: Space) -> None:
        first = responses.first_beliefs
        self.responses, self.beliefs = responses, pytensor.shared(first, shape=first.shape)
        super().__init__(responses.problem_at(self.beliefs), space)


def two_step_estimate(
    problem: Problem, fixed: Mapping[str, Any] | None, method: str
) -> PointEstimate:
    began = time.perf_counter()
    responses = Responses(problem)
    if method == "hotz_miller" and (
        responses.problem.definition.type_count > 1 or not responses.is_complete
    ):
        raise InputError(
            "Hotz and Miller's first step counts choices by state, so it needs both to be seen. Here "
            "a type, a state or who chose what is not. Use method='npl', or the full solution."
        )
    space = Space(
        problem.parameters, {**problem.hints.held_in_mle, **held_values(problem, fixed, set())}
    )
    require_effective_sample(problem, space.size)
    pseudo = _PseudoLikelihood(responses, space)
    centre, declared = space.default_start()
    centre = space.with_starts(centre, problem.hints.start)
    responses.game.tables.evaluate(pseudo.values(centre))
    with single_blas_thread():
        scale = suited_scale(pseudo, centre, declared, enlarge=True)
        near = optimise.maximise_from(
            optimise.tethered(pseudo, centre, scale), scale, space.weak, 1e-2, centre
        )
        best = first = _maximised(pseudo, near, scale)
        statistics, warnings = {"pseudo log-likelihood": best.value}, []
        if method == "npl":
            best, iterations = _iterated(pseudo, first, scale)
            statistics = {"iterations": iterations}
            warnings = _doubts(Likelihood(problem, space), first, best, scale)
        if not best.headroom <= UNFINISHED:
            raise InputError(
                f"The pseudo-likelihood has no maximum that could be found. {_INSTEAD}"
            )
        errors = _errors(pseudo, best, scale, method)

    estimates = pd.Series(pseudo.reported(best.x), pseudo.reported_names, name="mle")
    is_likelihood = method == "npl"  # Its beliefs are an equilibrium.
    parts = pseudo.terms(best.x) if is_likelihood else {}
    return PointEstimate(
        method=method,
        params=labelled(problem.parameters, pseudo.values(best.x)),
        loglik=best.value if is_likelihood else np.nan,
        loglik_parts={name: float(part.sum()) for name, part in parts.items()},
        table=pd.concat([estimates, errors.table], axis=1).rename_axis("parameter"),
        covariance=errors.covariance,
        joint_covariance=errors.joint_covariance,
        irregular=errors.irregular,
        maxima=pd.DataFrame(columns=["loglik", "starts"]),
        fixed=space.fixed,
        warnings=errors.messages + warnings,
        notes=[*problem.notes, f"{TWO_STEP_METHODS[method]}: errors allow for the first step."],
        statistics=statistics,
        data_hash=data_hash(problem.data),
        people=problem.data["id"].nunique(),
        rows=problem.observations,
        **problem.sampling_columns,
        problem=problem,
        gradients=pseudo.gradients,
        seconds=time.perf_counter() - began,
    )


def _maximised(pseudo: Likelihood, near: Point, scale: np.ndarray) -> Point:
    best = optimise.maximise(pseudo, near.x, scale, TOLERANCE, 1e-6, near.precision)
    require_finite(pseudo, best)
    # A last Newton step, which gains less than a search can see but lets the iteration settle.
    x = best.x + np.linalg.solve(best.precision, best.gradient)
    polished = Point(x, *pseudo(x), best.precision)
    return polished if polished.headroom < best.headroom < UNFINISHED else best


def _iterated(pseudo: _PseudoLikelihood, best: Point, scale: np.ndarray) -> tuple[Point, int]:
    responses = pseudo.responses
    for iteration in range(2, MOST_ITERATIONS + 1):
        before, old = best, pseudo.beliefs.get_value()
        new = responses.best_response(pseudo.values(best.x), old)
        pseudo.beliefs.set_value(new)
        best = _maximised(pseudo, before, scale)
        move = best.x - before.x
        has_settled = move @ best.precision @ move < SETTLED_ESTIMATES**2
        if has_settled and responses.game.distance(new, old) < SETTLED_BELIEFS:
            return best, iteration
    raise InputError(
        f"Nested pseudo-likelihood did not converge in {MOST_ITERATIONS} iterations. It cannot where "
        f"best responses lead away from the equilibrium that the data come from. {_INSTEAD}"
    )


def _doubts(full: Likelihood, first: Point, best: Point, scale: np.ndarray) -> list[str]:
    """NPL's fixed point is an equilibrium, so the full likelihood can judge how well it fits."""
    rival = optimise.maximise(full, first.x, scale, 0.1, precision=first.precision)
    if not 2 * (rival.value - best.value) > chi2.ppf(0.999, len(best.x)):
        return []
    return [
        f"Nested pseudo-likelihood settled at a log-likelihood of {best.value:.1f}, where the full "
        f"solution reaches {rival.value:.1f}. Its iteration has left the equilibrium that the data "
        f"come from, so these estimates are not consistent. {_INSTEAD}"
    ]


def _errors(
    pseudo: _PseudoLikelihood, best: Point, scale: np.ndarray, method: str
) -> StandardErrors:
    """`mle_se` takes rows to be independent given their states, where the likelihood splits by row
    and there is no survey design. `se_sandwich` is clustered by person."""
    responses, problem = pseudo.responses, pseudo.responses.problem
    naive = standard_errors(pseudo, best, scale)
    if naive.irregular.undetermined.size:
        raise InputError(" ".join(naive.messages))
    inside = ~naive.irregular.boundary
    axes = np.eye(len(scale))[:, inside] @ optimise.axes_of(best.precision[np.ix_(inside, inside)])

    def along_axes(function: Function) -> np.ndarray:
        return optimise.jacobian(function, best.x, axes, _STEP)

    by_person = along_axes(pseudo.pointwise)
    by_row = None
    if problem.likelihood.splits_by_row and not problem.is_survey:
        by_row = along_axes(lambda x: sum(pseudo.terms(x).values()))
    if method == "hotz_miller":
        information = -axes.T @ along_axes(lambda x: pseudo(x)[1])
        influence = responses.influence(along_axes(_gradient_in_beliefs(pseudo)))
        np.add.at(by_person, problem.panel.person, influence)
        by_row = None if by_row is None else by_row + influence
    else:
        information = -axes.T @ along_axes(_score_in_equilibrium(pseudo))
    if problem.design is not None:
        by_person = problem.design.deviations(problem.design.totals(by_person))

    effect = along_axes(pseudo.reported) @ np.linalg.inv(information)
    clustered = effect @ by_person.T * (1 if len(by_person) > axes.shape[1] else np.nan)
    loadings = clustered if by_row is None else effect @ by_row.T
    names = pseudo.reported_names
    errors = {"mle_se": loadings, "se_outer_product": np.nan * effect, "se_sandwich": clustered}
    table = pd.DataFrame({k: np.linalg.norm(own, axis=1) for k, own in errors.items()}, names)
    joint = pd.DataFrame(loadings @ loadings.T, names, names)
    is_known = np.where(naive.table["mle_se"].isna(), np.nan, 1.0)  # Not so on a boundary.
    return replace(
        naive,
        table=table * is_known[:, None],
        covariance=joint * np.outer(is_known, is_known),
        joint_covariance=joint,
    )


def _gradient_in_beliefs(pseudo: _PseudoLikelihood) -> Function:
    first = pseudo.responses.first_beliefs
    beliefs = pt.tensor(dtype="float64", shape=first.shape)
    total = pseudo.responses.problem_at(beliefs).weighted_loglik(pseudo.params).sum()
    function = interpret_gradient([beliefs, pseudo.x], total)
    return lambda x: function(first, x)[1].ravel()


def _score_in_equilibrium(pseudo: _PseudoLikelihood) -> Function:
    responses, settled = pseudo.responses, pseudo.beliefs.get_value()
    beliefs = pt.tensor(dtype="float64", shape=settled.shape)
    total = responses.problem_at(beliefs).weighted_loglik(pseudo.params).sum()
    function = interpret_gradient([pseudo.x, beliefs], total)
    return lambda x: function(x, responses.equilibrium_beside(pseudo.values(x), settled))[1]
