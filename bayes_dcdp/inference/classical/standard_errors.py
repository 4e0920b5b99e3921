"""Standard errors at a maximum, withheld where they would mislead."""

import numpy as np
import pandas as pd

from bayes_dcdp.errors import listing
from bayes_dcdp.inference.target import optimise
from bayes_dcdp.inference.target.likelihood import Likelihood
from bayes_dcdp.inference.target.optimise import Point, slopes

# Curvature, in units of the default priors' scales, below which a direction counts as flat: the
# standard error would be over 30 times the parameter's whole plausible range.
FLAT = 1e-3


def _on_boundary(likelihood: Likelihood, best: Point) -> np.ndarray:
    """Constrained coordinates that can be pushed on towards their limit at no cost."""
    space, found = likelihood.space, np.zeros(len(best.x), dtype=bool)
    for i in np.flatnonzero(~space.real & np.where(space.interval, abs(best.x) > 5, best.x < -5)):
        if space.tied[i] and not space.interval[i] and space.owner.index(space.owner[i]) == i:
            continue  # The first of an ordered vector is no difference.
        pushed = best.x.copy()
        pushed[i] += 5 * np.sign(best.x[i])
        found[i] = likelihood(pushed)[0] > best.value - 1e-3
    return found


def standard_errors(
    likelihood: Likelihood, best: Point
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """Errors and covariance of the reported quantities, by the delta method, and any warnings.

    The outer product sums over observations where the likelihood splits that finely; the sandwich
    is clustered by person, and so survives dependence within a history that the model omits.
    """
    space, names = likelihood.space, likelihood.reported_names
    _, scale = space.default_start()
    boundary = _on_boundary(likelihood, best)
    inside = np.flatnonzero(~boundary)
    units = np.eye(space.size)[:, inside] * scale[inside]
    information = optimise.information(likelihood, best.x, best.precision + np.diag(scale**-2.0))
    curvature, directions = np.linalg.eigh(np.nan_to_num(units.T @ information @ units))
    flat = curvature < max(FLAT, 1e-12 * curvature.max(initial=0))
    # In these axes the Hessian is minus the identity.
    axes = units @ directions[:, ~flat] / np.sqrt(curvature[~flat])

    jacobian = slopes(likelihood.reported, best.x, np.diag(scale), 1e-7) / scale
    table = pd.DataFrame(np.nan, names, ["mle_se", "se_outer_product", "se_sandwich"])
    loadings = jacobian @ axes
    if axes.shape[1]:
        clusters = slopes(likelihood.pointwise, best.x, axes, 1e-4)
        rows = slopes(lambda x: sum(likelihood.terms(x).values()), best.x, axes, 1e-4)
        table["mle_se"] = np.linalg.norm(loadings, axis=1)
        # With fewer scores than parameters these two are singular.
        if len(rows) > axes.shape[1]:
            spread = np.linalg.pinv(rows.T @ rows, hermitian=True)
            table["se_outer_product"] = np.sqrt(np.sum(loadings @ spread * loadings, axis=1))
        if len(clusters) > axes.shape[1]:
            table["se_sandwich"] = np.linalg.norm(loadings @ clusters.T, axis=1)

    messages = []
    reach = np.linalg.norm(jacobian @ units, axis=1)
    lost = np.linalg.norm(jacobian @ units @ directions[:, flat], axis=1) > 1e-3 * reach
    if flat.any():
        messages.append(
            f"The Hessian is singular in {flat.sum()} direction(s): the data do not determine "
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
    table.loc[lost] = np.nan
    loadings[lost] = np.nan
    return table, pd.DataFrame(loadings @ loadings.T, names, names), messages
