"""A first step's error reaches later intervals, in a model where it is known exactly."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtr
from small_models import HELD, QUICK, choices, give_abilities, logit

import bayes_dcdp as dc
from bayes_dcdp.core.binary import fit_binary
from bayes_dcdp.core.first_step import binary_first_step


@pytest.fixture
def study(monkeypatch):
    """The odds of work are a + first, and `first` is the log odds of an unrelated event."""

    def first_step(problem):
        rows = np.ones(len(problem.data), bool)
        event = problem.data["event"].to_numpy()
        return binary_first_step(problem, "first", "logit", rows, np.ones((len(rows), 1)), event)

    def held(problem, names):
        return {"first": first_step(problem).estimate[0]}

    give_abilities(monkeypatch, first_step=first_step, held=held)
    works, event = np.random.default_rng(0).random((2, 800)) < expit([[0.5], [-2]])
    model = logit(lambda x, p: p.a + p.first + 0 * x.event, ["a", "first"], ["event"])
    variances = [1 / (800 * np.var(x)) for x in (works, event)]
    return model, choices(works, event=1.0 * event), variances


def test_in_standard_errors_unless_the_user_fixes_it(study):
    model, data, variances = study
    table = dc.mle(model, data, fixed=HELD).table
    np.testing.assert_allclose(
        table.loc["a", ["mle_se", "se_outer_product"]], sum(variances) ** 0.5, 1e-4
    )
    assert table.at["a", "se_sandwich"] == pytest.approx(sum(variances) ** 0.5, rel=0.05)
    known = dc.mle(model, data, fixed=HELD | {"first": -2}).table
    assert known.at["a", "mle_se"] == pytest.approx(variances[0] ** 0.5, rel=1e-4)


def test_in_the_posterior_and_in_each_saved_draw(study, tmp_path):
    model, data, variances = study
    dc.sample(model, data, fixed=HELD, **QUICK | {"draws": 500}).save(tmp_path / "fit.nc")
    fit = dc.load(tmp_path / "fit.nc", model=model)
    draws = pd.DataFrame(fit.draws(1000))
    found = [draws["a"].var(), (draws["a"] + draws["first"]).var(), draws["first"].var()]
    np.testing.assert_allclose(found, [sum(variances), *variances], rtol=0.2)
    stored = fit.idata["log_likelihood"]["history"][0, 0]
    np.testing.assert_allclose(stored, model.loglik(fit.draws(1)[0], data))


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_an_empty_cell_counts_about_half_an_event(link):
    south = np.arange(100) < 20
    event = 1.0 * (np.arange(100) % 4 == 0) * ~south
    design = np.column_stack([np.ones(100), south])
    fit = fit_binary(design, event, link, "", "")
    probability = (expit if link == "logit" else ndtr)(fit.coefficients.sum())
    assert fit.separated and fit.covariance[1, 1] < 3
    assert probability == pytest.approx(0.5 / 21, rel=1e-3 if link == "logit" else 0.3)
    assert not fit_binary(design, 1.0 * (np.arange(100) % 19 == 0), link, "", "").separated
