"""`dc.check`'s measure of the error from interpolating Emax."""

import re
from dataclasses import replace

import pytest
from normal_models import SHOCKS, TRUTH, people, trades

import bayes_dcdp as dc
from bayes_dcdp.checks.numerical_error import numerical_error
from bayes_dcdp.results import assemble


@pytest.mark.parametrize(("knots", "harmless"), [([1, 2, 2, 4, 7, 11], True), ([6], False)])
def test_the_measured_shift_is_that_of_the_estimate(monkeypatch, knots, harmless):
    monkeypatch.setattr(assemble, "PREDICTIVE_DRAWS", 10)
    full, truth = trades(periods=16), TRUTH | {"growth": 0.05}
    data = full.simulate(truth, people=people(40), periods=8, seed=0)
    model = full.with_options(normal_shocks=replace(SHOCKS, knots={"skill": knots}))
    fixed = {name: value for name, value in truth.items() if name != "discount"}
    rough, exact = (
        dc.mle(m, data, fixed=fixed, starts=1).table.loc["discount"] for m in (model, full)
    )
    shift = abs(rough["mle"] - exact["mle"]) / rough["mle_se"]
    fit = dc.sample(model, data, fixed=fixed, draws=100, tune=30, chains=1, seed=0, progress=False)
    finding = numerical_error(fit)
    measured = float(re.search(r"at most (\S+) s\.d\.", finding.verdict)[1])
    assert finding.passed == harmless == (shift < 0.25)
    assert measured == pytest.approx(shift, rel=0.5, abs=0.1)
