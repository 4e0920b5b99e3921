"""What a classical estimate does after it is found."""

import pickle

import numpy as np
import pandas as pd
import pytest
from small_models import HELD, TESTS, TRAINING_TRUTH, trainees, training

import bayes_dcdp as dc

Z = 1.6449
FREE = dc.Policy(covariates={"fee": 0})
TRAINS = "share choosing train"


@pytest.fixture(scope="module")
def estimate(data):
    return dc.mle(training(), data, fixed=HELD, starts=1)


def plain_training(params, fee):
    """The share of periods in which people train."""
    skill, value, chances = np.arange(7), np.zeros(7), []
    for _ in range(6):
        ahead = params["discount"] * (np.append(value[1:], value[-1]) - value)
        gain = params["taste"] - params["money"] * fee + ahead
        chances.append(1 / (1 + np.exp(-gain)))
        value = params["money"] * 0.5 * skill + params["discount"] * value + np.logaddexp(0, gain)
    mass, total = np.eye(7)[0], 0
    for chance in chances[::-1]:
        total += mass @ chance
        mass = mass * (1 - chance) + np.roll(mass * chance, 1)
    return total / 6


def plain_effect(params):
    return plain_training(params, 0) - np.mean([plain_training(params, fee) for fee in range(3)])


def test_a_policy_is_worked_out_at_the_estimate_with_the_delta_methods_interval(estimate, fit):
    table = estimate.counterfactual(FREE, draws=128)
    assert list(table) == list(fit.counterfactual(FREE, draws=2))
    effect = plain_effect(estimate.params)
    assert table.loc[TRAINS, "difference"] == pytest.approx(effect, abs=1e-10)
    gradient = pd.Series(
        {
            name: (plain_effect(estimate.params | {name: estimate.params[name] + 1e-6}) - effect)
            / 1e-6
            for name in estimate.covariance
        }
    )
    reach = Z * np.sqrt(gradient @ estimate.covariance @ gradient)
    ends = table.loc[TRAINS, ["difference_q05", "difference_q95"]]
    np.testing.assert_allclose(ends, [effect - reach, effect + reach], atol=0.12 * reach)


def test_a_simulated_outcome_is_averaged_over_many_shocks_at_the_estimate(estimate):
    def trains(lives):
        return {"trains": (lives["choice"] == "train").mean()}

    table = estimate.counterfactual(FREE, outcomes=trains, draws=4)
    assert table.loc["trains", "difference"] == pytest.approx(
        plain_effect(estimate.params), abs=4e-3
    )


def test_derived_figures_and_decisions_are_at_the_estimate(estimate):
    derived = estimate.derive(lambda p: {"money": p["money"]}, draws=1024).loc["money"]
    mle, se = estimate.table.loc["money", ["mle", "mle_se"]]
    np.testing.assert_allclose(derived, [mle, se, mle - Z * se, mle + Z * se], atol=0.05 * se)
    states = pd.DataFrame({"period": [0, 3], "skill": [0, 1], "fee": [1, 2]})
    table, exact = estimate.decisions(states, 20), estimate.model.decisions(estimate.params, states)
    pd.testing.assert_frame_equal(table[list(exact)], exact)
    assert (table["probability_q05"] < table["probability"]).all()


def test_weights_widen_the_intervals_as_they_do_the_errors(data):
    weighted = dc.mle(
        training(), data.assign(w=1 + 9 * (data["id"] % 5 == 0)), fixed=HELD, weights="w", starts=1
    )
    spread = weighted.derive(lambda p: p["taste"], draws=512)["sd"].item()
    assert spread == pytest.approx(weighted.table.loc["taste", "mle_se"], rel=0.03)


