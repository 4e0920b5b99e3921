"""The form that both likelihoods take near an anchor.

A vector of statistics is normal, with a mean that is linear in the behavioural and reporting
parameters and exact in the type shares. Its covariance includes the simulation's own noise.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.core.whitening import whitener
from bayes_dcdp.models.volunteering.coefficients import Line, log_type_shares
from bayes_dcdp.models.volunteering.likelihoods.linearised import Linearised
from bayes_dcdp.models.volunteering.parameters import EFFORTS, ELEMENTS, MIXING, TASTES
from bayes_dcdp.models.volunteering.women import Sample

_TYPICAL_CONSUMPTION = 30_000


def type_shares(values: Mapping[str, Any], sample: Sample, xp: Any = np) -> Any:
    """[types, groups]."""
    return xp.exp(log_type_shares(values, sample.education, sample.entry, xp))


def projection(
    line: Line, x: np.ndarray, gap: np.ndarray, slopes: np.ndarray, by_type: np.ndarray | None,
    noise: np.ndarray,
) -> Linearised:  # fmt: skip
    """`gap` is the statistics less their mean at x. `slopes` is that mean's Jacobian and, as for any
    score, their covariance. `by_type` [types, groups, statistics] is its slopes in the shares;
    without them it is linear in the types' logits too."""
    whiten, moves = whitener(slopes + noise), slopes
    if by_type is not None:
        direct = slopes * ~np.isin(line.names, MIXING)
        moves = np.column_stack([direct, by_type.reshape(-1, len(gap)).T])
    return Linearised(
        free=line.at,
        base=line.base,
        anchor=x,
        gap=whiten @ gap,
        jacobian=whiten @ moves,
        noise=whiten @ noise @ whiten.T,
        whiten=whiten,
        level=np.zeros(1),
    )


def line_of(local: Linearised) -> Line:
    return Line([ELEMENTS[i] for i in local.free], local.base)


def _units(local: Linearised, move: Any, xp: Any) -> tuple[np.ndarray, Any, Any]:
    """Each coordinate's origin, its unit after a move, and that unit's change to first order.

    The exponent scales all utility from consumption, so the posterior follows a curve on which
    the tastes and the costs of effort keep pace with it. In these units that curve is straight.
    """
    names = line_of(local).names
    if not local.straightened.size or "crra_exponent" not in names:
        return np.zeros(len(names)), 1.0, 0.0
    place, efforts = names.index("crra_exponent"), 1.0 * np.isin(names, EFFORTS)
    by_taste = np.isin(names, TASTES) * np.log(_TYPICAL_CONSUMPTION) * move[place]
    by_effort = efforts / local.anchor[place] * move[place]
    return efforts, xp.exp(by_taste) + by_effort, by_taste + by_effort


def move_to(local: Linearised, x: Any, xp: Any = np) -> Any:
    """From the anchor, in the coordinates in which the statistics are linear."""
    origin, unit, change = _units(local, x - local.anchor, xp)
    return (x - origin) / unit - (local.anchor - origin) * (1 - change)


def moved(local: Linearised, move: np.ndarray) -> np.ndarray:
    """The inverse of `move_to`."""
    origin, unit, change = _units(local, move, np)
    return origin + unit * (move + (local.anchor - origin) * (1 - change))


def moves(local: Linearised, sample: Sample, params: Mapping[str, Any], xp: Any = np) -> Any:
    """Those of the coordinates and, if there are slopes for them, of the types' shares."""
    line = line_of(local)
    move = move_to(local, line.of(params, xp), xp)
    if local.jacobian.shape[1] == len(line.names):
        return move
    shares = type_shares(params, sample, xp) - type_shares(line.values(local.anchor), sample)
    return xp.concatenate([move, shares.ravel()])


def jacobian(local: Linearised, sample: Sample, x: np.ndarray) -> np.ndarray:
    """Of the whitened statistics' mean."""
    line, slopes = line_of(local), local.jacobian
    return line.jacobian(lambda values: slopes @ moves(local, sample, values), x)


def loglik(local: Linearised, sample: Sample, params: Mapping[str, Any]) -> Any:
    """A term for each woman if her scores are known, and otherwise one for the sample."""
    found = moves(local, sample, params, pt)
    residuals = local.gap - local.jacobian @ found
    total = local.level - 0.5 * (residuals**2).sum()
    if not local.scores.size:
        return total
    rise = local.scores @ found[: len(local.anchor)]
    own = local.logliks + rise - 0.5 * rise**2
    # What the total allows for noise is no one woman's, so all share it.
    return own + (total - own.sum()) / len(sample.rows)
