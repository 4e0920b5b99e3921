"""What needs the derivative of one whole pass of `induction`: fixed points, and policies' values.

Each slot is a function of a few others, so the Jacobian A of all slots in all slots is sparse. An
Emax contributes its choice probabilities times the rate, and a link its weight times its factor.

With no horizon there is one period, whose terminal values must equal its own values. `feedback`
[tiles, given slots] holds, for each of those, the slot that it must equal, and otherwise zero.
Newton's method steps by (I − A)⁻¹ times the difference. By the implicit function theorem, the
adjoint is that of one pass, once the cotangent has been multiplied by (I − A)⁻ᵀ.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from bayes_dcdp.solvers.lanes import WIDTH
from bayes_dcdp.solvers.normal_shocks.induction import (
    END_LINK,
    END_SLOT,
    END_VECTOR,
    FIRST_LINK,
    FIRST_SLOT,
    FIRST_VECTOR,
    pull_back_normal,
    solve_normal,
)

_NEWTON_STEPS, _TOLERANCE = 50, 1e-9
# With present bias there may be several fixed points. Plain passes first steer Newton's method
# towards the one that is the limit of long finite horizons.
_BIASED_PASSES = 60
_MOST_PERIODS = 1e7  # Values beyond this many periods' worth are taken to be infinite.


class Arguments(NamedTuple):
    """Those of `solve_normal`."""

    given: np.ndarray
    utility: np.ndarray
    scale: np.ndarray
    curves: np.ndarray
    rates: np.ndarray
    shocks: np.ndarray
    widths: np.ndarray
    mix: np.ndarray
    closed: np.ndarray
    steps: np.ndarray
    entry: np.ndarray
    following: np.ndarray
    links: np.ndarray
    weights: np.ndarray
    asked: np.ndarray


def _matrix(
    shape: tuple[int, ...], tile: np.ndarray, row: np.ndarray, column: np.ndarray, data: np.ndarray
) -> sparse.csr_array:
    """Over the flattened V of this shape, from pairs of slots and `data` [pairs, pack]."""
    _, slots, pack = shape
    rows, columns = ((tile * slots + at)[:, None] * pack + np.arange(pack) for at in (row, column))
    size = int(np.prod(shape))
    return sparse.csr_array((data.ravel(), (rows.ravel(), columns.ravel())), shape=(size, size))


def _members(steps: np.ndarray, first: int, end: int) -> tuple[np.ndarray, ...]:
    """The tile, step and number of everything that lies in the ranges of these two columns."""
    lengths = (steps[..., end] - steps[..., first]).ravel()
    owner = np.repeat(np.arange(len(lengths)), lengths)
    tile, step = np.divmod(owner, steps.shape[1])
    within = np.arange(len(owner)) - (np.cumsum(lengths) - lengths)[owner]
    return tile, step, steps[tile, step, first] + within


def _linear_part(given: Arguments, feedback: np.ndarray, values: np.ndarray) -> sparse.csr_array:
    """The entries of A that come from links and from feedback."""
    tile, _, link = _members(given.steps, FIRST_LINK, END_LINK)
    target, source, factor = given.links[link].T
    weights = given.weights[link, None] * values[tile, factor]
    fed_tile, fed = np.nonzero(feedback)
    ones = np.ones((len(fed), values.shape[2]))
    closing = _matrix(values.shape, fed_tile, fed, feedback[fed_tile, fed], ones)
    return _matrix(values.shape, tile, target, source, weights) + closing


def _emax_part(given: Arguments, values: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
    """Each Emax if the slots that follow hold `values`, and the entries of A that it gives.

    Every state and choice gets a given slot of its own, so one adjoint yields all the derivatives.
    """
    following = given.following
    count = following.size + -following.size % WIDTH
    steps = given.steps.copy()
    steps[..., [FIRST_SLOT, END_SLOT]] += count
    steps[..., END_LINK] = steps[..., FIRST_LINK]
    tiles, slots, pack = values.shape
    positions = np.arange(tiles * (count + slots) * pack).reshape(tiles, -1, pack)
    own_slot = np.arange(following.size).reshape(following.shape)
    apart = given._replace(
        given=values[:, following.ravel()],
        steps=steps,
        following=own_slot,
        asked=positions[:, count:].ravel(),
    )
    emax, every = solve_normal(*apart)
    derivatives = pull_back_normal(*apart, emax, every, np.ones(len(emax)))[0]

    tile, step, vector = _members(given.steps, FIRST_VECTOR, END_VECTOR)
    place = vector - given.steps[tile, step, FIRST_VECTOR]
    first = given.steps[tile, step, FIRST_SLOT] + place * following.shape[2]
    row = first[:, None, None] + np.arange(following.shape[2])
    tile, row, column = np.broadcast_arrays(tile[:, None, None], row, following[vector])
    data = derivatives[tile.ravel(), own_slot[vector].ravel()]
    return emax, _matrix(values.shape, tile.ravel(), row.ravel(), column.ravel(), data)


def _solve(jacobian: sparse.csr_array, right: np.ndarray) -> np.ndarray:
    """(I − A)⁻¹ right, or NaN."""
    system = sparse.eye_array(right.size) - jacobian
    try:
        return splu(system.tocsc()).solve(right.ravel()).reshape(right.shape)
    except RuntimeError:  # It is singular.
        return np.full(right.shape, np.nan)


def _jacobian(given: Arguments, feedback: np.ndarray, values: np.ndarray) -> sparse.csr_array:
    return _emax_part(given, values)[1] + _linear_part(given, feedback, values)


def solve(given: Arguments, feedback: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `solve_normal`, at the fixed point. All is NaN if there is none to be found."""
    given = given._replace(given=given.given.copy())
    answers, values = solve_normal(*given)
    tile, slot = np.nonzero(feedback)
    if not len(slot):
        return answers, values
    ceiling = _MOST_PERIODS * np.abs(values[tile, feedback[tile, slot]]).max()
    passes = _BIASED_PASSES if len(given.mix) > 1 else 0
    for iteration in range(passes + _NEWTON_STEPS):
        image = values[tile, feedback[tile, slot]]
        size = np.abs(image).max()
        if not size <= ceiling:
            break
        step = np.zeros(values.shape)
        step[tile, slot] = image - values[tile, slot]
        is_last = np.abs(step).max() <= _TOLERANCE * size
        if iteration >= passes or is_last:
            step = _solve(_jacobian(given, feedback, values), step)
        given.given[tile, slot] += step[tile, slot]
        answers, values = solve_normal(*given)
        if is_last and np.abs(step).max() <= np.sqrt(_TOLERANCE) * size:
            return answers, values
    return np.full(answers.shape, np.nan), np.full(values.shape, np.nan)