def test_a_figure_that_the_data_do_not_determine_has_no_interval(data):
    utility = {
        "work": lambda x, p: p.money * 0.5 * x.skill,
        "train": lambda x, p: p.money * (0.5 * x.skill - x.fee) + p.taste + p.twin,
    }
    twins = training(
        utility=utility, parameters=dict.fromkeys(["money", "taste", "twin"], "Normal(0, 3)")
    )
    estimate = dc.mle(twins, data, fixed=HELD, starts=1)
    with pytest.warns(dc.FitWarning, match="do not determine"):
        table = estimate.derive(lambda p: {"one": p["taste"], "sum": p["taste"] + p["twin"]})
    assert table["q05"].isna().tolist() == [True, False]
    assert estimate.counterfactual(FREE, draws=8).notna().all(axis=None)
    without_twin = estimate.counterfactual({"twin": 0.0}, draws=8).loc[TRAINS]
    assert without_twin.filter(like="_q").isna().tolist() == [False, False, True, True, True, True]
    with pytest.raises(dc.InputError, match="no standard error of taste"):
        estimate.to_prior()


def test_an_estimate_on_a_boundary_has_the_likelihood_ratios_interval():
    model = training(parameters={"money": "Normal(0, 3)", "taste": "HalfNormal(3)"})
    data = training().simulate(TRAINING_TRUTH | {"taste": -0.03}, people=trainees(300), seed=3)
    held = {"discount": 0.8}
    estimate = dc.mle(model, data, fixed=held, starts=1)
    assert "boundary" in estimate.warnings[0]
    interval = estimate.derive(lambda p: p["taste"], draws=1024).iloc[0]
    assert interval["q05"] == pytest.approx(0, abs=1e-3)
    at_end = dc.mle(model, data, fixed=held | {"taste": interval["q95"]}, starts=1)
    assert 2 * (estimate.loglik - at_end.loglik) == pytest.approx(Z**2, rel=0.4)


def test_draws_carry_a_first_steps_error():
    model = dc.models.WorkMarriage()
    demo = model.demo(0)
    fixed = {name: v for name, v in demo.truth.items() if name not in ("birth", "offer")}
    estimate = dc.mle(model, demo.data.query("id <= 300"), fixed=fixed, starts=1)
    draws = pd.DataFrame([draw["birth"] for draw in estimate.draws(1024)])
    expected = np.sqrt(np.diag(estimate._problem.first_step().covariance))
    np.testing.assert_allclose(draws.std(), expected, rtol=0.05)


def test_it_is_saved_without_its_data_and_opens_as_it_was(estimate, data, tmp_path):
    estimate.save(tmp_path / "mle.nc")
    loaded = dc.load(tmp_path / "mle.nc", model=training())
    for same in (loaded, pickle.loads(pickle.dumps(dc.load(tmp_path / "mle.nc")))):
        assert isinstance(same, dc.Estimate) and repr(same) == repr(estimate)
        assert (same.params, same.fixed, same.loglik) == (estimate.params, HELD, estimate.loglik)
        pd.testing.assert_frame_equal(same.covariance, estimate.covariance)
    expected = estimate.counterfactual(FREE, draws=4)
    pd.testing.assert_frame_equal(loaded.counterfactual(FREE, draws=4), expected)

    (tmp_path / "mle.microdata.h5").unlink()
    bare = dc.load(tmp_path / "mle.nc", model=training())
    assert not bare.has_data and {"person", "row"}.isdisjoint(
        d for n in bare.idata.subtree for d in n.dims
    )
    assert bare.derive(lambda p: p["taste"])["sd"].item() > 0
    given = dc.load(tmp_path / "mle.nc", model=training(), data=data)
    pd.testing.assert_frame_equal(given.counterfactual(FREE, draws=4), expected)
    with pytest.raises(dc.InputError, match="not the model that was fitted"):
        dc.load(tmp_path / "mle.nc", model=training(periods=range(7)), data=data)


def test_the_first_saved_estimate_opens():
    estimate = dc.load(TESTS / "formats/estimate_v3.nc")
    assert estimate.table.loc["replacement_cost", "mle_se"] > 0
    assert estimate.counterfactual("half_price", draws=2)["difference_q95"].notna().all()


