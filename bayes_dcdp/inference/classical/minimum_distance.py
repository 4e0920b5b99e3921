"""Minimum distance: a reduced form, regressions, and the structure nearest to both.

Let π̂ stack the reduced form's maximum likelihood estimates and those of the regressions, and
let V be their covariance, the sum over people of the outer products of their influences. The
structural parameters θ imply π(θ), and minimise

    (π(θ) − π̂)' V⁻¹ (π(θ) − π̂).

The minimum is χ² if the structure is right. With G = ∂π/∂θ, the covariance of θ is (G' V⁻¹ G)⁻¹.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import stats

from bayes_dcdp.core.abilities import HasMinimumDistance, Regression, Stages
from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.parameters import by_element, elements_of, labelled
from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.classical.estimate import PointEstimate
from bayes_dcdp.inference.classical.mle import estimate_problem
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.first_step import first_step_error
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.inference.posterior.provenance import data_hash
from bayes_dcdp.inference.posterior.space import Space, held_values
from bayes_dcdp.ops.evaluate import interpret, interpret_gradient
from bayes_dcdp.runtime.parallel import single_blas_thread

_LOSS_ALLOWED = 10.0  # Log points, beyond twice what the distance implies.


def _regress(
    regression: Regression,
    first: Likelihood,
    x: np.ndarray,
    axes: np.ndarray,
    influence: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients followed by the residual s.d., and each person's influence on those."""
    design = interpret([first.x], [regression.design(first.params)])
    regressors = design(x)[0]
    if np.linalg.matrix_rank(regressors) < regressors.shape[1]:
        raise InputError(f"The regressors of {regression.elements[0]} are collinear. Use dc.mle.")
    coefficients = np.linalg.lstsq(regressors, regression.outcome)[0]

    def moments(x: np.ndarray) -> np.ndarray:
        moved = design(x)[0]
        return moved * (regression.outcome - moved @ coefficients)[:, None]

    own = np.zeros((len(influence), len(coefficients)))
    np.add.at(own, regression.person, moments(x))
    # The regressors are estimated, so each person also moves them through the first stage.
    own += influence @ optimise.jacobian(lambda x: moments(x).sum(axis=0), x, axes, 1e-4).T
    residuals = regression.outcome - regressors @ coefficients
    sd = float(np.sqrt(residuals @ residuals / (len(residuals) - len(coefficients))))
    on_sd = (residuals**2 - np.mean(residuals**2)) / (2 * sd * len(residuals))
    on_sd = np.bincount(regression.person, on_sd, len(influence))
    on_coefficients = own @ np.linalg.inv(regressors.T @ regressors)
    return np.append(coefficients, sd), np.column_stack([on_coefficients, on_sd])


@dataclass(frozen=True)
class FirstStages:
    """Attributes:
    reduced: The reduced form's estimate.
    targets: π̂.
    influence: [people, targets]: each person's share of their error.
    first_step: [elements, people]: the same for the estimates of any step before them.
    likelihood: The reduced form's.
    """

    reduced: PointEstimate
    targets: pd.Series
    influence: np.ndarray
    first_step: pd.DataFrame
    likelihood: Likelihood


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DistanceEstimate(PointEstimate):
    """It keeps what it was fitted to, so that a restriction costs only the last stage."""

    stages: Stages
    first_stages: FirstStages


def _first_two_stages(stages: Stages, estimate: PointEstimate) -> FirstStages:
    """Given the reduced form's `estimate`."""
    reduced = stages.reduced
    space = Space(reduced.parameters, estimate.fixed)
    if estimate.table["mle_se"][space.names].isna().any():
        raise InputError(
            f"Minimum distance needs a regular first stage. {' '.join(estimate.warnings)} "
            "Fix the parameters that have no standard error, or use dc.sample."
        )
    first = Likelihood(reduced, space)
    x = space.unconstrain(by_element(reduced.parameters, estimate.params, True))
    information = optimise.information(first, x, np.diag((space.default_start()[1] / 100) ** -2))
    axes = optimise.axes_of(information)
    influence = optimise.jacobian(
        first.pointwise, x, axes, 1e-4
    )  # In these axes a score is an influence.
    earlier = pd.DataFrame()
    if first_step := first_step_error(first):
        earlier = pd.DataFrame(first_step.loadings @ first_step.influence.T, first_step.elements)
        influence = influence + first_step.influence @ first_step.cross_derivatives(x).T @ axes
    at = [first.reported_names.index(name) for name in space.names]
    values = dict(zip(space.names, first.reported(x)[at]))
    influences = [influence @ optimise.jacobian(first.reported, x, axes, 1e-6)[at].T]
    for regression in stages.regressions:
        estimates, own = _regress(regression, first, x, axes, influence)
        values.update(zip([*regression.elements, regression.scale], estimates))
        influences.append(own)
    stacked = np.concatenate(influences, axis=1)
    if len(stacked) <= 2 * len(values):
        raise InputError(
            f"Weighting {len(values)} estimates needs more than {2 * len(values)} people."
        )
    return FirstStages(estimate, pd.Series(values), stacked, earlier, first)


