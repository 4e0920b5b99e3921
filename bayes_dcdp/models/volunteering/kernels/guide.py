"""A rough forecast of a woman's reports from a life as it enters her first year.

It steers which lives she is given and which choices they make. Importance weights undo the
steering, so its constants affect the noise of equation 24 and not its mean.
"""

import numpy as np

from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels import powers, utility
from bayes_dcdp.models.volunteering.kernels.early_years import read_entrant
from bayes_dcdp.models.volunteering.kernels.matches import answer, density, match
from bayes_dcdp.models.volunteering.kernels.utility import State
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats3, Floats4, Ints1, Kernel, loop
from bayes_dcdp.solvers.lanes import WIDTH, Lanes, load, rows, store

# Rows: the chance of the later reports by year and marriage, and then scratch.
OUTLOOK = 2 * at.WINDOW + 24
_MARRIES, _SEPARATES, _CONCEIVES = 0.06, 0.03, 0.06
_DRIFT = 0.05  # How far a year moves her choice probabilities towards even ones.
_WAGE_VARIANCE = 0.06
_UNSTEERED = 0.03  # The share of her lives that are picked with equal chances.


@loop
def _year_given_marriage(
    entrant: Floats2, t: int, m: int, matches: Floats1, part: Lanes, full: Lanes
) -> Lanes:
    """The chance of year t's reports, were her choices to go on as they begin."""
    mass, begun, even = lanes.splat(1e-290), lanes.splat(0.0), lanes.splat(0.0)
    for j in range(12 * m, 12 * m + 12):
        status, chance = utility.paid_status(j % 6), load(entrant, at.E_CHANCES + j)
        fit = load(matches, j)
        if status:
            fit *= part if status == 1 else full
        mass, begun = mass + chance, begun + chance * fit
        even += fit * ((_CONCEIVES if j % 12 >= 6 else 1 - _CONCEIVES) / 6)
    drift = _DRIFT * (t + 0.2)
    return (1 - drift) * begun / mass + drift * even


@loop
def forecast(
    c: Floats1, r: Floats1, chance: Floats1, woman: Floats1, x: State, entrant: Floats2,
    outlook: Floats1,
) -> Lanes:  # fmt: skip
    """The chance of all her reports. Row 2t + m of `outlook` gets that of those after year t."""
    matches, means = outlook[2 * at.WINDOW * WIDTH :], utility.log_offers(c, x)
    married = lanes.splat(0.001)
    for j in range(12, 24):
        married += 0.998 * load(entrant, at.E_CHANCES + j)
    effect = load(entrant, at.E_EFFECT) * lanes.minimum(married / c[at.SUITOR], 1.0)
    sds = chance[at.WAGE_ERROR + 1], chance[at.WAGE_ERROR + 2]
    single, wife = lanes.splat(1.0), lanes.splat(1.0)
    for t in range(at.WINDOW - 1, -1, -1):
        store(outlook, 2 * t, single)
        store(outlook, 2 * t + 1, wife)
        drift = load(entrant, at.E_DRIFT) * c[at.H_PERSISTENCE] ** t
        match(r, chance, woman, t, x, utility.log_husband(c, x.age + t, effect, drift), matches)
        wage = answer(woman, at.R_WAGE, t)
        part = density(wage, means[0], np.sqrt(sds[0] ** 2 + _WAGE_VARIANCE))
        full = density(wage, means[1], np.sqrt(sds[1] ** 2 + _WAGE_VARIANCE))
        single *= _year_given_marriage(entrant, t, 0, matches, part, full)
        wife *= _year_given_marriage(entrant, t, 1, matches, part, full)
        if t:
            single, wife = single + _MARRIES * (wife - single), wife + _SEPARATES * (single - wife)
    return (1.0 - married) * single + married * wife + 1e-250


@Kernel
def pick_entrants(
    coefficients: Floats2, reporting: Floats1, lives: Floats4, women: Floats2, shares: Floats2,
    first: Ints1, uniforms: Floats1,
) -> tuple[Floats3]:  # fmt: skip
    """[tiles, 2, 8]: which life each particle continues, and the log of how often it is picked.

    Woman i has the tiles from `first[i]` to `first[i + 1]`, and `shares` are her types'.
    """
    picked, chance = np.zeros((first[-1], 2, WIDTH)), np.exp(reporting)
    tabulated = powers.tabulate(coefficients, 0.0)
    outlook, promise, zero = rows(OUTLOOK), rows(len(lives)), lanes.splat(0.0)
    for i in range(len(women)):
        entry, total = int(women[i, at.R_ENTRY]), 0.0
        for tile in range(len(lives)):
            kind, entrant = tile * at.TYPES // len(lives), lives[tile, entry]
            c = tabulated[kind]
            x = read_entrant(c, entrant, float(at.FIRST_AGE + entry), zero, zero)[0]
            found = shares[kind, i] * forecast(c, reporting, chance, women[i], x, entrant, outlook)
            store(promise, tile, found)
            total += lanes.total(found)
        particle, end = first[i] * WIDTH, first[i + 1] * WIDTH
        count, reached = end - particle, particle - uniforms[i]
        for life in range(len(promise)):
            rate = count * ((1 - _UNSTEERED) * promise[life] / total + _UNSTEERED / len(promise))
            reached += rate
            while particle < end and (particle < reached or life == len(promise) - 1):
                picked[particle // WIDTH, 0, particle % WIDTH] = life
                picked[particle // WIDTH, 1, particle % WIDTH] = np.log(rate)
                particle += 1
    return (picked,)
