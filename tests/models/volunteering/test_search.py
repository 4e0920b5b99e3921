"""How the search of volunteering finds other types, and when it stops."""

import numpy as np
import pandas as pd
import pytest

import bayes_dcdp as dc
from bayes_dcdp.errors import Finding
from bayes_dcdp.inference.classical import stand_in
from bayes_dcdp.inference.posterior.prior_set import PriorSet
from bayes_dcdp.models.volunteering import coefficients
from bayes_dcdp.models.volunteering.likelihoods import guards, other_types, search
from bayes_dcdp.models.volunteering.likelihoods.labels import (
    relabellings,
    wage_levels,
    with_wage_levels,
)
from bayes_dcdp.models.volunteering.parameters import changed
from bayes_dcdp.runtime.progress import Progress

LEVELS = np.array([[7.5, 8.4], [6.3, 7.1], [8.2, 9.3], [9.0, 10.2]])
PRECISE_WAGES = changed({"wage_error_sd[part_time]": 0.3, "wage_error_sd[full_time]": 0.2})
TRUTH = with_wage_levels(PRECISE_WAGES, LEVELS) | {"type_logit": np.zeros(12)}


def walk_of(women, fixed=None, **options):
    model = dc.models.Volunteering(**options)
    people = pd.DataFrame({"education": 1, "age": 23 + np.arange(women) % 4})
    problem = model.bind(model.simulate(TRUTH, people=people, seed=0))
    priors = PriorSet(problem, None, fixed)
    tools = stand_in._search(problem, priors, 0, Progress(False), stand_in._unsaved, None)
    return search._walk(model, problem.sample, tools, TRUTH)


def test_a_type_that_a_climb_has_lost_is_found_again_and_held_values_stay():
    walk = walk_of(500, {"type_logit[type2:education2]": 0.0})
    lowest_lost = with_wage_levels(TRUTH, LEVELS[[0, 2, 2, 3]])
    best, *_ = other_types.other_types(walk, lowest_lost)
    lowest = wage_levels(best)[:, 1].argmin()
    np.testing.assert_allclose(wage_levels(best)[lowest], LEVELS[1], atol=0.5)
    shares = np.exp(coefficients.log_type_shares(best, walk.sample.education, walk.sample.entry))
    assert shares[lowest].mean() == pytest.approx(0.25, abs=0.1)
    assert best["type_logit"][6] == 0
    np.testing.assert_allclose(best["effort"], TRUTH["effort"])


def test_types_whose_wages_are_held_have_no_rivals():
    assert other_types.other_types(walk_of(5, free="standard"), TRUTH) == []


def test_shares_make_types_differ_and_labels_do_not():
    sample = walk_of(5, free="core").sample
    uneven = TRUTH | {"type_logit": np.r_[1.0, np.zeros(11)]}
    (kept,) = other_types.unlike(sample, [*relabellings(TRUTH), *relabellings(uneven)], [TRUTH])
    np.testing.assert_array_equal(kept["type_logit"], uneven["type_logit"])


def test_the_blurred_likelihood_is_the_mixture_at_the_nodes_and_has_its_gradient():
    sample, rng = walk_of(5, free="core").sample, np.random.default_rng(0)
    likelihood, numbers = rng.random((4, 5)), other_types._of_types(TRUTH)
    sharp = other_types._blurred_loglik(
        sample, other_types.Grid(LEVELS, np.full(2, 0.1), likelihood)
    )
    assert sharp(numbers)[0] == pytest.approx(np.log(likelihood.mean(axis=0)).sum())
    blurred = other_types._blurred_loglik(
        sample, other_types.Grid(LEVELS, np.full(2, 2), likelihood)
    )
    steps = 1e-5 * np.eye(len(numbers))
    differences = [(blurred(numbers + h)[0] - blurred(numbers - h)[0]) / 2e-5 for h in steps]
    np.testing.assert_allclose(blurred(numbers)[1], differences, atol=1e-7)


@pytest.mark.parametrize(
    ("heights", "rivals", "explained", "origins"),
    [
        ([0], {}, True, [0]),
        ([0, -90, -1], {}, False, [0, 0, 0]),  # Until two end level.
        ([0, -90, -50], {0: [1, 2]}, True, [0, 1, 2]),
        ([0, 90, -50], {0: [1, 2], 1: [0, 3]}, True, [0, 1, 3]),  # On from the higher end.
        ([0, -9, -9, -9, -9], {0: [1, 2, 3, 4, 5]}, True, [0, 1, 2, 3, 4]),
    ],
)
def test_the_search_tries_each_promising_set_of_types_once(
    monkeypatch, heights, rivals, explained, origins
):
    """Set k of types has its wages k higher than the truth, and each climb stays where it starts."""
    made = []

    def number_of(values):
        return round(wage_levels(values)[0, 0] - LEVELS[0, 0])

    def attempt(walk, ids, start, is_far, earlier):
        made.append((number_of(start), is_far))
        return {"anchor": coefficients.flat(start), "height": np.array([heights[len(made) - 1], 2])}

    def others(walk, best):
        return [with_wage_levels(TRUTH, LEVELS + k) for k in rivals.get(number_of(best), [])]

    monkeypatch.setattr(search, "_attempt", attempt)
    monkeypatch.setattr(search, "other_types", others)
    monkeypatch.setattr(guards, "summaries", lambda *_: Finding("Summaries", explained, ""))
    found = search._attempts(walk_of(5, free="core"), pd.Index([]), TRUTH)
    assert made == [(k, k == 0) for k in origins]
    assert [end["height"][0] for end in found] == sorted(heights, reverse=True)
