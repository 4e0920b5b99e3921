"""Features that meet in panels with empty cells, each against a calculation by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_dcdp as dc


def two_periods(**changes):
    """Her choice does not change her utility later, so P(work) is expit(taste + mood)."""
    parts = {
        "periods": range(2),
        "states": {
            "years": dc.State(range(4), start=0, next=lambda x: x.years + x.chose("work")),
            "mood": dc.Markov([0, 1], np.eye(2) * 0.6 + 0.2, hidden=True, start="stationary"),
        },
        "utility": {"home": 0, "work": lambda x, p: p.taste + x.mood},
        "parameters": {"taste": dc.Parameter("Normal(0, 3)", by_type=True)},
        "types": dc.Types(2),
    }
    return dc.DynamicModel(**parts | changes)


def test_shares_that_depend_on_a_first_row_do_not_count_it_twice():
    model = two_periods(types=dc.Types(2, covariates=["years"]))
    values = {"taste": [-2.0, 1.0], "type_logit": [0.2, 0.5], "discount": 0.9}
    row = pd.DataFrame({"id": [1], "period": 1, "years": 1, "choice": "work"})
    works = expit(np.array([[-2.0], [1.0]]) + np.arange(2))  # [types, moods]
    mood = works / works.sum(axis=1, keepdims=True) @ (np.eye(2) * 0.6 + 0.2)
    expected = expit([-0.7, 0.7]) @ (mood * works).sum(axis=1)
    assert np.exp(model.loglik(values, row).item()) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("period", "years", "complaint"),
    [(0, np.nan, "others begin at other values"), (1, 1, "not at its start for everyone")],
)
def test_a_start_that_the_data_contradict_is_not_assumed(period, years, complaint):
    rows = pd.DataFrame({"id": [1, 2], "period": [0, period], "years": [1, years]})
    with pytest.raises(dc.InputError, match=complaint):
        two_periods().bind(rows.assign(choice="work"))


def test_a_report_made_without_known_wealth_adds_nothing():
    model = dc.SavingModel(
        periods=2,
        utility={"rest": 0, "work": -0.2},
        budget=lambda x, p: x.saving + 1 + x.chose("work"),
        misclassification=True,
        grid_points=32,
    )
    values = {"discount": 0.9, "risk_aversion": 1.5, "taste_scale": 0.2}
    values |= {"consumption_error_sd": 0.1, "misclassification": 0.1}
    rows = pd.DataFrame({"id": [1, 1, 2, 2], "period": [0, 1] * 2, "wealth": [np.nan, 2] * 2})
    rows = rows.assign(choice=["rest", "work", "work", "work"], consumption=np.nan)
    expected = 0.9 * expit(-1) + 0.1 * expit(1)
    np.testing.assert_allclose(np.exp(model.loglik(values, rows)), expected)


def test_a_choice_counts_in_a_later_month_whose_usage_is_empty():
    model = dc.models.Replacement(bins=4)
    values = {"replacement_cost": 1, "maintenance_cost": 0, "usage": [0.5, 0.3, 0.2]}
    rows = pd.DataFrame({"id": 1, "period": [0, 1], "state": [0, 1], "replace": [0, 1]})
    loglik = model.loglik(values | {"discount": 0.9}, rows.assign(usage=np.nan))
    assert np.exp(loglik.item()) == pytest.approx(0.3 * expit(-1))


def test_schooling_at_16_is_found_whatever_the_order_of_the_rows():
    rows = pd.DataFrame({"id": 1, "age": [17, 16], "choice": "school", "schooling": [11, 10]})
    problem = dc.models.Careers(horizon=2, types=2).bind(rows.assign(wage=np.nan))
    assert problem.people["ten_years"].tolist() == [1]


def test_saving_without_a_horizon_is_refused_with_the_reason():
    with pytest.raises(dc.InputError, match="works back from a last one"):
        dc.SavingModel(periods=None, utility={"live": 0}, budget=lambda x, p: x.saving)
