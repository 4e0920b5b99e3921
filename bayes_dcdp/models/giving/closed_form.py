"""Kernels for the donor's problem without discounting, where the logit denominators telescope.

A sequence of gifts then has probability exp(its total utility) / Z. These kernels build Z.
"""

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats3, Ints1, Kernel
from bayes_dcdp.solvers.lanes import WIDTH, add_to, load, store

# A charity this far below the best counts as this far, so that no layer's mass underflows to zero.
LEAST_LOG_SHARE = -600.0


@Kernel
def sum_tiers(
    utility: Floats2, carry: Floats1, amount: Floats1, later: Floats1
) -> tuple[Floats2, Floats3]:
    """log S[r] = log Σ_j exp(utility[j] + carry · later[r] · amount[j]), as [rows, r].

    `later` counts the gifts that follow this one. `utility` is [rows, tiers] with tiers a multiple
    of eight. Also returned: each tier's share of S[r], as [rows, r, tiers].
    """
    (count, tiers), places = utility.shape, len(later)
    vectors = tiers // WIDTH
    out, shares = np.empty((count, places)), np.empty((count, places, tiers))
    for g in range(count):
        for r in range(places):
            top, mass, row = -np.inf, lanes.splat(0.0), (g * places + r) * vectors
            for j in range(tiers):
                shares[g, r, j] = utility[g, j] + carry[g] * later[r] * amount[j]
                top = max(top, shares[g, r, j])
            for i in range(row, row + vectors):
                store(shares, i, lanes.exp(load(shares, i) - top))
                mass += load(shares, i)
            for i in range(row, row + vectors):
                store(shares, i, load(shares, i) * (1 / lanes.total(mass)))
            out[g, r] = top + np.log(lanes.total(mass))
    return out, shares


@Kernel
def pull_back_tiers(
    utility: Floats2,
    carry: Floats1,
    amount: Floats1,
    later: Floats1,
    out: Floats2,
    shares: Floats3,
    cotangent: Floats2,
) -> tuple[Floats2, Floats1]:
    count, places, tiers = shares.shape
    vectors = tiers // WIDTH
    utility_bar, carry_bar = np.zeros((count, tiers)), np.empty(count)
    for g in range(count):
        through = lanes.splat(0.0)
        for r in range(places):
            for i in range(vectors):
                share = cotangent[g, r] * load(shares, (g * places + r) * vectors + i)
                add_to(utility_bar, g * vectors + i, share)
                through += later[r] * share * load(amount, i)
        carry_bar[g] = lanes.total(through)
    return utility_bar, carry_bar


@Kernel
def sum_counts(log_weight: Floats2, shift: Floats1, group: Ints1) -> tuple[Floats1, Floats2]:
    """log Σ_{m ≥ 1} exp(log_weight[group, m − 1] + m · shift), for each donor.

    Also returned: the probability of m gifts given any, as [donors, m − 1].
    """
    most = log_weight.shape[1]
    out, chance = np.empty(len(shift)), np.empty((len(shift), most))
    for d in range(len(shift)):
        top, mass = -np.inf, 0.0
        for r in range(most):
            chance[d, r] = log_weight[group[d], r] + (r + 1) * shift[d]
            top = max(top, chance[d, r])
        for r in range(most):
            chance[d, r] = np.exp(chance[d, r] - top)
            mass += chance[d, r]
        for r in range(most):
            chance[d, r] *= 1 / mass
        out[d] = top + np.log(mass)
    return out, chance


@Kernel
def pull_back_counts(
    log_weight: Floats2,
    shift: Floats1,
    group: Ints1,
    out: Floats1,
    chance: Floats2,
    cotangent: Floats1,
) -> tuple[Floats2, Floats1]:
    log_weight_bar, shift_bar = np.zeros(log_weight.shape), np.empty(len(shift))
    for d in range(len(shift)):
        expected = 0.0
        for r in range(chance.shape[1]):
            log_weight_bar[group[d], r] += cotangent[d] * chance[d, r]
            expected += (r + 1) * chance[d, r]
        shift_bar[d] = cotangent[d] * expected
    return log_weight_bar, shift_bar


@Kernel
def sum_subsets(
    log_sums: Floats3, first_subset: Ints1, charity: Ints1, target: Ints1
) -> tuple[Floats2, Floats2, Floats3]:
    """log Σ S[c_0, 0] ⋯ S[c_r, r] over all sequences of distinct charities, as [groups, r].

    `log_sums` is log S as [groups, charities, r], and the other arrays are those of `Subsets`.
    W[A ∪ c] gathers W[A] · S[c, |A|], and each size of subset is scaled to sum to one. Also
    returned: W as [groups, subsets], and the scaled S that led to it, as [groups, r, charities].
    """
    groups, charities, most = log_sums.shape
    out, weight = np.empty((groups, most)), np.zeros((groups, first_subset[-1]))
    share = np.empty((groups, most, charities))
    for g in range(groups):
        weight[g, 0], running, arc = 1.0, 0.0, 0
        for r in range(most):
            top, mass = -np.inf, 0.0
            for c in range(charities):
                top = max(top, log_sums[g, c, r])
            for c in range(charities):
                share[g, r, c] = np.exp(max(log_sums[g, c, r] - top, LEAST_LOG_SHARE))
            for subset in range(first_subset[r], first_subset[r + 1]):
                here = weight[g, subset]
                for _ in range(charities - r):
                    weight[g, target[arc]] += here * share[g, r, charity[arc]]
                    arc += 1
            for subset in range(first_subset[r + 1], first_subset[r + 2]):
                mass += weight[g, subset]
            for subset in range(first_subset[r + 1], first_subset[r + 2]):
                weight[g, subset] *= 1 / mass
            for c in range(charities):
                share[g, r, c] /= mass
            running += top + np.log(mass)
            out[g, r] = running
    return out, weight, share


@Kernel
def pull_back_subsets(
    log_sums: Floats3,
    first_subset: Ints1,
    charity: Ints1,
    target: Ints1,
    out: Floats2,
    weight: Floats2,
    share: Floats3,
    cotangent: Floats2,
) -> tuple[Floats3]:
    groups, charities, most = log_sums.shape
    log_sums_bar, weight_bar = np.zeros(log_sums.shape), np.empty(weight.shape[1])
    for g in range(groups):
        arc = len(target)
        for subset in range(first_subset[most], first_subset[most + 1]):
            weight_bar[subset] = 0.0
        for r in range(most - 1, -1, -1):
            for subset in range(first_subset[r + 1], first_subset[r + 2]):
                weight_bar[subset] += cotangent[g, r]
            for subset in range(first_subset[r + 1] - 1, first_subset[r] - 1, -1):
                here, ahead = weight[g, subset], 0.0
                for _ in range(charities - r):
                    arc -= 1
                    through = share[g, r, charity[arc]] * weight_bar[target[arc]]
                    log_sums_bar[g, charity[arc], r] += here * through
                    ahead += through
                weight_bar[subset] = ahead
    return (log_sums_bar,)
