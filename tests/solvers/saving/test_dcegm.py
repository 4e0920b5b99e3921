"""The compiled solver against its plain twin, and against a search that uses no Euler equation."""

import numpy as np
import pandas as pd
import pytest
from plain_saving import PlainSolver, crra, search
from saving_models import HOUSEHOLD_TRUTH, PERIODS, gradient_and_differences, household, savers
from scipy.special import logsumexp

from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.engine.saving.grids import normal_nodes
from bayes_dcdp.engine.solver import Situations
from bayes_dcdp.solvers.saving.layout import WEALTH

CHANGES = [
    {},
    {"risk_aversion": 1.0},
    {"risk_aversion": 1.0 + 1e-9},
    {"risk_aversion": 0.6, "taste_scale": 0.01, "effort": 0.9},
    {"risk_aversion": 4.0, "effort": 0.02, "bequest": 0.0, "floor": 0.01},
]


@pytest.fixture(scope="module")
def data():
    return household().simulate(HOUSEHOLD_TRUTH, people=savers(150), seed=0)


@pytest.mark.parametrize("change", CHANGES)
def test_the_kernels_agree_with_their_twin(data, change):
    problem = household(grid_points=64).bind(data)
    values = as_values(problem.parameters, HOUSEHOLD_TRUTH | change)
    solution = problem.solver.solve(values)
    tree, twin = solution.tree, PlainSolver(solution.tables, solution.tree)
    # The test means little unless the grid folds, so that the envelope has work to do.
    assert (np.diff(solution.solved.pieces[: len(tree.cell_state), WEALTH, 1:]) < 0).any()
    wealth = np.geomspace(0.05, 500, 301)
    for state in range(tree.state_count):
        consumption, value, probability = twin.choices(state, wealth)
        table = solution.decisions(Situations(np.full(301, state), np.zeros(301, int), wealth))
        np.testing.assert_allclose(table["probability"].T, probability, atol=1e-6)
        np.testing.assert_allclose(table["consumption"].T, consumption, rtol=1e-6)
        np.testing.assert_allclose(table["value"].T, value, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("change", [*CHANGES[:4], CHANGES[4] | {"bequest": 0.1}])
def test_the_gradient_of_every_part_matches_differences(data, change):
    holes = data.assign(
        choice=data["choice"].mask(data.index % 7 == 3),
        consumption=data["consumption"].mask(data.index % 5 == 0),
    )
    exact, differences = gradient_and_differences(household(), HOUSEHOLD_TRUTH | change, holes)
    assert np.abs(exact).min() > 1e-3
    np.testing.assert_allclose(exact, differences, rtol=1e-4, atol=2e-3)


def test_a_global_search_finds_the_same_decisions():
    """`household`, written out again from its description."""
    p = pd.Series(HOUSEHOLD_TRUTH)
    rho, wealth = p.risk_aversion, np.linspace(0.5, 40, 1000)
    shocks, weights = normal_nodes(5, "even")

    def expected(resources, worth):
        healthy, ill = (
            weights @ np.interp(np.maximum(resources - 0.4 * ill, p.floor), wealth, worth[ill])
            for ill in (0, 1)
        )
        return (1 - p.illness) * healthy + p.illness * ill

    worth = None
    for period in reversed(range(PERIODS)):
        saving = np.linspace(0 if worth is None else -p.limit, 30, 1500)
        if worth is None:
            ahead = [p.bequest * crra(p["shift"] + saving, rho)] * 2
        else:
            kept = saving + p.interest * 10 * np.arcsinh(saving / 10)
            pay = np.exp(p.pay + 0.05 * period + p.pay_sd * shocks)[:, None]
            ahead = [expected(kept + works * pay, worth) for works in (0, 1)]
        rest = search(wealth, saving, p.discount * ahead[0], 0, np.exp(p.leisure), rho)
        work = search(wealth, saving, p.discount * ahead[1], -p.effort, 1, rho)
        worth = [
            p.taste_scale * logsumexp([rest[0], work[0] - p.effort * ill] / p.taste_scale, axis=0)
            for ill in (0, 1)
        ]
    at = slice(0, 500, 5)
    states = pd.DataFrame({"period": 0, "wealth": wealth[at]})
    found = household().decision_rule(states)(HOUSEHOLD_TRUTH).set_index("choice")
    for choice, (value, consumption) in {"rest": rest, "work": work}.items():
        np.testing.assert_allclose(found.loc[choice, "value"], value[at], atol=5e-4)
        # The search places a jump only to within its own steps, so its neighbours count too.
        saved = wealth[at] - found.loc[choice, "consumption"].to_numpy()
        nearby = [np.roll(wealth - consumption, shift)[at] for shift in (-1, 0, 1)]
        assert np.abs(saved - nearby).min(axis=0).max() < 0.03
    # The floor makes the poor who rest spend all they can, and the rest jump to saving.
    assert np.diff(found.loc["rest", "consumption"]).min() < -0.2
