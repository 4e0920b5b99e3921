"""Tracing a fitted posterior's ridge again, to carry it forward whole."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_dcdp.core.abilities import EstimatedInSteps
from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.geometry.ridge import Ridge
from bayes_dcdp.inference.geometry.survey import neutral_nodes
from bayes_dcdp.inference.posterior.mode_search import find_modes
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.inference.posterior.prior_set import PRIOR_DRAWS
from bayes_dcdp.ops.splines import MAX_WEAK, table_row
from bayes_dcdp.priors.along_ridge import RidgePrior
from bayes_dcdp.priors.margin import Margin
from bayes_dcdp.runtime.parallel import single_blas_thread, threads_if

REACH, _DEEPEST = 2.0, 60.0


def along_ridge(
    build: Callable[[], Posterior], record: dict[str, Any], margins: list[Margin], about: dict
) -> RidgePrior | None:
    """None unless the fit's model and priors are to hand and `margins` hold its weak directions."""
    try:
        posterior = build()
    except InputError:
        return None
    space, count = posterior.space, min(len(posterior.space.weak), MAX_WEAK)
    names, in_steps = [m.name for m in margins], isinstance(posterior.problem, EstimatedInSteps)
    # The sampled density's own ridge is narrower than draws that allow for weights or clusters.
    if (
        in_steps
        or posterior.problem.is_survey
        or not set(names) <= set(space.names) - set(space.centring)
        or names[:count] != record["weak"][:count]
    ):
        return None
    at = [space.names.index(name) for name in names]
    shear = (np.linalg.inv(posterior.axes) - np.eye(space.size))[at[:count]]
    # An ordered vector's coordinates are differences, and those of some shares are ratios.
    if np.delete(shear, at, axis=1).any() or any(
        space.tied[i] and not m.share_of for i, m in zip(at, margins)
    ):
        return None
    with single_blas_thread(), threads_if(posterior.likelihood.is_heavy()):
        modes, scale = find_modes(
            posterior, posterior.priors.draw(PRIOR_DRAWS, np.random.default_rng(0)), None
        )
        ridge = Ridge(posterior, modes, scale, record["neutral"], REACH)
        nodes = neutral_nodes(ridge, record["neutral"])[0]
    kept = np.searchsorted(ridge.others, at[count:])
    rows = [
        table_row(
            n.point.x[kept], np.linalg.inv(np.linalg.inv(n.point.precision)[np.ix_(kept, kept)])
        )
        for n in nodes
    ]
    heights = np.reshape([node.point.value + node.volume for node in nodes], ridge.shape)
    heights = np.maximum(heights - heights.max(), -_DEEPEST).round(4)
    return RidgePrior(
        margins=tuple(margins),
        knots=tuple(ridge.knots),
        shear=shear[:, at],
        heights=heights,
        nodes=np.round(rows, 8),
        **about,
    )
