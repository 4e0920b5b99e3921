"""Copies of the data and held-out data, where people are told apart by more than their rows."""

import numpy as np
import pandas as pd
import pytest

import bayes_dcdp as dc
from bayes_dcdp.inference.posterior.copies import stacked

HELD = {"discount": 0.9}


def workers(**changes):
    parts = {
        "periods": range(3),
        "states": {},
        "utility": {"home": 0, "work": lambda x, p: p.taste},
        "parameters": {"taste": "Normal(0, 3)"},
    }
    return dc.DynamicModel(**parts | changes)


def test_copies_foresee_their_originals_paths_and_have_markets_of_their_own():
    people = pd.DataFrame({"id": list("abcd"), "town": list("xxyy")})
    levies = people.merge(pd.DataFrame({"period": range(3)}), how="cross").assign(levy=range(12))
    model = workers(
        foreseen={"levy": dc.Foreseen(levies, by="id")},
        states={"boom": dc.Markov([0, 1], start=0, market="town")},
        utility={"home": 0, "work": lambda x, p: p.taste + x.boom - 0.2 * x.levy},
    )
    values = {"taste": 1, "boom_from_0": [0.6, 0.4], "boom_from_1": [0.3, 0.7]} | HELD
    copies = [model.simulate(values, people=people, seed=seed) for seed in range(3)]
    together = stacked(model.bind(copies[0]), copies)
    expected = np.concatenate([model.loglik(values, copy) for copy in copies])
    np.testing.assert_allclose(together.model.loglik(values, together.data), expected)


def test_later_rows_keep_their_persons_cluster():
    data = workers().simulate({"taste": 0.5} | HELD, n=40, seed=0)
    data["area"] = data["id"] % 8
    estimate = dc.mle(workers(), data.query("period < 2"), fixed=HELD, cluster="area", starts=1)
    later = data.query("period == 2")
    assert estimate.log_score(later.drop(columns="area")).se == pytest.approx(
        estimate.log_score(later).se
    )
    with pytest.raises(dc.InputError, match="nothing to score"):
        estimate.log_score(later.assign(choice=np.nan))
    with pytest.raises(dc.InputError, match="covariate or parameter 'period'"):
        estimate.elasticities("period")


def test_new_people_with_no_weight_are_left_out():
    data = workers().simulate({"taste": 0.5} | HELD, n=40, seed=0).assign(w=1)
    estimate = dc.mle(workers(), data.query("id <= 20"), fixed=HELD, weights="w", starts=1)
    others = data.query("id > 20").assign(w=lambda rows: rows["id"] % 2)
    counted = workers().loglik(estimate.params, others.query("w > 0"))
    assert estimate.log_score(others.iloc[::-1]).total == pytest.approx(counted.sum())


@pytest.mark.slow
def test_new_markets_play_the_fitted_equilibrium_whatever_they_do():
    def firm(own, rival):
        was_active = f"{own}_before"
        return {
            "out": lambda x, p: 0.1 * x[was_active],
            "active": lambda x, p: p.profit - 2.4 * x[rival] - 0.2 * (1 - x[was_active]),
        }

    game = dc.Game(
        players={"north": firm("north", "south"), "south": firm("south", "north")},
        states={
            "north_before": dc.State([0, 1], next=lambda x: x.north),
            "south_before": dc.State([0, 1], next=lambda x: x.south),
        },
        parameters={"profit": "Normal(0, 3)"},
        periods=None,
        choice_shocks="normal",
    )
    truth = {"profit": 1.2} | HELD
    listed = game.equilibria(truth)
    played = listed[listed["equilibrium"] == listed["equilibrium"].min()]
    data = game.simulate(truth, n=100, periods=10, seed=0, equilibrium=played)
    estimate = dc.mle(game, data, fixed=HELD, starts=1)
    mirrored = data.assign(id=data["id"] + 100).rename(
        columns={"north": "south", "south": "north"}
        | {"north_before": "south_before", "south_before": "north_before"}
    )
    decisions = estimate.decisions(mirrored[["north_before", "south_before"]], draws=2)
    active = decisions.query("choice == 'active'")["probability"].to_numpy().reshape(-1, 2)
    expected = np.log(np.where(mirrored[["north", "south"]], active, 1 - active)).sum()
    assert expected < estimate.loglik - 50
    assert estimate.log_score(mirrored).total == pytest.approx(expected)
