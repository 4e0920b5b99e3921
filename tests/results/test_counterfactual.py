import pytest
from small_models import TRAINING_TRUTH, trainees, training

import bayes_dcdp as dc


def test_counterfactuals_share_their_shocks(fit):
    assert (
        fit.counterfactual({"money": lambda money: money}, draws=10).filter(like="difference") == 0
    ).all(axis=None)
    found = fit.counterfactual(dc.Policy(covariates={"fee": 0}), draws=40).loc[
        "share choosing train"
    ]
    true = [
        (training().simulate(TRAINING_TRUTH, people=people, seed=0)["choice"] == "train").mean()
        for people in (trainees(30_000), trainees(30_000) * 0)
    ]
    assert found["difference"] == pytest.approx(true[1] - true[0], abs=0.03)
    assert 0 < found["difference_q05"] < found["difference"] < found["difference_q95"]
    banned = fit.counterfactual(
        dc.Policy(options={"feasible": {"train": lambda x: x.period < 0}}), draws=2
    )
    biased = dc.Policy(options={"agent": "naive"}, parameters={"present_bias": 0.5})
    assert fit.counterfactual(biased, draws=2).loc["mean skill", "difference"] < 0
    assert banned.loc["mean skill", "policy"] == 0
