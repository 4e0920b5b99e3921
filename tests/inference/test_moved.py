from importlib import import_module

import pytest

import bayes_dcdp as dc


@pytest.mark.parametrize(
    "path", ["fit.Fit", "estimate.Estimate", "joint_prior.JointPrior", "calibration.Calibration"]
)
def test_released_paths_lead_to_the_exported_classes(path):
    module, name = path.split(".")
    assert getattr(import_module(f"bayes_dcdp.inference.{module}"), name) is getattr(dc, name)
