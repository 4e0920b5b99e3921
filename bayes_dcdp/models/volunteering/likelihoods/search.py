"""The search for the mode of equation 24.

A mixture has local maxima, so separate attempts are made: one from each start, and then more until a
second reaches the best one's height.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayes_dcdp.core.abilities import Search
from bayes_dcdp.core.parameters import Arrays, Values
from bayes_dcdp.models.volunteering import coefficients
from bayes_dcdp.models.volunteering.coefficients import Line
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.likelihoods import guards, scores, unlikely
from bayes_dcdp.models.volunteering.likelihoods.climb import Climbed, climb
from bayes_dcdp.models.volunteering.likelihoods.labels import relabellings
from bayes_dcdp.models.volunteering.likelihoods.linearised import Linearised
from bayes_dcdp.models.volunteering.likelihoods.rounds import FIRST_ROUND, pool_rounds
from bayes_dcdp.models.volunteering.likelihoods.start import fit_summaries
from bayes_dcdp.models.volunteering.likelihoods.walk import Walk
from bayes_dcdp.models.volunteering.options import VolunteeringOptions
from bayes_dcdp.models.volunteering.parameters import ELEMENTS, changed, keeping_pace
from bayes_dcdp.models.volunteering.women import Sample

_ATTEMPTS = FIRST_ROUND - 1
_FEWEST_HISTORIES = 128
_EARLY_REACH = 0.012
_COMMONEST = 1.5  # Log odds against each other type, which give it 60% of the women.
_FLAT = 1e-4  # The prior's weight in the curvature, when the maximum is sought.


def _walk(model: VolunteeringOptions, sample: Sample, search: Search, values: Values) -> Walk:
    line = Line(search.free, coefficients.flat(values), search.free)
    return Walk(model, sample, search, search.coordinates(), line)


def _histories(model: VolunteeringOptions, part: int) -> int:
    return max(model.histories // part, _FEWEST_HISTORIES)


def starts(line: Line, start: Values) -> list[Values]:
    """The start itself and, if the types' wages are free, one with each type as the commonest.

    A climb seldom changes which type is the commonest, so attempts from one start can agree on a
    local maximum.
    """
    if not any("_wage[type" in name for name in line.names):
        return [start]
    found = [start]
    for constants in _COMMONEST * np.eye(at.TYPES):
        logits = np.zeros((at.TYPES - 1, 4))
        logits[:, 0] = constants[1:] - constants[0]
        with_held_values = line.values(line.of({**start, "type_logit": logits.ravel()}))
        found.append(with_held_values)
    return found


def _attempt(walk: Walk, start: Values, ids: pd.Index) -> Arrays:
    """From the start towards a mode: the summaries first, and then equation 24 on few lives."""
    model, steps = walk.model, walk.model.anchors - 1
    fitted = Climbed(
        walk.best_labelled(fit_summaries(walk, start, 4 * steps)), np.full(len(ids), 1e-9)
    )
    anchor, variances = climb(walk, fitted, _histories(model, 32), 8 * steps)
    wanted = scores.Simulation(
        anchor,
        model.temperature,
        model.look_ahead_draws,
        _histories(model, 8),
        1,
        variances,
        [walk.search.seed],
    )
    sums = scores.simulate(walk.sample, walk.line, wanted, walk.search.executor)
    unlikely.refuse_if_many(model, ids, walk.sample, anchor, sums.logliks)
    height = sums.logliks.sum() + walk.log_prior(anchor)
    walk.search.say(f"This search ends at a log posterior of {height:,.0f} ± {sums.noise:.0f}")
    return {
        "anchor": coefficients.flat(anchor),
        "height": np.array([height, sums.noise]),
        "variances": variances,
    }


def _refined(walk: Walk, attempt: Arrays) -> Arrays:
    start = Climbed(coefficients.by_name(attempt["anchor"]), attempt["variances"])
    anchor, variances = climb(walk, start, _histories(walk.model, 8), 3 * (walk.model.anchors - 1))
    return {"anchor": coefficients.flat(anchor), "variances": variances}


def types_apart(local: Linearised, prior_precision: np.ndarray, end: Values) -> float:
    """How many s.d. the furthest of the types' parameters is from the anchor, under any labels."""
    sd = np.sqrt(np.diag(local.covariance(prior_precision)))
    of_types = ["type" in name for name in local.line.names]
    return min(np.abs(local.move(same) / sd)[of_types].max() for same in relabellings(end))


def near_the_mode(
    model: VolunteeringOptions, sample: Sample, ids: pd.Index, search: Search
) -> Linearised:
    start = keeping_pace({**model.start_values, **search.fixed})
    coefficients.validate(start)
    walk = _walk(model, sample, search, start)
    start = walk.inside(start)
    if model.anchors == 1:
        return pool_rounds(walk, start, np.ones(len(sample)), model.temperature, 1.0)
    attempts: list[Arrays] = []
    heights = np.empty((0, 2))
    origins = [walk.inside(values) for values in starts(walk.line, start)]
    for number in range(_ATTEMPTS):
        if number >= len(origins) and guards.ended_level(heights):
            break
        own = replace(
            walk,
            search=replace(search, seed=_ATTEMPTS * search.seed + number),
            reach=_EARLY_REACH,
        )
        origin = origins[number % len(origins)]
        attempts.append(search.kept(number, partial(_attempt, own, origin, ids)))
        attempts.sort(key=lambda done: -done["height"][0])
        heights = np.array([done["height"] for done in attempts])
    best = search.kept(_ATTEMPTS, partial(_refined, walk, attempts[0]))
    local = pool_rounds(
        walk, coefficients.by_name(best["anchor"]), best["variances"], model.temperature, 1.0
    )
    if len(origins) == 1:
        return replace(local, heights=heights)
    precision = walk.prior_at(local.anchor_values).precision
    ends = [coefficients.by_name(done["anchor"]) for done in attempts]
    apart = np.array([types_apart(local, precision, end) for end in ends])
    return replace(local, heights=heights, apart=apart)


def near_the_maximum(
    model: VolunteeringOptions, sample: Sample, local: Linearised, search: Search
) -> Linearised:
    """The same without the prior, going on from the approximation at the posterior's mode."""
    numbers = dict(zip(ELEMENTS, coefficients.flat(local.anchor_values)))
    anchor = changed(numbers | dict(search.fixed))
    walk = _walk(model, sample, search, anchor)
    found = pool_rounds(walk, walk.inside(anchor), local.variances, float(local.temperature), _FLAT)
    return replace(found, heights=local.heights, apart=local.apart)
