"""A coarse solver is refined until it no longer moves the estimates, or refused."""

import numpy as np
import pandas as pd
import pytest
from small_models import HELD, TRIAL

import bayes_dcdp as dc
from bayes_dcdp.inference.posterior import refinement

FIXED = HELD | {"price_mean": 0, "price_persistence": 0.7, "price_sd": 0.7}


def buying(points):
    return dc.DynamicModel(
        periods=range(4),
        states={"price": dc.AR1(np.linspace(-4.5, 4.5, points))},
        utility={"wait": 0, "buy": lambda x, p: -p.slope * x.price},
        parameters={"slope": "Normal(0, 3)"},
    )


@pytest.fixture(scope="module")
def buyers():
    people = pd.DataFrame({"price": np.random.default_rng(0).normal(size=400)})
    return buying(121).simulate(FIXED | {"slope": 1}, people=people, seed=1)


def test_estimates_do_not_depend_on_the_grid(buyers, tmp_path):
    fine, coarse = (dc.mle(buying(n), buyers, fixed=FIXED, starts=1) for n in (121, 4))
    error = fine.table.at["slope", "mle_se"]
    assert fine.refinements == 0 and coarse.refinements > 1
    assert coarse.params["slope"] == pytest.approx(fine.params["slope"], abs=error / 2)

    model, settings = buying(4), TRIAL | {"fixed": FIXED, "checkpoint": tmp_path / "run"}
    fit, resumed = (dc.sample(model, buyers, **settings) for _ in range(2))
    assert fit.record["refinements"] == resumed.record["refinements"] == coarse.refinements
    assert fit.model is model and abs(dc.compare(fit, coarse).at["slope", "gap"]) < 1
    pd.testing.assert_frame_equal(fit.summary(), resumed.summary())
    fit.save(tmp_path / "fit.nc")
    loaded = dc.load(tmp_path / "fit.nc", model=model)
    pd.testing.assert_frame_equal(fit.predict(seed=0), loaded.predict(seed=0))


def test_a_solver_that_stays_too_coarse_is_refused(buyers, monkeypatch):
    monkeypatch.setattr(refinement, "MOST_REFINEMENTS", 0)
    with pytest.raises(dc.InputError, match=r"too coarse.*moves slope"):
        dc.mle(buying(4), buyers, fixed=FIXED, starts=1)
