"""Randomly declared models against the plain solver."""

import numpy as np
import pandas as pd
import pytest
from designs import CHOICES, COLUMNS, NAMES, POINTS, PROCESSES, Design
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats
from small_models import assert_gradient, likelihood_at

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.core.policy import LIFETIME_UTILITY
from bayes_dcdp.data.cells import tidy_name
from bayes_dcdp.declare.declaration import AGENTS

FEATURES = ["types", "nested", "terminal", "offers", "personal_rules"]
EVERYTHING = dict.fromkeys(FEATURES, True)
FINITE = Design(1, 4, "partly_naive", "rouwenhorst", **EVERYTHING, bequest=True, foreseen=True)
ENDLESS = Design(2, None, "partly_naive", "hidden", **EVERYTHING)
AWKWARD = ["self", "index", "_x", "_entries", "owner", "Größe", "a b", "0", "class", "name", "NA"]


def seeded(count):
    return settings(max_examples=count, derandomize=True, deadline=None, database=None)


@st.composite
def designs(draw):
    periods = draw(st.sampled_from([None, 4, 1, 3]))
    features = [*FEATURES, "bequest", "foreseen"] if periods else FEATURES
    return Design(
        seed=draw(st.integers(0, 10**6)),
        periods=periods,
        agent=draw(st.sampled_from(AGENTS)),
        process=draw(st.sampled_from(list(PROCESSES))),
        **{name: draw(st.booleans()) for name in features},
    )


def simulated(design, count=8):
    model = design.declared()
    return model, model.simulate(design.values, people=design.people(count), periods=4, seed=0)


def check_likelihood(design):
    model, data = simulated(design)
    expected = design.plain_loglik(design.values, data)
    np.testing.assert_allclose(model.loglik(design.values, data), expected, atol=1e-9)
    assert_gradient(model, data, design.values)


def check_decisions_and_welfare(design):
    model, people = design.declared(), design.people(4)
    table, shares = model.decisions(design.values, people), design.values.get("type_shares", [1])
    expected, lifetime = [], 0
    for person in people.itertuples():
        for kind, share in enumerate(shares):
            solved = design.solved(design.values, person, kind)[person.period]
            odds, worth, utility = (part[person.s, list(POINTS).index(person.m)] for part in solved)
            expected += [(f"c{j}", odds[j], worth[j]) for j in CHOICES if odds[j] > 0]
            lifetime += share * utility / len(people)
    expected = pd.DataFrame(expected, columns=["choice", "probability", "value"])
    pd.testing.assert_frame_equal(table[expected.columns], expected, rtol=1e-9, atol=1e-9)
    problem = model.bind(model.simulate(design.values, people=people, periods=2, seed=0))
    run = problem.experiment(dc.Policy(welfare=True), None)
    found = run(as_values(problem.parameters, design.values), 0)[LIFETIME_UTILITY]
    assert found == pytest.approx(lifetime, abs=1e-9)


@seeded(6)
@given(designs())
@example(FINITE)
@example(ENDLESS)
def test_the_likelihood_is_the_plain_solvers_and_has_its_gradient(design):
    check_likelihood(design)


@seeded(4)
@given(designs())
@example(FINITE)
@example(ENDLESS)
def test_decisions_and_lifetime_utility_are_the_plain_solvers(design):
    check_decisions_and_welfare(design)


@pytest.mark.slow
@seeded(150)
@given(designs())
def test_many_more_designs(design):
    check_likelihood(design)
    check_decisions_and_welfare(design)


_words = st.sampled_from(AWKWARD) | st.text("abcXYZ_é.%", min_size=2, max_size=5)


@seeded(4)
@given(
    designs(),
    st.lists(_words, min_size=len(NAMES), max_size=len(NAMES), unique_by=tidy_name),
    st.permutations(range(4)),
)
@example(FINITE, [*AWKWARD[:10], "a", "A", "NA", "1"], [3, 1, 0, 2])
def test_names_and_order_of_declaration_do_not_matter(design, words, order):
    model, data = simulated(design)
    names = dict(zip(NAMES, words))
    renamed = data.assign(choice=data["choice"].map(names))
    renamed = renamed.rename(columns={name: names[name] for name in COLUMNS})
    values = {
        names["m"] + name[1:] if name.startswith("m_") else names.get(name, name): value
        for name, value in design.values.items()
    }
    other = design.declared(names, order)
    found = other.loglik(values, renamed.sample(frac=1, random_state=0))
    np.testing.assert_allclose(found, model.loglik(design.values, data), atol=1e-10)
    people = design.people(2).rename(columns=names)
    assert set(other.simulate(values, people=people, periods=2, seed=0)) == set(renamed)


@pytest.mark.parametrize("design", [FINITE, ENDLESS, Design(3, 4, "sophisticated", "estimated")])
def test_the_simulator_draws_from_the_likelihood(design):
    """At the truth each person's score has mean zero."""
    likelihood, x = likelihood_at(*simulated(design, 4000), design.values)
    steps = 1e-5 * np.eye(len(x))
    scores = np.array([likelihood.pointwise(x + s) - likelihood.pointwise(x - s) for s in steps])
    assert np.abs(scores.mean(axis=1) / stats.sem(scores, axis=1)).max() < 3.7
