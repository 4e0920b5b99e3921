"""Standard errors at a maximum, withheld where they would mislead.

With the information H, the scores s of rows and S of people, the three covariances are

    H⁻¹,        (Σ s s')⁻¹,        H⁻¹ (Σ S S') H⁻¹.

All are worked out along axes in which H is the identity, leaving out flat directions and boundaries.
With clusters or strata, `posterior.clustered` gives the middle of the sandwich.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_dcdp.errors import listing
from bayes_dcdp.inference.classical.estimate import Irregular
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.clustered import clustered_scores, one_cluster_message
from bayes_dcdp.inference.posterior.first_step import first_step_error
from bayes_dcdp.inference.posterior.leverage import missing_variance
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.inference.posterior.optimise import Point
from bayes_dcdp.inference.posterior.units import LATITUDE

# Curvature, in units of the default priors' scales, below which a direction counts as flat: the
# standard error would be over 30 times the parameter's whole plausible range.
FLAT = 1e-3
NO_SCORE = 1e-5  # The scores' variance against the curvature, which is near 1 if all is well.


def _on_boundary(likelihood: Likelihood, best: Point) -> np.ndarray:
    """Constrained coordinates that can be pushed on towards their limit at no cost."""
    space, stuck = likelihood.space, np.zeros(len(best.x), dtype=bool)
    for i in np.flatnonzero(~space.real & np.where(space.interval, abs(best.x) > 5, best.x < -5)):
        if space.tied[i] and not space.interval[i] and space.owner.index(space.owner[i]) == i:
            continue  # The first of an ordered vector is no difference.
        pushed = best.x.copy()
        pushed[i] += 5 * np.sign(best.x[i])
        stuck[i] = likelihood(pushed)[0] > best.value - 1e-3
    return stuck


def _scores(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, units: np.ndarray, axes: np.ndarray
) -> np.ndarray:
    """Along `units @ axes`, by steps that are short against both a unit and an axis."""
    shorter = np.maximum(np.linalg.norm(axes, axis=0), 1)
    return optimise.jacobian(function, x, units @ axes / shorter, 1e-4) * shorter


def _identified(
    likelihood: Likelihood, best: Point, scale: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In `units`: axes in which the Hessian is minus the identity, the flat directions, and the
    rows' scores along those axes."""
    information = optimise.information(likelihood, best.x, best.precision + np.diag(scale**-2.0))
    curvature, directions = np.linalg.eigh(np.nan_to_num(units.T @ information @ units))

    def by_row(x: np.ndarray) -> np.ndarray:
        return sum(likelihood.terms(x).values())  # type: ignore[return-value]

    # Scores tell a flat direction from a weak one far more sharply than the Hessian does.
    by_scores = len(by_row(best.x)) > 2 * len(curvature)
    real = np.linalg.norm(directions[likelihood.space.real @ units != 0], axis=0) > 0.99
    least = np.where(real & by_scores, FLAT / LATITUDE**2, FLAT)
    curved = curvature > np.maximum(least, 1e-13 * curvature.max(initial=0))
    axes, flat = directions[:, curved] / np.sqrt(curvature[curved]), directions[:, ~curved]
    if not curved.any():
        return axes, flat, np.empty((0, 0))
    scores = np.nan_to_num(_scores(by_row, best.x, units, axes))
    if not by_scores:
        return axes, flat, scores
    variance, turn = np.linalg.eigh(scores.T @ scores)
    informed = variance > NO_SCORE
    idle = axes @ turn[:, ~informed]
    flat = np.column_stack([flat, idle / np.linalg.norm(idle, axis=0)])
    return axes @ turn[:, informed], flat, scores @ turn[:, informed]


@dataclass(frozen=True)
class ErrorLoadings:
    """Attributes:
    by_column: For each kind of standard error, L such that LL' is the covariance along the axes.
    first_step: By element, the loadings of a first step's estimates on the columns of `mle_se`.
    rests_on_one_cluster: Which of some quantities do, given their loadings on the axes.
    """

    by_column: dict[str, np.ndarray]
    first_step: pd.DataFrame
    rests_on_one_cluster: Callable[[np.ndarray], np.ndarray] = lambda rows: np.zeros(
        len(rows), bool
    )


