import pickle

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
from small_models import TRIAL, training

import bayes_dcdp as dc


def test_arviz_predictive_plots_before_and_after_saving(data, tmp_path):
    fit = dc.sample(training(), data[:600], **TRIAL | {"draws": 100})
    fit.save(tmp_path / "fit.nc")
    loaded = dc.load(tmp_path / "fit.nc", model=training())
    plt.switch_backend("agg")
    az.plot_ppc_dist(fit.idata, backend="matplotlib", num_samples=3)
    az.plot_loo_pit(loaded.idata, backend="matplotlib")
    plt.close("all")
    observed, simulated = (
        fit.idata[g]["history"] for g in ("observed_data", "posterior_predictive")
    )
    np.testing.assert_array_equal(
        simulated, pickle.loads(pickle.dumps(loaded.idata))["posterior_predictive"]["history"]
    )
    assert abs(simulated.mean() - observed.mean()) < 0.2 * observed.std()
    assert abs(az.loo_pit(fit.idata)["history"].mean() - 0.5) < 0.08
