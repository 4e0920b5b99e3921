"""The search for the mode of equation 24.

A mixture has local maxima, so several attempts are made. The first is from the start, and the next are
from the best end so far with each other set of types that looks promising. When none is left, the
search is over if the best end explains the summaries or a second is as high. Otherwise it starts again.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayes_dcdp.core.abilities import Search
from bayes_dcdp.core.parameters import Arrays, Values
from bayes_dcdp.models.volunteering import coefficients
from bayes_dcdp.models.volunteering.coefficients import Line
from bayes_dcdp.models.volunteering.likelihoods import guards, scores, unlikely
from bayes_dcdp.models.volunteering.likelihoods.climb import Climbed, climb
from bayes_dcdp.models.volunteering.likelihoods.labels import relabellings
from bayes_dcdp.models.volunteering.likelihoods.linearised import Linearised
from bayes_dcdp.models.volunteering.likelihoods.other_types import (
    has_free_types,
    other_types,
    unlike,
)
from bayes_dcdp.models.volunteering.likelihoods.rounds import FIRST_ROUND, pool_rounds
from bayes_dcdp.models.volunteering.likelihoods.start import fit_summaries
from bayes_dcdp.models.volunteering.likelihoods.walk import Walk
from bayes_dcdp.models.volunteering.options import VolunteeringOptions
from bayes_dcdp.models.volunteering.parameters import ELEMENTS, changed, keeping_pace
from bayes_dcdp.models.volunteering.women import Sample

_ATTEMPTS = FIRST_ROUND
_FEWEST_HISTORIES = 128
_EARLY_REACH = 0.012
_FLAT = 1e-4  # The prior's weight in the curvature, when the maximum is sought.


def _walk(model: VolunteeringOptions, sample: Sample, search: Search, values: Values) -> Walk:
    line = Line(search.free, coefficients.flat(values), search.free)
    return Walk(model, sample, search, search.coordinates(), line)


def _histories(model: VolunteeringOptions, part: int) -> int:
    return max(model.histories // part, _FEWEST_HISTORIES)


def _measured(walk: Walk, ids: pd.Index, end: Climbed) -> Arrays:
    """With its height, and that height's simulation s.d."""
    model = walk.model
    wanted = scores.Simulation(
        end.anchor,
        model.temperature,
        model.look_ahead_draws,
        _histories(model, 8),
        1,
        end.variances,
        [walk.search.seed],
    )
    sums = scores.simulate(walk.sample, walk.line, wanted, walk.search.executor)
    unlikely.refuse_if_many(model, ids, walk.sample, end.anchor, sums.logliks)
    height = sums.logliks.sum() + walk.log_prior(end.anchor)
    walk.search.say(f"This climb ends at a log posterior of {height:,.0f} ± {sums.noise:.0f}")
    return {
        "anchor": coefficients.flat(end.anchor),
        "height": np.array([height, sums.noise]),
        "variances": end.variances,
    }


def _heights(attempts: list[Arrays]) -> np.ndarray:
    return np.array([attempt["height"] for attempt in attempts])


def _attempt(
    walk: Walk, ids: pd.Index, start: Values, is_far: bool, earlier: list[Arrays]
) -> Arrays:
    """Climb on few lives, and then on more unless the best `earlier` attempt is out of reach.

    From far away, the summaries are fitted first.
    """
    model, steps = walk.model, walk.model.anchors - 1
    own_seed = _ATTEMPTS * walk.search.seed + len(earlier)
    early = replace(walk, search=replace(walk.search, seed=own_seed), reach=_EARLY_REACH)
    if is_far:
        start = walk.best_labelled(fit_summaries(early, start, 4 * steps))
    rough = climb(early, Climbed(start, np.full(len(ids), 1e-9)), _histories(model, 32), 8 * steps)
    attempt = _measured(early, ids, rough)
    if earlier and not guards.ended_level(_heights([earlier[0], attempt])):
        return attempt
    return _measured(early, ids, climb(walk, rough, _histories(model, 8), 8 * steps))


def _attempts(walk: Walk, ids: pd.Index, start: Values) -> list[Arrays]:
    """Best first."""
    search = walk.search
    attempts: list[Arrays] = []
    visited: list[Values] = []
    untried: list[Values] = []
    for number in range(_ATTEMPTS):
        origin = untried[0] if untried else start
        attempt = search.kept(number, partial(_attempt, walk, ids, origin, not untried, attempts))
        attempts = sorted([*attempts, attempt], key=lambda done: -done["height"][0])
        if number == _ATTEMPTS - 1:
            break

        visited += [*untried[:1], coefficients.by_name(attempt["anchor"])]
        best = coefficients.by_name(attempts[0]["anchor"])
        if attempt is attempts[0]:
            untried = other_types(walk, best)
        untried = unlike(walk.sample, untried, visited)
        if untried:
            continue
        if guards.ended_level(_heights(attempts)):
            break
        if guards.summaries(walk.model, walk.sample, best, search.seed).passed:
            break
    return attempts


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
    attempts = _attempts(walk, ids, start)
    best = attempts[0]
    local = pool_rounds(
        walk, coefficients.by_name(best["anchor"]), best["variances"], model.temperature, 1.0
    )
    local = replace(local, heights=_heights(attempts))
    if not has_free_types(walk.line):
        return local
    precision = walk.prior_at(local.anchor_values).precision
    ends = [coefficients.by_name(done["anchor"]) for done in attempts]
    apart = np.array([types_apart(local, precision, end) for end in ends])
    return replace(local, apart=apart)


def near_the_maximum(
    model: VolunteeringOptions, sample: Sample, local: Linearised, search: Search
) -> Linearised:
    """The same without the prior, going on from the approximation at the posterior's mode."""
    numbers = dict(zip(ELEMENTS, coefficients.flat(local.anchor_values)))
    anchor = changed(numbers | dict(search.fixed))
    walk = _walk(model, sample, search, anchor)
    found = pool_rounds(walk, walk.inside(anchor), local.variances, float(local.temperature), _FLAT)
    return replace(found, heights=local.heights, apart=local.apart)
