"""What simulated women tell an interviewer (equations 18 to 23), and summaries of reports."""

import numpy as np

from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels.utility import paid_status, volunteers
from bayes_dcdp.solvers.kernel import (
    Floats1,
    Floats2,
    Floats3,
    Floats4,
    Ints1,
    Ints2,
    Kernel,
    helper,
)
from bayes_dcdp.solvers.lanes import WIDTH

CORE, SUMMARIES = 16, 57
ITEMS = ("employment", "wage", "husband_wage", "married", "birth")
_ITEM_COLUMNS = (at.R_EMPLOYMENT, at.R_WAGE, at.R_HUSBAND, at.R_MARRIED, at.R_BIRTH)


@helper
def _interview(
    r: Floats1, chance: Floats1, year: Floats2, lane: int, minutes: float, wave: int, out: Floats1
) -> None:
    """It takes the same random numbers whatever happens, so that runs can share them."""
    k, wed = int(year[at.EMPLOYMENT, lane]), int(year[at.MARRIED, lane])
    status = paid_status(k)
    index = r[at.SILENCE] + r[at.SILENCE + 1] * volunteers(k)
    index += r[at.SILENCE + 1 + status] if status else 0.0
    index += r[at.SILENCE + 4] * wed + r[at.SILENCE + 5] * year[at.YOUNG, lane]
    index += r[at.SILENCE + 6] * year[at.OLD, lane] + r[at.SILENCE_MINUTES] * minutes
    responds, left, said = np.random.random() * (1 + np.exp(index)) < 1, np.random.random(), 0
    while said < 5 and left >= chance[at.SAYS_WORK + 6 * k + said]:
        left, said = left - chance[at.SAYS_WORK + 6 * k + said], said + 1
    out[at.R_RESPONDED + wave], out[at.R_MINUTES + wave] = responds, minutes
    out[at.R_EMPLOYMENT + wave] = said if responds else np.nan
    for who in range(2):
        sd = chance[at.HUSBAND_ERROR + wed if who else at.WAGE_ERROR + status]
        error = np.random.randn()
        asked = responds and (out[at.R_MARRIED + 2 * wave] == 1 if who else said > 1)
        wage = year[at.WAGE + who, lane] + sd * error
        out[at.R_WAGE + 3 * who + wave] = wage if asked else np.nan
        out[at.R_WAGE_PULL + 3 * who + wave] = error / sd if asked else 0.0


