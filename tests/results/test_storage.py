import subprocess
import sys

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_models import TESTS, training

import bayes_dcdp as dc

FIXTURES = TESTS / "formats"


def test_the_result_works_with_arviz_before_and_after_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = dc.load(tmp_path / "fit.nc")
    assert type(loaded.idata) is xr.DataTree and fit.converged
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert az.loo(loaded.idata).elpd == az.loo(fit.idata).elpd
    assert az.loo(loaded.idata).n_data_points == 600
    az.plot_prior_posterior(loaded.idata)
    np.testing.assert_allclose(
        fit.idata["log_likelihood"]["history"][0, 0], training().loglik(fit.draws(1)[0], fit.data)
    )
    with pytest.raises(dc.InputError, match="already exists"):
        fit.save(tmp_path / "fit.nc")
    with pytest.raises(dc.InputError, match="model=your_model"):
        loaded.predict()
    with pytest.raises(dc.InputError, match="not the model that was fitted"):
        dc.load(tmp_path / "fit.nc", model=training(utility=training().utility | {"work": 0}))


def test_files_of_format_1_open_whole_in_a_fresh_process():
    script = f"""
import bayes_dcdp as dc
fit = dc.load({str(FIXTURES / "fit_v1.nc")!r})
fit._verify_model()
assert {{"data_hash", "options", "priors", "versions", "seed"}} <= set(fit.record)
assert len(fit.predict(seed=0)) == len(fit.data) and len(dc.check(fit)) > 5
assert fit.counterfactual("half_price", draws=10).loc["share choosing replace", "difference"] > 0
prior = dc.load_prior({str(FIXTURES / "prior_v1.toml")!r})
table = fit.summary()
assert ((prior.draws(seed=0).mean() - table["mean"]) / table["sd"]).abs().max() < 0.2
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_foreign_and_future_files_are_refused(fit, tmp_path):
    (tmp_path / "junk.nc").write_bytes(b"\x80\x04 a pickle")
    with pytest.raises(dc.InputError, match="not a fit"):
        dc.load(tmp_path / "junk.nc")
    xr.DataTree(xr.Dataset(attrs={"bayes_dcdp_format": 99, "bayes_dcdp_record": "{}"})).to_netcdf(
        tmp_path / "new.nc"
    )
    with pytest.raises(dc.InputError, match="Upgrade"):
        dc.load(tmp_path / "new.nc")


def test_a_fit_of_format_2_keeps_its_weights_and_first_step():
    fit = dc.load(FIXTURES / "fit_v2.nc")
    fit._verify_model()
    first, last = fit.draws(2)
    assert first["birth"]["married"] != last["birth"]["married"]
    assert fit.record["weights"] == "w" and fit._problem.survey_weights.nunique() == 3
