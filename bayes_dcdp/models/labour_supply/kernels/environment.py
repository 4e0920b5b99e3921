"""The life cycle's inputs, its families, and its grids of wages and assets."""

from typing import NamedTuple

import numpy as np

from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats3, Ints1, Kernel, helper

# The vector of inputs. Shifters go with log family size, any child, and children aged 0 to 2,
# 3 to 15 and 16 to 17.
THETA, PHI, GAMMA, LOG_WEIGHT, TASTE_SHIFTERS, UTILITY_SHIFTERS = 0, 1, 2, 3, 4, 9
CHILDCARE, FIXED_COST, HER_LEVEL, HER_SHOCK, HER_INITIAL, HER_AGE, HER_AGE2, DISCOUNT = range(
    14, 22
)
RETURN, DEPRECIATION, INTEREST, HIS_LEVEL, HIS_AGE, HIS_AGE2, HIS_SHOCK, HIS_INITIAL = range(22, 30)
CORRELATION, PENSION, TAX, ASSET_UNIT, LEAST_HOURS, INPUTS = range(30, 36)

FIRST_AGE, WORKING, RETIRED = 22, 40, 10
FIRST_SEEN, MIDDLE, LAST_SEEN = 25 - FIRST_AGE, 40 - FIRST_AGE, 55 - FIRST_AGE
HOURS, WEEKS_A_QUARTER = 100.0, 13
# Footnote 18. The childless come first, and every family is like theirs once its children leave.
FIRST_BIRTH = np.array([-99, 19, 22, 24, 26, 28, 30, 32, 34])
FAMILY_SHARES = np.array([0.16, 0.27, 0.12, 0.11, 0.05, 0.05, 0.05, 0.05, 0.14])
GROWN_UP = np.maximum(FIRST_BIRTH + 20 - FIRST_AGE, 0)


class Grids(NamedTuple):
    """A node is her own wage component × his, with his varying fastest."""

    assets: Floats1
    log_wage: Floats2  # [working years, nodes]
    earnings: Floats2  # [working years, his nodes]
    initial: Floats1  # [nodes]
    moves: Floats1  # The chance of a step each way for her and for him, and of a further step down when idle.


@helper
def family(v: Floats1, kind: int, year: int) -> tuple[float, float, float, bool]:
    """log α, the log weight on utility, the weekly cost of working, and whether a child is under 3."""
    z, youngest = np.zeros(5), 99
    for age in (FIRST_AGE + year - FIRST_BIRTH[kind], FIRST_AGE + year - FIRST_BIRTH[kind] - 2):
        if 0 <= age < 18:
            z[2 + (age > 2) + (age > 15)] += 1
            youngest = age
    z[0], z[1] = np.log(2 + z.sum()), youngest < 18
    care = min(max((10 - youngest) / 7, 0.0), 1.0)
    taste, weight = (
        (z * v[TASTE_SHIFTERS:UTILITY_SHIFTERS]).sum(),
        (z * v[UTILITY_SHIFTERS:CHILDCARE]).sum(),
    )
    return (
        v[LOG_WEIGHT] + taste,
        weight,
        (v[FIXED_COST] + v[CHILDCARE] * care) / WEEKS_A_QUARTER,
        youngest < 3,
    )


@Kernel
def families(v: Floats1) -> tuple[Floats3]:
    """`family` as [years, families, 4]."""
    found = np.empty((WORKING, len(FIRST_BIRTH), 4))
    for year in range(WORKING):
        for kind in range(len(FIRST_BIRTH)):
            out = found[year, kind]
            out[0], out[1], out[2], out[3] = family(v, kind, year)
    return (found,)


@helper
def _nodes(count: int, variance: float) -> Floats1:
    return np.linspace(-1, 1, count) * min(np.sqrt(count - 1), 3.3) * np.sqrt(variance)


@helper
def _normal_on(nodes: Floats1, mean: float, variance: float) -> Floats1:
    """Normal weights, tilted until the grid has that very mean and variance if it can."""
    z, slope, bend, weights = (nodes - mean) / np.sqrt(variance), 0.0, -0.5, np.ones(len(nodes))
    for _ in range(30):
        logs = slope * z + bend * z * z
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()
        m1, m2, m3, m4 = (
            (weights * z).sum(),
            (weights * z**2).sum(),
            (weights * z**3).sum(),
            (weights * z**4).sum(),
        )
        a, b, c = m2 - m1 * m1 + 1e-9, m3 - m1 * m2, m4 - m2 * m2 + 1e-9
        slope += min(max((-m1 * c - (1 - m2) * b) / (a * c - b * b), -0.5), 0.5)
        bend += min(max(((1 - m2) * a + m1 * b) / (a * c - b * b), -0.2), 0.2)
    return weights


@helper
def make_grids(v: Floats1, shape: Ints1) -> Grids:
    """Her shock is a multiple of his plus an independent one, and each walks on a uniform grid."""
    loading, own = (
        v[CORRELATION] * v[HER_SHOCK] / v[HIS_SHOCK],
        v[HER_SHOCK] ** 2 * (1 - v[CORRELATION] ** 2),
    )
    his = _nodes(shape[1], v[HIS_INITIAL] ** 2 + 28 * v[HIS_SHOCK] ** 2)
    hers = _nodes(shape[0], v[HER_INITIAL] ** 2 + (loading * v[HIS_INITIAL]) ** 2 + 28 * own)
    initial, his_weights = (
        np.empty((len(hers), len(his))),
        _normal_on(his, 0.0, v[HIS_INITIAL] ** 2),
    )
    log_wage, earnings = np.empty((WORKING, len(hers), len(his))), np.empty((WORKING, len(his)))
    for j in range(len(his)):
        weights = _normal_on(hers, -loading * his[j], v[HER_INITIAL] ** 2)
        for i in range(len(hers)):
            initial[i, j] = his_weights[j] * weights[i]
        for year in range(WORKING):
            elapsed = year + 0.5  # A year stands for its four quarters.
            square = (FIRST_AGE + elapsed) ** 2 - FIRST_AGE**2
            growth = (v[HIS_AGE] - v[HIS_SHOCK] ** 2 / 2) * elapsed + v[HIS_AGE2] * square
            earnings[year, j] = 40 * np.exp(v[HIS_LEVEL] + growth + his[j])
            growth = (v[HER_AGE] + v[RETURN] - v[HER_SHOCK] ** 2 / 2) * elapsed + v[
                HER_AGE2
            ] * square
            for i in range(len(hers)):
                log_wage[year, i, j] = v[HER_LEVEL] + growth + loading * his[j] + hers[i]
    her_step, his_step = hers[1] - hers[0], his[1] - his[0]
    moves = np.array(
        [
            own / her_step**2 / 2,
            v[HIS_SHOCK] ** 2 / his_step**2 / 2,
            (v[RETURN] + v[DEPRECIATION]) / her_step,
        ]
    )
    debts = round(0.42 * (shape[2] - 1))
    assets = v[ASSET_UNIT] * np.sinh((np.arange(shape[2]) - debts) * 10.2 / (shape[2] - 1))
    return Grids(assets, log_wage.reshape(WORKING, -1), earnings, initial.ravel(), moves)
