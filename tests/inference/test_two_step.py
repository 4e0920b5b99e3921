import numpy as np
import pandas as pd
import pytest
from plain_game import CROWD, RACE, crowd, race, race_markets
from small_models import TRAINING_TRUTH, assert_recovers, training

import bayes_dcdp as dc
from bayes_dcdp.engine.games.responses import Responses
from bayes_dcdp.models.entry.published import DUOPOLY
from bayes_dcdp.models.entry.replication import duopoly

HELD = {"scrap": 0.1, "discount": 0.9}


def test_npl_converges_to_table_ix(real):
    buses = real("rust_buses.csv").query("group == 4")
    estimate = dc.mle(dc.models.Replacement(), buses, fixed={"discount": 0.9999}, method="npl")
    np.testing.assert_allclose(estimate.table["mle"][:2], [10.0750, 2.2930], atol=2e-4)
    assert estimate.loglik == pytest.approx(-3304.155, abs=2e-3)


def test_for_one_agent_with_a_horizon_npl_is_the_mle(data):
    model = training(terminal_value=lambda x, p: p.money * x.skill / 4, survival=0.97)
    full, npl = dc.mle(model, data, starts=1), dc.mle(model, data, method="npl")
    np.testing.assert_allclose(npl.table["mle"], full.table["mle"], atol=1e-4)
    np.testing.assert_allclose(npl.table["se_sandwich"], full.table["se_sandwich"], rtol=0.05)
    two_steps = dc.mle(training(), data, method="hotz_miller")
    assert_recovers(two_steps, TRAINING_TRUTH)
    assert "Hotz and Miller" in dc.table({"NPL": npl, "Two steps": two_steps})


@pytest.mark.parametrize("normal", [False, True])
def test_the_first_steps_influence_is_the_effect_of_a_markets_weight(normal):
    if normal:
        game, data = duopoly(), duopoly().simulate(DUOPOLY, 300, seed=0, periods=8)
    else:
        game, data = race(), race().simulate(RACE, people=race_markets(300), seed=0, periods=8)
    problem = game.bind(data)
    responses = Responses(problem)
    cotangent = np.random.default_rng(0).standard_normal((responses.first_beliefs.size, 1))
    cotangent[responses.first_beliefs.ravel() == 0] = 0
    by_market = np.bincount(problem.panel.person, responses.influence(cotangent)[:, 0])
    change = 1e-3 * np.sign(by_market)
    weighted = problem.with_attributes(survey_weights=pd.Series(1 + change, problem.ids))
    moved = (Responses(weighted).first_beliefs - responses.first_beliefs).ravel() @ cotangent
    assert moved.item() == pytest.approx(by_market @ change, rel=0.03)


def test_models_and_data_without_a_first_step_are_refused(data):
    with pytest.raises(dc.InputError, match="present bias"):
        dc.mle(training(agent="naive"), data, method="npl")
    with pytest.raises(dc.InputError, match="Did you mean 'npl'"):
        dc.mle(training(), data, method="nlp l")
    totals = crowd(3).simulate(CROWD, 20, seed=0, periods=3).drop(columns="firms_active_from_out")
    with pytest.raises(dc.InputError, match="who chose what"):
        dc.mle(crowd(3), totals, method="hotz_miller")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["hotz_miller", "npl"])
def test_standard_errors_match_the_spread_over_samples(method):
    game = duopoly()
    played = game.equilibria(DUOPOLY).query("equilibrium == 1")
    tables = [
        dc.mle(
            game,
            game.simulate(DUOPOLY, 200, seed=seed, periods=20, equilibrium=played),
            fixed=HELD,
            method=method,
        ).table
        for seed in range(100)
    ]
    spread = np.std([table["mle"] for table in tables], axis=0, ddof=1)
    for column in ("mle_se", "se_sandwich"):
        np.testing.assert_allclose(np.mean([t[column] for t in tables], axis=0), spread, rtol=0.2)