def pull_back(
    given: Arguments, feedback: np.ndarray, values: np.ndarray, cotangent: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The adjoint of `solve`. The cotangents of the slots that are fed back mean nothing."""
    bars = np.bincount(given.asked, cotangent, values.size).reshape(values.shape)
    if np.isfinite(values).all():
        tile, slot = np.nonzero(feedback)
        total = _solve(_jacobian(given, feedback, values).T, bars)
        bars[tile, feedback[tile, slot]] += total[tile, slot]
    everything = given._replace(asked=np.arange(values.size))
    return pull_back_normal(*everything, values.ravel(), values, bars.ravel())


def evaluate_policy(
    given: Arguments,
    feedback: np.ndarray,
    values: np.ndarray,
    acting_rate: np.ndarray,
    discount: np.ndarray,
) -> np.ndarray:
    """What she really gets, W, if she acts on the `values` V that she expects.

        W(s) = Emax_j(u_j + acting_rate · V_j) + Σ_j P_j · (discount · W_j − acting_rate · V_j)

    Here P_j is the probability of choice j, and V_j and W_j follow it. Rates are [tiles, 1, pack].
    """
    acted_on = acting_rate * values
    plain = given._replace(rates=np.ones((len(values), 1, WIDTH)), mix=np.ones(1))
    emax, probabilities = _emax_part(plain, acted_on)
    payoffs = (emax - probabilities @ acted_on.ravel()).reshape(values.shape)
    payoffs[:, : given.given.shape[1]] = given.given
    discounts = sparse.diags_array(np.broadcast_to(discount, values.shape).ravel())
    jacobian = discounts @ probabilities + _linear_part(given, feedback, values)
    if feedback.any():
        return _solve(jacobian, payoffs)
    system = (sparse.eye_array(values.size) - jacobian).tocsr()
    return spsolve_triangular(system, payoffs.ravel()).reshape(values.shape)
