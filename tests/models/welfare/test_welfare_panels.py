"""Gaps, empty cells and twins."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logsumexp
from small_models import assert_gradient

import bayes_dcdp as dc
from bayes_dcdp.models.welfare.experiments import cells
from bayes_dcdp.models.welfare.women import CHOICES

pytestmark = pytest.mark.filterwarnings("ignore:Of .* periods", "ignore:Few rows are a year apart")
MODEL = dc.models.Welfare()
PARAMS = MODEL.published()
WOMAN = {"schooling": 11, "benefit_base": 4000.0, "benefit_per_child": 1300.0}


def panel(*histories):
    """From each woman's (age, choice, children), with a year of experience at first."""
    rows = [(i, *row) for i, history in enumerate(histories) for row in history]
    data = pd.DataFrame(rows, columns=["id", "age", "choice", "children"])
    first = ~data["id"].duplicated()
    past = {
        "experience": np.where(first, 1, np.nan),
        "previous_choice": np.where(first, "home", None),
    }
    return data.assign(**past, **WOMAN, wage=np.nan)


def log_births(history):
    """Of the births that lead out of each row but the last."""
    total = 0.0
    for (age, choice, children), (_, _, after) in itertools.pairwise(history):
        birth = expit(
            PARAMS["fertility"] @ [1, age, children, choice == "welfare", choice == "work"]
        )
        total += np.log(birth if after > children else 1 - birth)
    return total


def test_a_missing_year_is_summed_over_its_choices_and_births():
    first, last = (30, "welfare", 1), (32, "work", 2)
    histories = [[first, (31, choice, children), last] for choice in CHOICES for children in (1, 2)]
    every = MODEL.loglik(PARAMS, panel(*histories)) + list(map(log_births, histories))
    # An empty row is as good as none.
    unseen = panel([first, last], [first, (31, None, None), last], *histories)
    np.testing.assert_allclose(MODEL.loglik(PARAMS, unseen)[:2], logsumexp(every), atol=1e-8)
    with pytest.raises(dc.InputError, match="gap"):
        MODEL.with_options(gaps="error").bind(panel([first, last]))
    assert len(MODEL.with_options(gaps="cut").bind(panel([first, last])).data) == 1


def test_twins_are_a_surprise_that_changes_nobody_elses_likelihood():
    others = [
        [(30, "home", 1), (31, "work", 2), (32, "home", 2)],
        [(30, "home", 1), (32, "home", 3)],
    ]
    twins = [(30, "home", 1), (31, "welfare", 3)]
    params = PARAMS | {"type_logit": np.where(np.arange(12) % 6, 0, -50)}  # All of the first type.
    loglik = MODEL.loglik(params, panel(*others, twins))
    np.testing.assert_allclose(loglik[:2], MODEL.loglik(params, panel(*others)), atol=1e-8)
    apart = MODEL.loglik(params, panel(*([row] for row in twins)))
    assert loglik[2] == pytest.approx(apart.sum(), abs=1e-8)
    in_a_gap = panel([(29, "home", 1), (31, "work", 4), (32, None, 4)], others[1])
    assert_gradient(MODEL, in_a_gap, PARAMS, tolerance=1e-4)
    with pytest.raises(dc.InputError, match="by two a year at most"):
        MODEL.bind(panel([(30, "home", 1), (31, "home", 4)]))


def test_fertility_is_recovered_with_gaps_and_from_every_second_year():
    people = pd.concat([cells()[2:4]] * 1000).drop(columns="id").assign(age=26)
    data = MODEL.simulate(PARAMS, people=people, seed=0)
    kept = (data["age"] == 26) | (np.random.default_rng(0).random(len(data)) > 0.1)
    step = MODEL.bind(data[kept]).first_step()
    assert (
        abs(step.estimate - PARAMS["fertility"]) < 3.5 * np.sqrt(np.diag(step.covariance))
    ).all()

    biennial = data[data["age"] % 2 == 0]
    assert MODEL.bind(biennial).first_step() is None
    held = {name: value for name, value in PARAMS.items() if name != "fertility"}
    table = dc.mle(MODEL, biennial, fixed=held).table
    assert (abs(table["mle"] - PARAMS["fertility"].to_numpy()) < 3.5 * table["mle_se"]).all()
    assert table.loc["fertility[working]", "mle_se"] < 0.3
