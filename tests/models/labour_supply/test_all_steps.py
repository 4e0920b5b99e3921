"""Sampling with the life cycle."""

import numpy as np
import pandas as pd
import pytest
from small_models import QUICK, assert_recovers

import bayes_dcdp as dc
from bayes_dcdp.inference.posterior.labels import to_frame
from bayes_dcdp.inference.posterior.optimise import axes_of
from bayes_dcdp.inference.posterior.step_posterior import StepPosterior, free_steps
from bayes_dcdp.models.labour_supply.life_cycle.solve import GRIDS
from bayes_dcdp.models.labour_supply.parameters import CURVATURES

Model = dc.models.LabourSupply
TRUTH = Model().published()
THIRD = Model(steps=3, grid="rough")
# Leaves the discount factor, the fixed cost and the taste for leisure free.
HELD = {
    k: TRUTH[k]
    for k in ("childcare_cost", "offered_gap", "wage_shock_sd", "initial_wage_sd", "wage_growth")
}


@pytest.fixture(scope="module")
def survey():
    return Model().simulate(TRUTH, n=20_000, seed=0, strength=5)


@pytest.mark.slow
def test_the_corrected_surrogate_agrees_with_exact_nuts():
    moments, held = THIRD.simulate(TRUTH, seed=0), HELD | {"leisure_taste": TRUTH["leisure_taste"]}
    quick = dc.sample(THIRD, moments, fixed=held, **QUICK)
    exact = dc.sample(
        THIRD.with_options(surrogate=False),
        moments,
        fixed=held,
        **QUICK | {"draws": 75, "tune": 30},
    )
    assert next(f for f in quick.findings if f.topic == "Surrogate").passed
    a, b = quick.summary(), exact.summary()
    assert ((a["mean"] - b["mean"]).abs() < 0.5 * a["sd"]).all() and (a["sd"] / b["sd"]).between(
        0.7, 1.4
    ).all()


@pytest.mark.slow
def test_the_cut_posterior_carries_uncertainty_forward_and_none_back(survey, tmp_path):
    model = Model(trend_degree=2, grid="rough", moments=THIRD.simulate(TRUTH, seed=0))
    settings = QUICK | {"draws": 150}
    whole = dc.sample(model, survey, fixed=HELD, **settings)
    table, classical = whole.summary(), dc.mle(model, survey, fixed=HELD)
    assert_recovers(classical, TRUTH)
    comparison = dc.compare(whole, classical).drop("intertemporal_curvature")
    assert comparison["gap"].abs().max() < 0.6 and comparison["sd_over_se"].between(0.7, 1.6).all()
    alone = dc.sample(Model(trend_degree=2, steps=1), survey, **settings)
    pd.testing.assert_frame_equal(
        *(to_frame(fit.idata["posterior"])[CURVATURES] for fit in (whole, alone))
    )
    known = dc.mle(THIRD, model.moments, fixed=HELD).table["mle_se"]
    assert table.loc["fixed_cost", "sd"] > 1.5 * known["fixed_cost"]

    whole.save(tmp_path / "fit.nc")
    again = dc.load(tmp_path / "fit.nc")
    intervals = model.elasticities(
        again, pd.DataFrame({"consumption": [670], "hours": 40, "wage": 15})
    )
    assert intervals.loc[(0, "frisch_hours"), "q05"] < intervals.loc[(0, "frisch_hours"), "q95"]
    assert (
        again.counterfactual("free_childcare", draws=4).loc[
            "participation_child_0_2", "difference_q05"
        ]
        > 0.05
    )
    with pytest.raises(dc.InputError, match="different steps"):
        dc.sample(model, survey, priors=again.to_prior(["leisure_curvature", "discount"]))


@pytest.mark.slow
def test_corrected_draws_have_the_scores_of_the_exact_posterior(survey):
    """Given the earlier steps, the exact score has mean 0 and, whitened, unit variance."""
    model = Model(trend_degree=2, grid="rough", moments=THIRD.simulate(TRUTH, seed=0))
    fit = dc.sample(model, survey, **QUICK | {"draws": 100})
    assert next(f for f in fit.findings if f.topic == "Surrogate").passed
    posterior, scores = fit._posterior(), []
    prior_draws = posterior.priors.draw(500, np.random.default_rng(0))
    step = StepPosterior(posterior, free_steps(posterior)[-1], prior_draws)
    for row in to_frame(fit.idata["posterior"]).to_dict("records"):
        x = posterior.space.unconstrain(row)
        at = step.tangent(x)
        slopes = at.jacobian[:, step.own]
        score = step.log_prior(x[step.own])[1] - at.residuals @ slopes
        scores.append(score @ axes_of(step.precision(slopes)))
    assert np.abs(np.mean(scores, axis=0)).max() < 3.5 / np.sqrt(len(scores))
    assert np.abs(np.std(scores, axis=0) - 1).max() < 3.5 / np.sqrt(2 * len(scores))


@pytest.mark.slow
def test_a_stored_fit_opens_with_its_model_after_the_solver_is_refined(tmp_path, monkeypatch):
    held = HELD | {name: TRUTH[name] for name in ("leisure_taste", "discount")}
    monkeypatch.setitem(GRIDS, "rough", (13, 3, 8))
    fit = dc.sample(THIRD, THIRD.simulate(TRUTH, seed=0), fixed=held, **QUICK | {"draws": 10})
    fit.save(tmp_path / "fit.nc")
    monkeypatch.undo()
    assert dc.load(tmp_path / "fit.nc", model=THIRD).summary().equals(fit.summary())
    with pytest.raises(dc.InputError, match="not the model"):
        dc.load(tmp_path / "fit.nc", model=THIRD.with_options(grid="coarse"))
