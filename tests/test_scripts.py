"""What the scripts behind the published figures share."""

import pytest
from quick import shrink
from small_models import TRAINING_TRUTH, trainees, training

import bayes_dcdp as dc


def test_a_scripts_fit_follows_an_edited_prior(monkeypatch, tmp_path, script):
    shrink(monkeypatch)
    monkeypatch.setenv("BAYES_DCDP_RESULTS", str(tmp_path))
    fitted = script("common.py")["fitted"]
    model = training()
    data = model.simulate(TRAINING_TRUTH, people=trainees(30), seed=0)
    for centre in (1, 2):
        priors = {"money": f"Normal({centre}, 0.001)"}
        fit = fitted("study", model, data, priors=priors, fixed={"discount": 0.8}, progress=False)
        assert fit.summary().loc["money", "mean"] == pytest.approx(centre, abs=0.01)
    saved = dc.load(tmp_path / "study.nc")
    assert saved.summary().loc["money", "mean"] == pytest.approx(2, abs=0.01)
