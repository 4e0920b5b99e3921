"""A model as an observed variable of the user's own PyMC model."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
from small_models import HELD, training

import bayes_dcdp as dc


# PyMC's own backend takes a minute to compile, and runs any simulator of ours as Python.
@pytest.mark.filterwarnings("ignore:Numba will use object mode")
@pytest.mark.parametrize("mode", ["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.slow)])
def test_arviz_tables_and_comparisons_take_the_result(data, mode):
    model, rows = training(), data.query("id <= 30")
    quiet = {"progressbar": False, "compile_kwargs": {"mode": mode}}
    with pm.Model():
        centre = pm.Normal("centre", 0, 1)
        params = HELD | {"money": pm.Normal("money", 1, 1), "taste": pm.Normal("liking", centre)}
        dc.observe(model, params, rows)
        sampler = "nutpie" if mode == "NUMBA" else "pymc"
        idata = pm.sample(40, tune=20, chains=1, nuts_sampler=sampler, random_seed=1, **quiet)
        pm.compute_log_likelihood(idata, **quiet)
        few = idata.isel(draw=slice(3), missing_dims="ignore")
        few = pm.sample_posterior_predictive(few, **quiet)

    first = idata["posterior"].isel(chain=0, draw=0)
    values = HELD | {"money": first["money"].item(), "taste": first["liking"].item()}
    np.testing.assert_allclose(idata["log_likelihood"]["history"][0, 0], model.loglik(values, rows))
    with warnings.catch_warnings(action="ignore"):  # So few draws are not reliable.
        assert az.loo(idata).n_data_points == 30
    copies = few["posterior_predictive"]["history"]
    assert copies.shape == (1, 3, 30) and copies.std("draw").mean() > 0
    az.plot_ppc_dist(few, backend="none", num_samples=2)

    text = dc.table(idata)
    assert (
        all(name in text for name in ("taste", "centre", "(fixed)", "180")) and "liking" not in text
    )
    table = dc.compare(idata, dc.mle(model, rows, fixed=HELD, starts=1))
    assert table.loc[["money", "taste"], "gap"].abs().max() < 1
    with pytest.raises(dc.InputError, match="different data"):
        dc.compare(idata, dc.mle(model, data, fixed=HELD, starts=1))


def test_it_needs_an_open_model_and_a_free_parameter(data):
    params = HELD | {"money": 1, "taste": 0}
    with pytest.raises(dc.InputError, match="inside"):
        dc.observe(training(), params, data)
    with pm.Model(), pytest.raises(dc.InputError, match="No parameter"):
        dc.observe(training(), params, data)
