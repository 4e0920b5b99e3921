"""Missing years, late entrants and a user's own covariates."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import bayes_dcdp as dc

Model = dc.models.WorkMarriage
WOMAN = {"age": 18, "last_age": 24, "education": 12, "nonwhite": 0, "south": 0}


def women(model, count, params=None, **columns):
    people = pd.DataFrame(WOMAN | {"manufacturing_wage": 33.6} | columns, index=range(count))
    return model.simulate(params or model.published(), people=people, seed=0)


def completions(data, age):
    """Her rows with each choice at that age, as if she were four women."""
    at = data["age"] == age
    copies = [
        data.assign(
            id=j, work=data["work"].mask(at, j // 2), married=data["married"].mask(at, j % 2)
        )
        for j in range(4)
    ]
    return pd.concat(copies)


def test_a_missing_year_and_an_empty_cell_are_summed_over():
    model = Model(births="joint")
    data, params = women(model, 1).assign(child=0), model.published()
    each, at = model.loglik(params, completions(data, 20)).to_numpy(), data["age"] == 20
    assert model.loglik(params, data[~at]).item() == pytest.approx(logsumexp(each))
    unsure = data.assign(work=data["work"].mask(at), married=data["married"].mask(at, 1))
    assert model.loglik(params, unsure).item() == pytest.approx(logsumexp(each[[1, 3]]))


def test_births_are_estimated_with_the_rest_in_a_biennial_panel():
    data = women(Model(), 60)
    assert Model().bind(data.query("age != 20")).first_step() is not None
    assert Model().bind(data.query("age % 2 == 0")).first_step() is None


def test_women_first_seen_years_after_school_are_not_taken_for_school_leavers():
    model = Model(births="joint")
    data, params = women(model, 20), model.published()
    with pytest.raises(dc.InputError, match="first_age"):
        model.loglik(params, data.query("age >= 22"))
    one = data.query("id == 1").assign(child=0)
    late = model.loglik(params, one.query("age >= 19").assign(first_age=18)).item()
    entered = completions(one.query("age <= 19"), 18)
    entered[["work", "married"]] = entered[["work", "married"]].mask(entered["age"] == 19)
    whole, entry = (
        logsumexp(model.loglik(params, rows)) for rows in (completions(one, 18), entered)
    )
    assert late == pytest.approx(whole - entry)


def test_a_users_covariate_shifts_the_baseline():
    model = Model(covariates=["urban"])
    params = model.published()
    params["work_utility"]["urban"] = 0.5
    data = women(model, 6, params, urban=[0, 2] * 3)
    shifted = Model().published()
    shifted["work_utility"]["baseline"] += 1
    city = data.query("urban == 2")
    np.testing.assert_allclose(model.loglik(params, city), Model().loglik(shifted, city))
    centring = model.bind(data).parameters["work_utility"].centring
    assert centring == {"baseline": {"work_utility[urban]": 1.0}}
