"""The donors and revenue to expect at each tier, exactly, where nobody discounts.

A year's gifts then have probability exp(their total utility) / Z. Given that a donor makes m gifts,
her shift in the utility of any gift drops out, so what she gives depends only on her group. The
gift that r others follow goes to tier j with a probability proportional to

    exp(utility[j] + carry · r · amount[j]).

With repeat gifts these m draws are independent. Without them the charities must differ, and the
probability that charity c has place r is the derivative of log W[m] in log S[c, r], where W[m] is
the weight of m gifts and S[c, r] is the sum of those exponentials over c's tiers.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_dcdp.models.giving import closed_form
from bayes_dcdp.models.giving.simulate import Year


class Totals(NamedTuple):
    """The last axis of each is of charities or of tiers."""

    donors_by_charity: np.ndarray
    dollars_by_charity: np.ndarray
    donors_by_tier: np.ndarray


def expected_giving(year: Year, cell: np.ndarray, people: np.ndarray) -> Totals:
    """Totals for each cell, where each donor is in one `cell` and stands for so many `people`."""
    preferences = year.preferences
    later = np.arange(preferences.model.most_gifts)
    # [groups, places, tiers]
    utility = year.utility[:, None] + year.carry[:, None, None] * np.outer(
        later, preferences.amount
    )
    given_count = _with_repeats if preferences.model.repeat_gifts else _once_each
    log_weights, by_count = given_count(year, utility)

    counts = later + 1
    log_weights = log_weights + np.log(special.comb(year.occasions, counts))
    log_odds = log_weights[preferences.group] + np.outer(year.shift, counts)
    probability = special.softmax(np.pad(log_odds, [(0, 0), (1, 0)]), axis=1)[:, 1:]
    probability = np.tensordot(year.shares, probability.reshape(-1, len(cell), len(counts)), 1)
    mass = np.zeros((cell.max() + 1, *log_weights.shape))  # [cells, groups, counts]
    np.add.at(mass, (cell, preferences.group[: len(cell)]), people[:, None] * probability)
    return Totals(*(np.tensordot(mass, table, 2) for table in by_count))


def _membership(year: Year) -> np.ndarray:
    """[tiers, charities]."""
    charity = year.preferences.charity
    return np.eye(charity.max() + 1)[charity]


def _with_repeats(year: Year, utility: np.ndarray) -> tuple[np.ndarray, Totals]:
    """log W as [groups, counts], and what is given at each of those."""
    by_tier = special.softmax(utility, axis=2)
    dollars = (1000 * year.preferences.amount * by_tier) @ _membership(year)

    def at_least_once(by_place: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return -np.expm1(np.log1p(-np.minimum(by_place, 1)).cumsum(axis=1))

    return special.logsumexp(utility, axis=2).cumsum(axis=1), Totals(
        at_least_once(by_tier @ _membership(year)), dollars.cumsum(axis=1), at_least_once(by_tier)
    )


def _once_each(year: Year, utility: np.ndarray) -> tuple[np.ndarray, Totals]:
    """The same, with at most one gift to a charity."""
    preferences, membership = year.preferences, _membership(year)
    arcs, charity = preferences.subsets, preferences.charity
    # [groups, charities, places]
    log_sums = np.stack([special.logsumexp(utility[..., own > 0], 2) for own in membership.T], 1)
    within_charity = np.exp(utility.transpose(0, 2, 1) - log_sums[:, charity])
    inputs = log_sums, arcs.first_subset, arcs.charity, arcs.target
    outputs = closed_form.sum_subsets(*inputs)
    log_weights = outputs[0]
    by_tier = np.empty_like(utility)
    for count, only in enumerate(np.eye(log_weights.shape[1])):
        cotangent = np.broadcast_to(only, log_weights.shape)
        (has_place,) = closed_form.pull_back_subsets(*inputs, *outputs, cotangent)
        by_tier[:, count] = (has_place[:, charity] * within_charity).sum(axis=2)
    dollars = (1000 * preferences.amount * by_tier) @ membership
    return log_weights, Totals(by_tier @ membership, dollars, by_tier)
