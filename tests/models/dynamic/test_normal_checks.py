"""`dc.check`'s measure of the error from interpolating Emax."""

from dataclasses import replace

from normal_models import SHOCKS, TRUTH, people, trades

import bayes_dcdp as dc
from bayes_dcdp.checks import numerical_error
from bayes_dcdp.results import assemble

SHORT = {"draws": 60, "tune": 30, "chains": 1, "seed": 0, "progress": False}


def all_but(values, *free):
    return {name: value for name, value in values.items() if name not in free}


def test_check_tells_harmless_knots_from_harmful_ones(monkeypatch):
    monkeypatch.setattr(numerical_error, "DRAWS", 60)
    monkeypatch.setattr(assemble, "PREDICTIVE_DRAWS", 10)
    truth = TRUTH | {"growth": 0.05}
    data = trades(periods=16).simulate(truth, people=people(40), periods=8, seed=0)
    for knots, harmless in [([1, 2, 2, 4, 7, 11], True), ([], False)]:
        model = trades(periods=16, normal_shocks=replace(SHOCKS, knots={"skill": knots}))
        fit = dc.sample(model, data, fixed=all_but(truth, "taste"), **SHORT)
        finding = numerical_error.numerical_error(fit)
        assert finding.passed == harmless and "s.d. (taste)" in finding.verdict