def test_a_table_shows_a_policy_under_both(estimate, fit):
    tables = {
        "Posterior": fit.counterfactual(FREE, draws=4),
        "MLE": estimate.counterfactual(FREE, draws=4),
    }
    text = dc.table(tables, parameters=TRAINS, digits=4)
    assert f"{plain_effect(estimate.params):.4f}" in text and "mean skill" not in text
    assert "posterior means" in text and "classical estimate" in text
    with pytest.raises(dc.InputError, match="only one of them"):
        dc.table([fit, tables["MLE"]])


def test_elasticities_are_the_logarithmic_derivatives(estimate):
    params, fees = estimate.params, np.arange(3)

    def log_share(scale, **changes):
        return np.log(np.mean([plain_training(params | changes, fee * scale) for fee in fees]))

    expected = {
        "fee": log_share(1 + 1e-6) - log_share(1),
        "discount": log_share(1, discount=0.9 * (1 + 1e-6)) - log_share(1),
    }
    for name, change in expected.items():
        table = estimate.elasticities(name, draws=2)
        assert table.loc[TRAINS, "elasticity"] == pytest.approx(change / 1e-6, rel=2e-3)
    one = estimate.elasticities("fee", people=pd.DataFrame({"fee": [2]}), draws=2)
    change = np.log(plain_training(params, 2 + 2e-6) / plain_training(params, 2))
    assert one.loc[TRAINS, "elasticity"] == pytest.approx(change / 1e-6, rel=2e-3)


def test_a_temporary_rise_moves_training_to_other_periods(estimate):
    table = estimate.elasticities("fee", start=2, draws=2)["elasticity"].xs(TRAINS, level="outcome")
    policy = dc.Policy(covariates={"fee": lambda fee: 1.001 * fee}, start=2, end=2)
    effect = estimate.counterfactual(policy, by="period", draws=2).loc[(2, TRAINS)]
    expected = effect["difference"] / effect["baseline"] / 0.001
    assert table["temporary", 2] == pytest.approx(expected, rel=5e-3)
    assert list(table["permanent"].index) == [2, 3, 4, 5]
    assert table["permanent", 4] < -0.1 < table["temporary", 4]
    lasting = estimate.elasticities("discount", start=2, draws=2)
    assert lasting.index.unique("rise").tolist() == ["permanent"]
    drawn = dc.plots.policy(lasting, TRAINS).axes[0].lines[1]
    np.testing.assert_allclose(drawn.get_ydata(), lasting.xs(TRAINS, level="outcome")["elasticity"])
    with pytest.raises(dc.InputError, match="Did you mean 'fee'"):
        estimate.elasticities("fees")


def test_outcomes_by_a_state_and_by_a_column_that_changes(data, tmp_path):
    rows = data.query("id <= 60").assign(year=lambda rows: 1990 + rows["period"] + rows["id"] % 2)
    dc.mle(training(), rows, fixed=HELD, starts=1).save(tmp_path / "mle.nc")
    estimate = dc.load(tmp_path / "mle.nc", model=training())

    def trains(by):
        return estimate.counterfactual(FREE, by=by, draws=2).xs(TRAINS, level="outcome")["policy"]

    # Without the fee everyone is alike, and half of them start a year late.
    by_period, by_year = trains("period"), trains("year")
    assert list(by_year.index) == list(range(1990, 1997))
    np.testing.assert_allclose(by_year.iloc[1:-1], by_period.rolling(2).mean()[1:])
    # A skill of 5 is reached only in the last period, when training has no return.
    assert trains("skill")[5] == pytest.approx(1 / (1 + np.exp(-estimate.params["taste"])))
    with pytest.raises(dc.InputError, match="cannot join a state"):
        trains(["skill", "period"])
    with pytest.raises(dc.InputError, match="group in outcomes"):
        trains("choice")