def distance_estimate(
    problem: Problem,
    fixed: Mapping[str, Any] | None,
    starts: int = 4,
    seed: int = 0,
    executor: Any = None,
) -> DistanceEstimate:
    """`starts`, `seed` and `executor` are for the reduced form's searches."""
    if not isinstance(problem, HasMinimumDistance):
        raise InputError(f"The model {problem.model.name!r} has no minimum distance estimator.")
    began, stages, held = time.perf_counter(), problem.stages(), held_values(problem, fixed, set())
    shared = {name: held[name] for name in elements_of(stages.reduced.parameters) if name in held}
    reduced = estimate_problem(stages.reduced, shared, starts, seed, executor)
    with single_blas_thread():
        earlier = _first_two_stages(stages, reduced)
    estimate = nearest_structure(problem, stages, earlier, held)
    return replace(estimate, seconds=time.perf_counter() - began)


def nearest_structure(
    problem: Problem, stages: Stages, earlier: FirstStages, held: dict[str, float]
) -> DistanceEstimate:
    """The last stage. Holding an element here leaves the reduced form as it is."""
    first, targets = earlier.reduced, earlier.targets
    with single_blas_thread():
        space = Space(problem.parameters, held)
        graph = Likelihood(problem, space)
        implied = stages.implied(graph.params)
        parameters = {**problem.parameters, **stages.reduced.parameters}
        names = elements_of(parameters)
        flat = pt.concatenate([pt.atleast_1d(implied[name]) for name in parameters])
        reached = flat[np.array([names.index(name) for name in targets.index])]
        whiten = np.linalg.inv(np.linalg.cholesky(earlier.influence.T @ earlier.influence))
        gaps = whiten @ (reached - targets.to_numpy())
        half = -0.5 * (gaps**2).sum()
        with_gradient = interpret_gradient([graph.x], half)
        residuals = interpret([graph.x], [gaps])

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = with_gradient(x)
            return float(value), gradient

        centre, scale = space.default_start()
        start = space.unconstrain(dict.fromkeys(space.names, np.nan) | targets.to_dict())
        best = optimise.maximise(
            objective, np.where(np.isfinite(start), start, centre), scale, 1e-9, 1e-6, rounds=30
        )
        jacobian = optimise.jacobian(lambda x: residuals(x)[0], best.x, np.diag(scale), 1e-7)
        if best.headroom > 1e-3 or np.linalg.svd(jacobian, compute_uv=False).min() < 1e-2:
            raise InputError(
                "The distance has no distinct minimum. Fix a parameter, or use dc.sample."
            )
        loadings = optimise.jacobian(graph.reported, best.x, np.diag(scale), 1e-7) @ np.linalg.pinv(
            jacobian
        )
        nearest = dict(zip(targets.index, interpret([graph.x], [reached])(best.x)[0]))
        x = earlier.likelihood.space.unconstrain(nearest)
        loss = first.loglik - earlier.likelihood.pointwise(x).sum()

    distance, freedom, reported = -2 * best.value, len(targets) - space.size, graph.reported_names
    p_value = float(stats.chi2.sf(distance, freedom))
    table = pd.DataFrame(
        {"mle": graph.reported(best.x), "mle_se": np.linalg.norm(loadings, axis=1)}, reported
    )
    influence = pd.DataFrame(loadings @ whiten @ earlier.influence.T, reported)
    joint = pd.concat([influence, earlier.first_step])
    warnings = list(first.warnings)
    if p_value < 0.01:
        warnings.append(
            f"The distance test rejects the structure: {distance:.1f} on {freedom} degrees of freedom."
        )
    # If the first stage's likelihood were quadratic, the loss would be at most half the distance.
    if not loss < distance + _LOSS_ALLOWED:
        warnings.append(
            f"At these estimates the first stage's log-likelihood is {loss:,.0f} below its maximum, "
            f"where the distance allows for {distance / 2:.0f}. It is far from quadratic, so they fit "
            "the data badly and their policies mislead. Use dc.mle or dc.sample."
        )
    point = replace(
        first,
        problem=problem,
        params=labelled(problem.parameters, graph.values(best.x)),
        loglik_parts={"first stage": first.loglik},
        table=table.rename_axis("parameter"),
        covariance=pd.DataFrame(loadings @ loadings.T, reported, reported),
        joint_covariance=joint @ joint.T,
        irregular=None,
        fixed=held,
        warnings=warnings,
        notes=[
            *problem.notes,
            "Minimum distance estimates; the log-likelihood is the first stage's.",
        ],
        data_hash=data_hash(problem.data),
        statistics={"distance": distance, "degrees_of_freedom": freedom, "p_value": p_value},
    )
    return DistanceEstimate(**vars(point), stages=stages, first_stages=earlier)
