"""Randomly declared models against the plain solver."""

from dataclasses import replace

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
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.declare.declaration import AGENTS
from bayes_dcdp.engine.simulation.decisions import DecisionTable
from bayes_dcdp.engine.simulation.simulate import Simulator
from bayes_dcdp.engine.simulation.starts import starts_of
from bayes_dcdp.results.counterfactual import outcomes_at

FEATURES = [
    "types",
    "nested",
    "terminal",
    "offers",
    "personal_rules",
    "misreports",
    "mortal",
    "heterogeneous",
]
EVERYTHING = dict.fromkeys(FEATURES, True)
FINITE = Design(1, 4, "partly_naive", "rouwenhorst", **EVERYTHING, bequest=True, foreseen=True)
ENDLESS = Design(2, None, "partly_naive", "hidden", **EVERYTHING)
STEADY = Design(5, None, "naive", "estimated", types=True, personal_rules=True, steady=True)
AWKWARD = ["self", "index", "_x", "_entries", "owner", "Größe", "a b", "0", "class", "name", "NA"]


def seeded(count):
    return settings(max_examples=count, derandomize=True, deadline=None, database=None)


@st.composite
def designs(draw):
    periods = draw(st.sampled_from([None, 4, 1, 3]))
    features = [*FEATURES, "bequest", "foreseen"] if periods else FEATURES
    drawn = {name: draw(st.booleans()) for name in features}
    endless = not (periods or drawn["terminal"] or drawn["mortal"])
    return Design(
        seed=draw(st.integers(0, 10**6)),
        periods=periods,
        agent=draw(st.sampled_from(AGENTS)),
        process=draw(st.sampled_from(list(PROCESSES))),
        steady=endless and draw(st.booleans()),
        **drawn,
    )


def simulated(design, count=8):
    """On the model's own grids and nodes, which `simulate` would refine."""
    model = design.declared()
    starts = starts_of(model, design.people(count))
    values = as_values(model.all_parameters, design.values)
    return model, Simulator(starts, 4).run(values, np.random.default_rng(0))


def check_likelihood(design):
    model, data = simulated(design, 12)
    for panel in (data, design.thinned(data)):
        expected = design.plain_loglik(design.values, panel)
        np.testing.assert_allclose(model.loglik(design.values, panel), expected, atol=1e-9)
    assert_gradient(model, panel, design.values)


def check_decisions_and_welfare(design):
    design = replace(design, steady=False, misreports=False)
    model, people = design.declared().with_options(start_at_entry=True), design.states(4)
    expected, lifetime = [], 0
    for person in people.itertuples():
        tables = {}
        for share, k, values in design.classes(design.values, person.z):
            solved = design.solved(values, person, k)[person.period]
            odds, worth, utility = (part[person.s, list(POINTS).index(person.m)] for part in solved)
            weight = share / design.values.get("type_shares", [1])[k]
            tables[k] = tables.get(k, 0) + weight * np.array([odds, worth])
            lifetime += share * utility / len(people)
        expected += [
            (f"c{j}", *table[:, j]) for table in tables.values() for j in CHOICES if table[0, j] > 0
        ]
    expected = pd.DataFrame(expected, columns=["choice", "probability", "value"])
    table = DecisionTable(model, people)(design.values)
    pd.testing.assert_frame_equal(table[expected.columns], expected, rtol=1e-9, atol=1e-9)
    if not model.continuous:
        problem = model.bind(model.simulate(design.values, people=people, periods=2, seed=0))
        values = as_values(problem.parameters, design.values)
        found = outcomes_at(problem, dc.Policy(welfare=True, people=people), values)[
            LIFETIME_UTILITY
        ]
        assert found == pytest.approx(lifetime, abs=1e-9)


@seeded(3)
@given(designs())
@example(FINITE)
@example(ENDLESS)
@example(STEADY)
def test_the_likelihood_is_the_plain_solvers_and_has_its_gradient(design):
    check_likelihood(design)


@seeded(2)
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


@seeded(2)
@given(
    designs(),
    st.lists(_words, min_size=len(NAMES), max_size=len(NAMES), unique_by=tidy_name),
    st.permutations(range(4)),
)
@example(FINITE, [*AWKWARD[:10], "a", "A", "NA", "1"], [3, 1, 0, 2])
def test_names_and_order_of_declaration_do_not_matter(design, words, order):
    design = replace(design, heterogeneous=False)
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


@pytest.mark.parametrize("design", [FINITE, ENDLESS, STEADY])
def test_the_simulator_draws_from_the_likelihood(design):
    """At the truth each person's score has mean zero."""
    likelihood, x = likelihood_at(*simulated(design, 2000), design.values)
    steps = 1e-5 * np.eye(len(x))
    scores = np.array([likelihood.pointwise(x + s) - likelihood.pointwise(x - s) for s in steps])
    assert np.abs(scores.mean(axis=1) / stats.sem(scores, axis=1)).max() < 3.7
