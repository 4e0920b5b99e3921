"""Shrinks every fit, so that notebooks and the manual's examples run in seconds."""

import bayes_dcdp as dc
from bayes_dcdp.checks import numerical_error
from bayes_dcdp.inference.geometry import ridge
from bayes_dcdp.models.parameters import by_element
from bayes_dcdp.models.volunteering import guards
from bayes_dcdp.results import assemble
from bayes_dcdp.results.fit import Fit

PEOPLE = 80
# Few covariate groups, who enter late, make a quick solver.
FEWER_GROUPS = {
    "work_marriage": lambda data: data.query("education == 16 and nonwhite == 0"),
    "welfare": lambda data: data.assign(
        benefit_base=4000.0, benefit_per_child=1300.0, schooling=11
    ),
}
OPTIONS = {
    "volunteering": {"histories": 256, "anchors": 1, "free": "core"},
    "labour_supply": {"grid": "rough"},
}


def _smaller(function, **forced):
    def run(model, data, *, fixed=None, **settings):
        data = FEWER_GROUPS.get(model.name, lambda data: data)(data)
        if "id" in data:
            data = data[data["id"].isin(data["id"].unique()[:PEOPLE])]
        if model.name in OPTIONS:
            model = model.with_options(**OPTIONS[model.name])
        elif (
            model.name in dc.models.BUILT_IN
            and "priors" not in settings
            and getattr(model, "tiers", None) is None
        ):
            # All but the first of the coefficients are held at the published values.
            parameters = model.bind(data).parameters
            vectors = {n: p for n, p in parameters.items() if p.labels and not p.simplex}
            known = by_element(
                vectors, {n: v for n, v in model.published().items() if n in vectors}, False
            )
            fixed = dict(list(known.items())[1:]) | (fixed or {})
        return function(model, data, fixed=fixed, **settings | forced)

    return run


def _three_draws(method):
    return lambda *arguments, **named: method(*arguments, **named | {"draws": 3})


def shrink(monkeypatch):
    monkeypatch.setattr(
        dc, "sample", _smaller(dc.sample, draws=40, tune=20, chains=2), raising=False
    )
    monkeypatch.setattr(dc, "mle", _smaller(dc.mle, starts=1), raising=False)
    for name in ("derive", "counterfactual"):
        monkeypatch.setattr(Fit, name, _three_draws(getattr(Fit, name)))
    monkeypatch.setattr(ridge, "MAX_KNOTS", {1: 4, 2: 2})
    monkeypatch.setattr(assemble, "PREDICTIVE_DRAWS", 3)
    monkeypatch.setattr(numerical_error, "DRAWS", 30)
    monkeypatch.setattr(guards, "CHECKED_DRAWS", 1)
    monkeypatch.setattr(guards, "FEWEST", 16)
