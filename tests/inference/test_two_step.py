import numpy as np
import pytest
from plain_game import CROWD, RACE, crowd, race, race_markets
from small_models import TRAINING_TRUTH, assert_recovers, training

import bayes_dcdp as dc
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


@pytest.mark.parametrize(
    ("method", "normal"), [("hotz_miller", False), ("hotz_miller", True), ("npl", False)]
)
def test_standard_errors_are_those_of_the_infinitesimal_jackknife(method, normal):
    """Weighing a cluster a little more moves the estimate, first step and all, by its influence."""
    game, held = race(), {"discount": 0.6, "skill": 0.4}
    data = game.simulate(RACE, people=race_markets(300), seed=0, periods=8)
    if normal:
        game, held = duopoly(), HELD
        data = game.simulate(DUOPOLY, 300, seed=0, periods=8)
    data["region"] = data["id"] % 6
    estimate = dc.mle(game, data, fixed=held, method=method, cluster="region")
    moves = []
    for region in range(6):
        weighted = data.assign(w=1 + 0.01 * (data["region"] == region))
        moved = dc.mle(game, weighted, fixed=held, method=method, weights="w")
        moves.append((moved.table["mle"] - estimate.table["mle"]) / 0.01)
    jackknife = np.sqrt(6) * np.std(moves, axis=0, ddof=1)
    np.testing.assert_allclose(estimate.table["mle_se"], jackknife, rtol=0.03)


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
