import numpy as np
import pandas as pd
import pytest
from scipy import stats
from small_models import QUICK, trainees, training

import bayes_dcdp as dc


def many_coefficients():
    """Thirty bonuses for past training: patience multiplies each one's effect on choices."""
    labels = list(map(str, range(30)))

    def pay(x, p):
        return p.bonus[x.job.astype(int)] * x.skill

    model = training(
        covariates=["job"],
        utility={"work": pay, "train": lambda x, p: pay(x, p) - 0.5},
        parameters={"bonus": dc.Parameter("Normal(0, 5)", labels=labels)},
    )
    truth = {"bonus": np.linspace(-0.05, 0.15, 30), "discount": 0.8}
    return model, model.simulate(truth, people=pd.DataFrame({"job": np.arange(900) % 30}), seed=0)


@pytest.mark.slow
def test_default_priors_are_neutral_and_independent_ones_get_a_warning():
    model, data = many_coefficients()
    neutral = dc.sample(model, data, **QUICK)
    with pytest.warns(dc.FitWarning, match="volume of the other parameters' priors"):
        dragged = dc.sample(model, data, priors={"bonus": "Normal(0, 5)"}, **QUICK)
    curve = dc.profile(neutral, "discount")
    reference, found = curve["mass"] @ curve.index, neutral.summary().loc["discount"]
    assert abs(found["mean"] - reference) < 0.35 * found["sd"]
    assert dragged.summary().loc["discount", "mean"] < reference - 0.2
    # Neutrality leaves the discount factor's own prior alone.
    assert (
        stats.kstest(
            neutral.idata["prior"]["discount"].to_numpy().ravel(), stats.beta(8, 2).cdf
        ).pvalue
        > 0.001
    )


@pytest.mark.filterwarnings("ignore::bayes_dcdp.FitWarning")
def test_discount_factors_by_type_are_profiled_on_their_own_scale():
    by_type = {"discount": dc.Parameter("Beta(2, 2)", by_type=True)}
    model = training().with_options(types=dc.Types(2), parameters=by_type)
    fixed = {"taste": -1.0, "type_shares": [0.5, 0.5]}
    truth = fixed | {"money": 1.0, "discount": [0.4, 0.9]}
    data = model.simulate(truth, people=trainees(300), seed=0)
    fit = dc.sample(model, data, fixed=fixed, **QUICK | {"chains": 1})
    assert [f.passed for f in fit.findings if f.topic == "Prior volume"] == [True, True]
    estimate = dc.mle(model, data, fixed=fixed, starts=1)
    for name, row in fit.summary().filter(like="discount", axis=0).iterrows():
        curve = dc.profile(fit, name)
        assert abs(curve["mass"] @ curve.index - row["mean"]) < 0.35 * row["sd"]
        at_the_mle = np.interp(estimate.table.at[name, "mle"], curve.index, curve["loglik"])
        assert at_the_mle == pytest.approx(estimate.loglik, abs=0.3)