def error_loadings(
    likelihood: Likelihood, x: np.ndarray, axes: np.ndarray, rows: np.ndarray, people: np.ndarray
) -> ErrorLoadings:
    """From the scores of rows and people. A first step's error is added as in Murphy and Topel (1985)."""
    problem, count, first_step = likelihood.problem, axes.shape[1], first_step_error(likelihood)
    inherited = axes.T @ first_step.cross_derivatives(x) if first_step else np.empty((count, 0))
    influence = first_step.influence if first_step else np.empty((len(people), 0))
    normals = inherited.shape[1]

    def of_first_step(*blocks: np.ndarray) -> pd.DataFrame:
        """From its normals' loadings."""
        if first_step is None:
            return pd.DataFrame()
        return pd.DataFrame(first_step.loadings @ np.column_stack(blocks), first_step.elements)

    if problem.design is not None:
        both = np.column_stack([people, influence])
        scores, effect = (
            clustered_scores(problem, both),
            np.column_stack([np.eye(count), inherited]),
        )
        unseen = [missing_variance(likelihood, x, axes)]
        unseen += [inherited @ first_step.unseen] if first_step else []
        return ErrorLoadings(
            {
                "mle_se": np.column_stack([effect @ scores.widened, *unseen]),
                "se_sandwich": np.column_stack([effect @ scores.plain, *unseen]),
            },
            of_first_step(
                scores.widened[count:],
                np.zeros((normals, unseen[0].shape[1])),
                *([first_step.unseen] if first_step else []),
            ),
            lambda loadings: scores.rests_on_one_cluster(loadings @ effect),
        )
    errors = {"mle_se": np.column_stack([np.eye(count), inherited])}
    # With fewer scores than parameters these two are singular.
    if len(rows) > count:
        spread = np.linalg.pinv(rows.T @ rows, hermitian=True)
        errors["se_outer_product"] = np.column_stack([spread @ rows.T, spread @ inherited])
    if len(people) > count:
        errors["se_sandwich"] = people.T + inherited @ influence.T
    if problem.survey_weights is None:
        return ErrorLoadings(errors, of_first_step(np.zeros((normals, count)), np.eye(normals)))
    missing = missing_variance(likelihood, x, axes)
    sandwich = errors.get("se_sandwich", np.full((count, len(people)), np.nan))
    sandwich = np.column_stack([sandwich, missing])
    return ErrorLoadings(
        {"mle_se": sandwich, "se_sandwich": sandwich},
        of_first_step(influence.T, np.zeros((normals, missing.shape[1]))),
    )


@dataclass(frozen=True)
class StandardErrors:
    """`PointEstimate` describes them."""

    table: pd.DataFrame
    covariance: pd.DataFrame
    messages: list[str]
    joint_covariance: pd.DataFrame
    irregular: Irregular


def standard_errors(likelihood: Likelihood, best: Point, scale: np.ndarray) -> StandardErrors:
    """Errors and covariance of the reported quantities, by the delta method, and any warnings.

    The outer product sums over observations where the likelihood splits that finely; the sandwich
    is clustered by person, and so survives dependence within a history that the model omits.
    """
    space, names = likelihood.space, likelihood.reported_names
    boundary = _on_boundary(likelihood, best)
    units = np.diag(scale)[:, ~boundary]
    axes, flat, rows = _identified(likelihood, best, scale, units)
    jacobian = optimise.jacobian(likelihood.reported, best.x, np.diag(scale), 1e-7) / scale @ units
    table = pd.DataFrame(np.nan, names, ["mle_se", "se_outer_product", "se_sandwich"])
    loadings, alone = jacobian @ axes, np.zeros(len(names), bool)
    first_step, design_effect = pd.DataFrame(), 1.0
    if axes.shape[1]:
        people = _scores(likelihood.pointwise, best.x, units, axes)
        errors = error_loadings(likelihood, best.x, units @ axes, rows, people)
        for column, own in errors.by_column.items():
            table[column] = np.linalg.norm(loadings @ own, axis=1)
        alone = errors.rests_on_one_cluster(loadings)
        loadings = loadings @ errors.by_column["mle_se"]
        first_step = errors.first_step
        if likelihood.problem.is_survey:
            design_effect = np.nansum(errors.by_column["mle_se"] ** 2) / axes.shape[1]
    joint = pd.concat([pd.DataFrame(loadings, names, copy=True), first_step])

    messages = []
    reach = np.linalg.norm(jacobian, axis=1)
    lost = np.linalg.norm(jacobian @ flat, axis=1) > 1e-3 * reach
    if flat.size:
        messages.append(
            f"The Hessian is singular in {flat.shape[1]} direction(s): the data do not determine "
            f"{listing([name for name, gone in zip(names, lost) if gone])}, or their maximum is at "
            "infinity. Those have no standard errors. Fix some of them, or use the posterior."
        )
    if boundary.any():
        edge = [space.names[i] for i in np.flatnonzero(boundary)]
        lost |= np.isin(names, edge) | (reach == 0)
        messages.append(
            f"The maximum is on the boundary in {listing(edge)}. That has no standard error, and "
            "the others' take it as known; the posterior does not."
        )
    if (alone := alone & ~lost).any():
        cause = one_cluster_message([name for name, own in zip(names, alone) if own])
        messages.append(f"{cause} No standard error is given there; the others' are right.")
        lost |= alone
    table.loc[lost] = np.nan
    loadings[lost] = np.nan
    unmeasured = np.diag(scale)[:, np.isin(space.names, np.array(names)[alone])]
    undetermined = np.column_stack([units @ flat, unmeasured])
    return StandardErrors(
        table,
        pd.DataFrame(loadings @ loadings.T, names, names),
        messages,
        joint @ joint.T,
        Irregular(likelihood, best, boundary, undetermined, design_effect),
    )
