import pytest
from small_models import TRAINING_TRUTH, training

import bayes_dcdp as dc
from bayes_dcdp.engine.problems.declared import DeclaredProblem


@pytest.mark.slow
def test_calibration_passes_a_right_model_and_fails_a_wrong_simulator(data, monkeypatch):
    monkeypatch.setenv("BAYES_DCDP_CORES", "1")
    settings = {"fixed": {"discount": 0.8, "money": 1}, "priors": {"taste": "Normal(-1, 0.5)"}}
    settings |= {"replications": 20, "chains": 1, "draws": 100, "tune": 50, "progress": False}
    assert dc.calibrate(training(), data[:300], **settings).finding.passed
    honest = DeclaredProblem.replicate
    monkeypatch.setattr(
        DeclaredProblem,
        "replicate",
        lambda self, v, rng: honest(self, v | {"taste": v["taste"] + 0.4}, rng),
    )
    for truth in (None, TRAINING_TRUTH):
        assert (
            "Miscalibrated in taste"
            in dc.calibrate(
                training(), data[:300], truth=truth, **settings | {"replications": 10}
            ).finding.verdict
        )
