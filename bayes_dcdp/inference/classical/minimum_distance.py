"""`dc.minimum_distance`: a reduced form, regressions, and the structure nearest to both.

Let π̂ stack the reduced form's maximum likelihood estimates and the regressions' coefficients, and
let V be their covariance, the sum over people of the outer products of their influences. The
structural parameters θ imply π(θ), and minimise

    (π(θ) − π̂)' V⁻¹ (π(θ) − π̂).

The minimum is χ² if the structure is right. With G = ∂π/∂θ, the covariance of θ is (G' V⁻¹ G)⁻¹.
"""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import stats

from bayes_dcdp.core.abilities import HasMinimumDistance, Regression, Stages
from bayes_dcdp.core.base import Model, Problem
from bayes_dcdp.core.parameters import by_element, elements_of, labelled
from bayes_dcdp.core.weights import bind_for_estimation
from bayes_dcdp.errors import InputError, warn
from bayes_dcdp.inference.classical.estimate import Estimate
from bayes_dcdp.inference.classical.mle import estimate_problem
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.first_step import first_step_error
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.inference.posterior.provenance import data_hash
from bayes_dcdp.inference.posterior.space import Space, held_values
from bayes_dcdp.ops.evaluate import interpret, interpret_gradient
from bayes_dcdp.runtime.parallel import single_blas_thread
from bayes_dcdp.runtime.settings import entry_point


@entry_point
def minimum_distance(
    model: Model, data: pd.DataFrame, *, fixed: Mapping[str, Any] | None = None
) -> Estimate:
    """The three-stage estimator, for models that have one.

    The estimates are in the column `mle`, so that `dc.compare` takes them. Standard errors come
    from the joint covariance of the first two stages, clustered by person, and `statistics` holds
    the distance test of the over-identifying restrictions.
    """
    estimate = distance_estimate(bind_for_estimation(model, data, None), fixed)
    for message in estimate.warnings:
        warn(message)
    return estimate


def _regress(
    regression: Regression,
    first: Likelihood,
    x: np.ndarray,
    axes: np.ndarray,
    influence: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Coefficients, each person's influence on them, and the residual s.d."""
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
    return coefficients, own @ np.linalg.inv(regressors.T @ regressors), sd


def _first_two_stages(
    stages: Stages, held: Mapping[str, float]
) -> tuple[Estimate, pd.Series, np.ndarray, dict[str, float]]:
    reduced = stages.reduced
    known = {e for name, p in reduced.parameters.items() for e in p.elements(name)}
    estimate = estimate_problem(reduced, {k: v for k, v in held.items() if k in known})
    space = Space(reduced.parameters, estimate.fixed)
    if estimate.table["mle_se"][space.names].isna().any():
        raise InputError(
            f"Minimum distance needs a regular first stage. {' '.join(estimate.warnings)} "
            "The paper fixes the discount factor: fixed={'discount': 0.85}."
        )
    first = Likelihood(reduced, space)
    x = space.unconstrain(by_element(reduced.parameters, estimate.params, True))
    information = optimise.information(first, x, np.diag((space.default_start()[1] / 100) ** -2))
    axes = optimise.axes_of(information)
    influence = optimise.jacobian(
        first.pointwise, x, axes, 1e-4
    )  # In these axes a score is an influence.
    if first_step := first_step_error(first):
        influence = influence + first_step.influence @ first_step.cross_derivatives(x).T @ axes
    at = [first.reported_names.index(name) for name in space.names]
    values = dict(zip(space.names, first.reported(x)[at]))
    influences, scales = [influence @ optimise.jacobian(first.reported, x, axes, 1e-6)[at].T], {}
    for regression in stages.regressions:
        coefficients, own, scales[regression.scale] = _regress(
            regression, first, x, axes, influence
        )
        values.update(zip(regression.elements, coefficients))
        influences.append(own)
    stacked = np.concatenate(influences, axis=1)
    if len(stacked) <= 2 * len(values):
        raise InputError(
            f"Weighting {len(values)} estimates needs more than {2 * len(values)} people."
        )
    return estimate, pd.Series(values), stacked.T @ stacked, scales


def distance_estimate(problem: Problem, fixed: Mapping[str, Any] | None) -> Estimate:
    if not isinstance(problem, HasMinimumDistance):
        raise InputError(f"The model {problem.model.name!r} has no minimum distance estimator.")
    began, stages, held = time.perf_counter(), problem.stages(), held_values(problem, fixed, set())
    with single_blas_thread():
        first, targets, covariance, scales = _first_two_stages(stages, held)
        space = Space(problem.parameters, scales | held)
        graph = Likelihood(problem, space)
        implied = stages.implied(graph.params)
        parameters = {**problem.parameters, **stages.reduced.parameters}
        names = elements_of(parameters)
        flat = pt.concatenate([pt.atleast_1d(implied[name]) for name in parameters])
        gaps = flat[np.array([names.index(name) for name in targets.index])] - targets.to_numpy()
        gaps = np.linalg.inv(np.linalg.cholesky(covariance)) @ gaps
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

    distance, freedom, reported = -2 * best.value, len(targets) - space.size, graph.reported_names
    p_value = float(stats.chi2.sf(distance, freedom))
    table = pd.DataFrame(
        {"mle": graph.reported(best.x), "mle_se": np.linalg.norm(loadings, axis=1)}, reported
    )
    rejected = (
        f"The distance test rejects the structure: {distance:.1f} on {freedom} degrees of freedom."
    )
    return replace(
        first,
        model=problem.model,
        _problem=problem,
        params=labelled(problem.parameters, graph.values(best.x)),
        loglik_parts={"first stage": first.loglik},
        table=table.rename_axis("parameter"),
        covariance=pd.DataFrame(loadings @ loadings.T, reported, reported),
        fixed=held,
        warnings=[*first.warnings, rejected] if p_value < 0.01 else first.warnings,
        notes=[
            *problem.notes,
            "Minimum distance estimates; the log-likelihood is the first stage's.",
        ],
        data_hash=data_hash(problem.data),
        seconds=time.perf_counter() - began,
        statistics={"distance": distance, "degrees_of_freedom": freedom, "p_value": p_value},
    )