@helper
def _blank(rates: Floats2, out: Floats1) -> None:
    for item, column in enumerate(_ITEM_COLUMNS):
        for t in range(at.WINDOW if item > 2 else 3):
            responded = out[at.R_RESPONDED + ((t + 1) // 2 if item > 2 else t)]
            if np.random.random() < rates[item, int(responded)]:
                out[column + t] = np.nan


@Kernel
def report(
    reporting: Floats1,
    path: Floats4,
    entries: Ints2,
    minutes: Floats1,
    blanks: Floats2,
    seed: Ints1,
) -> tuple[Floats3]:
    """Windows [rows of entries, histories, columns], each starting at its entry.

    The last interview follows one whose length is drawn from `minutes`, if she gave it. `blanks`
    [items, responded] are rates at which answers go missing at random.
    """
    np.random.seed(seed[0])
    chance, sparse = np.exp(reporting), blanks.any()
    windows = np.zeros((*entries.shape, at.COLUMNS))
    for history in range(entries.shape[1]):
        tile, lane = history // WIDTH, history % WIDTH
        for row in range(len(entries)):
            entry, out = entries[row, history], windows[row, history]
            out[at.R_ENTRY] = entry
            for t in range(at.WINDOW):
                wed = int(path[tile, entry + t, at.MARRIED, lane])
                birth = int(path[tile, entry + t, at.CONCEIVES, lane])
                out[at.R_MARRIED + t] = np.random.random() < chance[at.SAYS_MARRIED + 2 * wed + 1]
                out[at.R_BIRTH + t] = np.random.random() < chance[at.SAYS_BIRTH + 2 * birth + 1]
                if at.FIRST_AGE + entry + t > at.LAST_CONCEPTION:
                    out[at.R_BIRTH + t] = np.nan
            length = minutes[int(np.random.random() * len(minutes))]
            for wave in range(3):
                before = length * out[at.R_RESPONDED + 1] if wave == 2 else 0.0
                _interview(reporting, chance, path[tile, entry + 2 * wave], lane, before, wave, out)
            if sparse:
                _blank(blanks, out)
    return (windows,)


@helper
def _summarise(woman: Floats1, out: Floats1) -> None:
    education, a = woman[at.R_EDUCATION], (at.FIRST_AGE + woman[at.R_ENTRY] - 38) / 8
    wage, weight, his, husbands = 0.0, 0.0, 0.0, 0
    for wave in range(3):
        if woman[at.R_EMPLOYMENT + wave] >= 0:
            k = int(woman[at.R_EMPLOYMENT + wave])
            out[k] += 1
            full = paid_status(k) == 2
            r = woman[at.R_WAGE + wave] - 8.9 - 0.5 * full - 0.5 * education - 0.2 * a
            if k > 1 and abs(r) <= 4:
                out[4 + k] += r
                out[CORE + full] += r * r
                wage, weight = wage + (1 + 3 * full) * r, weight + 1 + 3 * full
        h = woman[at.R_HUSBAND + wave] - 9.9 - 0.5 * education
        if abs(h) <= 4:
            his, husbands = his + h, husbands + 1
            out[CORE + 2] += h * h
    wed, answers, births, first, last = 0.0, 0, 0.0, 0.0, 0.0
    for t in range(at.WINDOW):
        births += woman[at.R_BIRTH + t] == 1
        now = woman[at.R_MARRIED + t]
        if now >= 0:
            first = first if answers else now
            out[CORE + 3] += answers > 0 and now != last
            wed, answers, last = wed + now, answers + 1, now
    w, his, wed = wage / (weight + 1), his / (husbands + 1), wed / max(answers, 1)
    u1, u2 = np.exp(-((w + 1) ** 2) / 0.32), np.exp(-((w + 0.2) ** 2) / 0.32)
    u3, u4 = np.exp(-((w - 0.45) ** 2) / 0.32), np.exp(-((w - 1.05) ** 2) / 0.32)
    scale = (weight > 0) / (u1 + u2 + u3 + u4)
    u1, u2, u3, u4 = u1 * scale, u2 * scale, u3 * scale, u4 * scale
    vol, unpaid = out[1] + out[4] + out[5], out[0] + out[1]
    part, whole = out[2] + out[4], out[3] + out[5]
    traits = (wed, births, his, u1, u3, u4, w * his)
    for i in range(6):
        out[10 + i] = traits[i]
    extra = (
        last - first, u2, his * his, births * wed, births * his, births * w, wed * w, his * w, vol * vol,
        whole * whole, part * part, unpaid * unpaid, vol * whole, vol * part, unpaid * wed, unpaid * his,
    )  # fmt: skip
    for i in range(16):
        out[CORE + 4 + i] = extra[i]
    for j, count in enumerate((vol, part, whole)):
        for i in range(7):
            out[CORE + 20 + 7 * j + i] = count * traits[i]


@Kernel
def summarise(women: Floats2) -> tuple[Floats2]:
    """[women, 57]; the model card defines them."""
    found = np.zeros((len(women), SUMMARIES))
    for i in range(len(women)):
        _summarise(women[i], found[i])
    return (found,)


@Kernel
def report_scores(scores: Floats4, windows: Floats3) -> tuple[Floats3]:
    """The gradient of each window's log density, choices and wage errors together."""
    found = np.empty((*windows.shape[:2], at.COEFFICIENTS))
    for history in range(windows.shape[1]):
        tile, lane = history // WIDTH, history % WIDTH
        for row in range(len(windows)):
            entry = int(windows[row, history, at.R_ENTRY])
            for i in range(at.COEFFICIENTS):
                total = scores[tile, entry + at.WINDOW - 1, at.SO_FAR + i, lane]
                pulls = at.R_WAGE_PULL + 3 * (i >= at.WAGE_TERMS)
                for wave in range(3):
                    total += scores[tile, entry + 2 * wave, at.OWN + i, lane]
                    if i < at.EARNINGS_TERMS:
                        pull = windows[row, history, pulls + wave]
                        total += pull * scores[tile, entry + 2 * wave, at.EARNINGS + i, lane]
                found[row, history, i] = total
    return (found,)
