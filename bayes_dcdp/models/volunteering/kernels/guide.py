"""A rough forecast of a woman's answers from a life as it enters her first year.

It steers which lives she is given and which choices they make. Importance weights undo the
steering, so its constants affect the noise of equation 24 and not its mean.
"""

from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels import life as lives
from bayes_dcdp.models.volunteering.kernels import reports, utility
from bayes_dcdp.models.volunteering.kernels.vectors import Rows, Vector, minimum, splat, where
from bayes_dcdp.solvers.kernel import Floats2, inlined, loop

# The outlook's rows: at 2 t + m the probability of the answers after year t; and then scratch.
OUTLOOK = 2 * at.WINDOW + 12
_ACCEPTS, _SEPARATES, _CONCEIVES = 0.8, 0.008, 0.06
# How far each year moves her probabilities of work and of conceiving towards even ones.
_WORK_DRIFT, _BIRTH_DRIFT = 0.03, 0.1
_WAGE_SPREAD = 0.07  # What her shocks add to the s.d. of a reported log wage.


@loop
def remember_chances(joint: Rows, life: Rows) -> None:
    """Keep in a life what the forecast needs of this year's choice probabilities."""
    for m in range(2):
        total, births = splat(life, 1e-30), splat(life, 0.0)
        for k in range(6):
            life[at.P_WORK + k + 6 * m] = joint[k + 6 * m] + joint[k + 6 * m + 12] + 1e-31
            total += life[at.P_WORK + k + 6 * m]
            births += joint[k + 6 * m + 12]
        for k in range(6):
            life[at.P_WORK + k + 6 * m] /= total
        life[at.P_BIRTH + m] = births / total
    life[at.P_MARRIED] = minimum(total, 1.0)


@inlined
def average_chances(life: Rows, later: Rows, size: int) -> None:
    """Over the five years that this life goes on to live, which are `size` rows apart in `later`."""
    for row in range(at.P_BIRTH, at.LOG_WEIGHT):
        life[row] = 0.0
        for t in range(at.WINDOW):
            life[row] += later[t * size + row] * (1 / at.WINDOW)


@loop
def forecast(c: Rows, life: Rows, age: int, answers: Floats2, outlook: Rows) -> Vector:
    """The probability of all her answers [years, ANSWERS]. It fills `outlook`."""
    x, was_married, matches = (
        lives.state_of(life, age),
        life[at.WAS_MARRIED],
        outlook + 2 * at.WINDOW,
    )
    part_mean, full_mean = utility.log_offers(c, x)
    married = 0.001 + 0.998 * life[at.P_MARRIED]
    marries = _ACCEPTS * c[at.SUITOR]
    separates = _SEPARATES + 0.5 * was_married * (1.0 - married)
    he = lives.husband_of(life)
    his_sd = c[at.HUSBAND_ERROR + 1] + where(
        was_married, 0.2 * c[at.H_INNOVATION], 0.5 * c[at.H_EFFECT]
    )
    single, wife = splat(c, 1.0), splat(c, 1.0)
    for t in range(at.WINDOW - 1, -1, -1):
        outlook[2 * t], outlook[2 * t + 1] = single + 1e-30, wife + 1e-30
        later = lives.Husband(he.years + t, he.level, he.drift * 0.5**t, he.drift_slope)
        suitor = lives.mean_suitor(c + at.H_CONSTANT, age + t)
        his = where(was_married, lives.log_husband(c, age + t, later), suitor)
        reports.match(
            c, answers[t], x, reports.density(answers[t, at.HUSBAND], his, his_sd), matches
        )
        wage = answers[t, at.WAGE]
        part = reports.density(wage, part_mean, c[at.WAGE_ERROR + 1] + _WAGE_SPREAD)
        full = reports.density(wage, full_mean, c[at.WAGE_ERROR + 2] + _WAGE_SPREAD)
        fits = splat(c, 1.0), part, full
        for m in range(2):
            work = splat(c, 0.0)
            for k in range(6):
                chance = life[at.P_WORK + k + 6 * m]
                chance += _WORK_DRIFT * (t + 0.3) * (1 / 6 - chance)
                work += chance * matches[k + 6 * m] * fits[at.STATUS[k]]
            birth = life[at.P_BIRTH + m]
            birth += _BIRTH_DRIFT * (t + 0.3) * (_CONCEIVES - birth)
            said = birth * reports.says(c, at.SAYS_BIRTH, 2, 1, answers[t, at.BIRTH])
            said += (1.0 - birth) * reports.says(c, at.SAYS_BIRTH, 2, 0, answers[t, at.BIRTH])
            if m:
                wife *= work * said
            else:
                single *= work * said
        if t:
            single, wife = single + marries * (wife - single), wife + separates * (single - wife)
    return (1.0 - married) * single + married * wife + 1e-36
