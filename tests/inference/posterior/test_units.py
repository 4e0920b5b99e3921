"""Rescaling a covariate rescales its estimate and standard error, and changes nothing else."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, log_expit, softmax
from small_models import (
    HELD,
    QUICK,
    TRAINING_TRUTH,
    choices,
    logit,
    textbook_logit,
    trainees,
    training,
)

import bayes_dcdp as dc

ERRORS = ["mle_se", "se_outer_product", "se_sandwich"]


@pytest.fixture(scope="module")
def dollars():
    rng = np.random.default_rng(1)
    income = rng.lognormal(10.6, 0.5, 1000).round(-3)
    works = rng.random(1000) < expit(-1 + 3e-5 * income - 1e-10 * income**2)
    model = logit(lambda x, p: p.a + p.b * x.income + p.c * x.income**2, "abc", ["income"])
    return model, choices(works, income=income), textbook_logit(works, income, income**2)


def test_income_squared_in_dollars(dollars):
    model, data, (estimates, errors, sandwich) = dollars
    table = dc.mle(model, data, fixed=HELD).table
    np.testing.assert_allclose(
        table[["mle", "mle_se", "se_sandwich"]].T, [estimates, errors, sandwich], 1e-4
    )


def test_its_posterior(dollars):
    """Against importance sampling. A few rich people make it wider than the standard errors say."""
    model, data, (estimates, errors, _) = dollars
    design = data["income"].to_numpy()[:, None] ** np.arange(3) * errors
    works, mode = (data["choice"] == "work").to_numpy(), estimates / errors
    chance = expit(design @ mode)
    covariance = np.linalg.inv(design.T * (chance * (1 - chance)) @ design)
    proposal = stats.multivariate_t(mode, 1.5 * covariance, df=4, seed=0)
    draws = proposal.rvs(10_000)
    logliks = log_expit(draws @ design.T * np.where(works, 1, -1)).sum(axis=1)
    weights = softmax(logliks - proposal.logpdf(draws))
    mean = weights @ draws

    table = dc.sample(model, data, fixed=HELD, **QUICK | {"draws": 3000}).summary()
    np.testing.assert_allclose(table["mean"] / errors, mean, atol=0.1)
    np.testing.assert_allclose(table["sd"] / errors, np.sqrt(weights @ (draws - mean) ** 2), 0.08)


def test_a_quadratic_in_the_calendar_year():
    rng = np.random.default_rng(0)
    year = rng.integers(1970, 2010, 2000).astype(float)
    works = rng.random(2000) < expit(0.5 - ((year - 1990) / 15) ** 2)
    model = logit(lambda x, p: p.a + p.b * x.year + p.c * x.year**2, "abc", ["year"])
    table = dc.mle(model, choices(works, year=year), fixed=HELD).table
    np.testing.assert_allclose(
        table[["mle", "mle_se"]].T, textbook_logit(works, year, year**2)[:2], 2e-3
    )


@pytest.fixture(scope="module")
def in_plain_units():
    def estimate(fee_unit, skill_unit):
        utility = {
            "work": lambda x, p: p.pay * skill_unit * x.skill,
            "train": lambda x, p: p.pay * skill_unit * x.skill - p.cost * x.fee + p.taste,
        }
        model = training(
            utility=utility, parameters=dict.fromkeys(["pay", "cost", "taste"], "Normal(0, 5)")
        )
        return dc.mle(model, data.assign(fee=data["fee"] * fee_unit), starts=2)

    data = training().simulate(TRAINING_TRUTH, people=trainees(300), seed=0)
    return estimate, estimate(1.0, 1.0)


@settings(max_examples=6, derandomize=True, database=None, deadline=None)
@given(fee=st.integers(-8, 10), skill=st.integers(-8, 10))
def test_the_mle_and_its_t_ratios_do_not_depend_on_units(in_plain_units, fee, skill):
    estimate, plain = in_plain_units
    found = estimate(10.0**fee, 10.0**skill)
    assert found.loglik == pytest.approx(plain.loglik, abs=1e-6) and not found.warnings
    rescaled = found.table.mul([10.0**skill, 10.0**fee, 1, 1], axis=0)
    np.testing.assert_allclose(rescaled, plain.table, rtol=1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1, 2000, 1e9])
@pytest.mark.parametrize(
    "lost",
    [lambda x, p: p.a + p.b * x.fee, lambda x, p: 0.1 + (p.a + 1) * (1 + p.b * x.fee)],
    ids=["sum", "product"],
)
def test_an_unidentified_coefficient_has_no_error_and_the_others_keep_theirs(lost, unit):
    rng = np.random.default_rng(0)
    z = rng.integers(0, 3, 400).astype(float)
    works = rng.random(400) < expit(1 - z / 2)
    model = logit(lambda x, p: lost(x, p) + p.c * x.z, "abc", ["fee", "z"])
    table = dc.mle(model, choices(works, fee=unit, z=z), fixed=HELD, starts=2).table
    assert table.loc[["a", "b"], ERRORS].isna().all(axis=None)
    assert table.at["c", "mle_se"] == pytest.approx(textbook_logit(works, z)[1][1], rel=1e-3)


def test_a_positive_coefficient_on_dollars():
    rng = np.random.default_rng(0)
    income = rng.integers(1, 9, 500) * 1e4
    works = rng.random(500) < expit(-1 + 3e-5 * income)
    for prior in ("HalfNormal(1)", "Uniform(-10, 10)", "Normal(1, 1)"):
        model = logit(
            lambda x, p: p.a + p.b * x.income, {"a": "Normal(0, 5)", "b": prior}, ["income"]
        )
        table = dc.mle(model, choices(works, income=income), fixed=HELD).table
        np.testing.assert_allclose(
            table[["mle", "mle_se"]].T, textbook_logit(works, income)[:2], 1e-3
        )
