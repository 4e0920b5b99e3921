"""Equation 24: how well simulated histories match each woman's reports, and the gradient."""

import numpy as np

from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels import utility
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import (
    Floats1,
    Floats2,
    Floats3,
    Floats4,
    Ints2,
    Kernel,
    inlined,
    loop,
)
from bayes_dcdp.solvers.lanes import WIDTH, Lanes, add_to, load, rows, store

SLOPES = at.COEFFICIENTS + at.REPORTING
# Rows tabulated for a year: the log-probability of each report, each true state's indicator, the
# two errors' precisions and log s.d., the odds of non-response, and its covariates.
_WORK, _MARRIED, _BIRTH, _IS = 0, 6, 8, 10
_PRECISION, _LOG_SD, _ODDS, _WHO, _STATUS, _ROWS = 16, 18, 20, 21, 28, 33
# For each yearly answer: its column, its reporting rates, and the true state's field.
_YEARLY = (at.R_MARRIED, at.SAYS_MARRIED, at.MARRIED), (at.R_BIRTH, at.SAYS_BIRTH, at.CONCEIVES)


@loop
def _tabulate(r: Floats1, year: Floats2, out: Floats1, row: int) -> None:
    k, wed, birth = load(year, at.EMPLOYMENT), load(year, at.MARRIED), load(year, at.CONCEIVES)
    for said in range(6):
        store(out, row + _IS + said, utility.is_code(k, said))
        logp = lanes.splat(0.0)
        for true in range(6):
            logp += utility.is_code(k, true) * r[at.SAYS_WORK + 6 * true + said]
        store(out, row + _WORK + said, logp)
    for said in range(2):
        for slot, table, true in ((_MARRIED, at.SAYS_MARRIED, wed), (_BIRTH, at.SAYS_BIRTH, birth)):
            logp = (1.0 - true) * r[table + said] + true * r[table + 2 + said]
            store(out, row + slot + said, logp)
    vol, part, full = utility.parts_of(k)
    for who in range(2):
        store(out, row + _LOG_SD + who, lanes.splat(0.0))
    for i, flag in enumerate((1.0 - part - full, part, full, 1.0 - wed, wed)):
        store(out, row + _STATUS + i, flag)
        add_to(out, row + _LOG_SD + i // 3, flag * r[at.WAGE_ERROR + i])
    for who in range(2):
        store(out, row + _PRECISION + who, lanes.exp(-2.0 * load(out, row + _LOG_SD + who)))
    index = lanes.splat(0.0)
    who_she_is = lanes.splat(1.0), vol, part, full, wed, load(year, at.YOUNG), load(year, at.OLD)
    for i, value in enumerate(who_she_is):
        store(out, row + _WHO + i, value)
        index += value * r[at.SILENCE + i]
    store(out, row + _ODDS, lanes.exp(index))


@inlined
def _match(woman: Floats1, length: Floats1, path: Floats4, table: Floats1, year: int) -> Lanes:
    """`year` counts over all tiles, and `length` multiplies each interview's odds of silence."""
    logp, above, below = lanes.splat(0.0), lanes.splat(1.0), lanes.splat(1.0)
    for t in range(at.WINDOW):
        for column, slot in ((at.R_MARRIED, _MARRIED), (at.R_BIRTH, _BIRTH)):
            if woman[column + t] >= 0:
                logp += load(table, (year + t) * _ROWS + slot + int(woman[column + t]))
    for wave in range(3):
        row = (year + 2 * wave) * _ROWS
        if woman[at.R_EMPLOYMENT + wave] >= 0:
            logp += load(table, row + _WORK + int(woman[at.R_EMPLOYMENT + wave]))
        for who in range(2):
            said = woman[at.R_WAGE + 3 * who + wave]
            if not np.isnan(said):
                error = said - load(path, (year + 2 * wave) * at.FIELDS + at.WAGE + who)
                precision = load(table, row + _PRECISION + who)
                logp -= 0.5 * error * error * precision + load(table, row + _LOG_SD + who)
        odds = load(table, row + _ODDS) * length[wave]
        below *= 1.0 + odds
        if woman[at.R_RESPONDED + wave] == 0:
            above *= odds
    return lanes.exp(lanes.maximum(logp, -300.0)) * above / below


@inlined
def _credit_reports(
    woman: Floats1, length: Floats1, path: Floats4, scores: Floats4, table: Floats1, year: int, weight: Lanes,
    out: Floats1,
) -> None:  # fmt: skip
    """The gradient of the match, by the reporting process and by the wages' coefficients."""
    base = at.COEFFICIENTS
    for t in range(at.WINDOW):
        for column, slot, field in _YEARLY:
            if woman[column + t] >= 0:
                true = weight * load(path, (year + t) * at.FIELDS + field)
                add_to(out, base + slot + int(woman[column + t]), weight - true)
                add_to(out, base + slot + 2 + int(woman[column + t]), true)
    for wave in range(3):
        row = (year + 2 * wave) * _ROWS
        if woman[at.R_EMPLOYMENT + wave] >= 0:
            for k in range(6):
                slot = base + at.SAYS_WORK + 6 * k + int(woman[at.R_EMPLOYMENT + wave])
                add_to(out, slot, weight * load(table, row + _IS + k))
        for who in range(2):
            said = woman[at.R_WAGE + 3 * who + wave]
            if not np.isnan(said):
                error = said - load(path, (year + 2 * wave) * at.FIELDS + at.WAGE + who)
                pull = weight * error * load(table, row + _PRECISION + who)
                for i in range(3 * who, 3 + 2 * who):
                    status = load(table, row + _STATUS + i)
                    add_to(out, base + at.WAGE_ERROR + i, (pull * error - weight) * status)
                if len(scores):
                    earnings = (year + 2 * wave) * at.SCORES + at.EARNINGS
                    end = at.EARNINGS_TERMS if who else at.WAGE_TERMS
                    for i in range(at.WAGE_TERMS * who, end):
                        add_to(out, i, pull * load(scores, earnings + i))
        odds = load(table, row + _ODDS) * length[wave]
        surprise = weight * (1 - woman[at.R_RESPONDED + wave] - odds / (1.0 + odds))
        for i in range(7):
            add_to(out, base + at.SILENCE + i, surprise * load(table, row + _WHO + i))
        add_to(out, base + at.SILENCE_MINUTES, surprise * woman[at.R_MINUTES + wave])


@inlined
def window_score(scores: Floats3, entry: int, i: int) -> Lanes:
    """Her whole life to the window's end, with her own shocks in the interview years."""
    found = load(scores, (entry + at.WINDOW - 1) * at.SCORES + at.SO_FAR + i)
    for wave in range(3):
        found += load(scores, (entry + 2 * wave) * at.SCORES + at.OWN + i)
    return found


@loop
def _weigh(
    scores: Floats4, anchor: Floats4, entry: int, weights: Floats1, centred: Floats1
) -> None:
    """Importance weights that sum to one, and each history's score less their weighted mean."""
    tiles, top, mass = len(weights) // WIDTH, -np.inf, 0.0
    weights[:] = 0.0
    for tile in range(len(anchor)):
        now = window_score(scores[tile], entry, at.COEFFICIENTS)
        store(weights, tile, now - window_score(anchor[tile], entry, at.COEFFICIENTS))
    for value in weights:
        top = max(top, value)
    for tile in range(tiles):
        store(weights, tile, lanes.exp(load(weights, tile) - top))
        mass += lanes.total(load(weights, tile))
    for tile in range(tiles):
        store(weights, tile, load(weights, tile) / mass)
    for i in range(at.COEFFICIENTS if len(scores) else 0):
        mean = 0.0
        for tile in range(tiles):
            mean += lanes.total(load(weights, tile) * window_score(scores[tile], entry, i))
        for tile in range(tiles):
            store(centred, tile * at.COEFFICIENTS + i, window_score(scores[tile], entry, i) - mean)


@Kernel
def match(
    coefficients: Floats2, reporting: Floats1, path: Floats4, scores: Floats4, anchor: Floats4, women: Floats2,
    spans: Ints2,
) -> tuple[Floats2, Floats2, Floats3]:  # fmt: skip
    """log Σ_r weight · match and the effective matches, as [types, women], and the log's gradient.

    `path` and `scores` are what `live` made of `coefficients`, and `anchor` its scores where the
    histories were drawn; without tiles there, the weights are equal. `women` are sorted so that
    those of one education and entry age run from `spans[education, entry]` to the next. The wage
    densities are of logs and omit 2π.
    """
    each = len(path) // len(coefficients)
    logs, effective = np.zeros((at.TYPES, len(women))), np.zeros((at.TYPES, len(women)))
    slopes, length = np.zeros((at.TYPES, len(women), SLOPES)), np.empty(3)
    table, weights, matches = rows(each * at.AGES * _ROWS), rows(each), rows(each)
    centred, sums = rows(each * at.COEFFICIENTS), rows(SLOPES)
    for cell in range(len(coefficients)):
        kind, own = cell % at.TYPES, slice(cell * each, (cell + 1) * each)
        paths, its_scores = path[own], scores[own]
        for tile in range(each):
            for a in range(at.AGES):
                _tabulate(reporting, paths[tile, a], table, (tile * at.AGES + a) * _ROWS)
        for entry in range(at.ENTRIES):
            begin, end = spans[cell // at.TYPES, entry], spans[cell // at.TYPES, entry + 1]
            if begin < end:
                _weigh(its_scores, anchor[own], entry, weights, centred)
            for i in range(begin, end):
                woman = women[i]
                for wave in range(3):
                    minutes = woman[at.R_MINUTES + wave]
                    length[wave] = np.exp(reporting[at.SILENCE_MINUTES] * minutes)
                mass, squares = _one_woman(
                    woman, length, paths, its_scores, entry, table, weights, centred, matches, sums
                )
                logs[kind, i], effective[kind, i] = np.log(mass), mass * mass / squares
                for p in range(SLOPES):
                    slopes[kind, i, p] = lanes.total(load(sums, p)) / mass
    return logs, effective, slopes


@loop
def _one_woman(
    woman: Floats1, length: Floats1, path: Floats4, scores: Floats4, entry: int, table: Floats1,
    weights: Floats1,
    centred: Floats1, matches: Floats1, sums: Floats1,
) -> tuple[float, float]:  # fmt: skip
    mass, squares = lanes.splat(0.0), lanes.splat(0.0)
    for tile in range(len(path)):
        found = _match(woman, length, path, table, tile * at.AGES + entry)
        found *= load(weights, tile)
        store(matches, tile, found)
        mass, squares = mass + found, squares + found * found
    sums[:], total = 0.0, lanes.total(mass)
    for tile in range(len(path)):
        weight = load(matches, tile)
        if not lanes.any_below(0.0 - weight, -1e-11 * total):
            continue
        _credit_reports(woman, length, path, scores, table, tile * at.AGES + entry, weight, sums)
        for i in range(at.COEFFICIENTS if len(scores) else 0):
            add_to(sums, i, weight * load(centred, tile * at.COEFFICIENTS + i))
    return total, lanes.total(squares)


@Kernel
def pull_back_match(
    coefficients: Floats2, reporting: Floats1, path: Floats4, scores: Floats4, anchor: Floats4, women: Floats2,
    spans: Ints2, logs: Floats2, effective: Floats2, slopes: Floats3, bar: Floats2,
) -> tuple[Floats2, Floats1]:  # fmt: skip
    by_cell, by_report = np.zeros(coefficients.shape), np.zeros(at.REPORTING)
    for kind in range(at.TYPES):
        for i in range(len(women)):
            cell = at.TYPES * int(women[i, at.R_EDUCATION]) + kind
            for p in range(at.COEFFICIENTS):
                by_cell[cell, p] += bar[kind, i] * slopes[kind, i, p]
            for p in range(at.REPORTING):
                by_report[p] += bar[kind, i] * slopes[kind, i, at.COEFFICIENTS + p]
    return by_cell, by_report
