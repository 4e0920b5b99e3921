"""Shrinks every fit, so that notebooks and the manual's examples run in seconds."""

import nutpie

import bayes_dcdp as dc
from bayes_dcdp.checks import numerical_error
from bayes_dcdp.core.parameters import by_element
from bayes_dcdp.inference.geometry import ridge, survey
from bayes_dcdp.inference.posterior import mode_search
from bayes_dcdp.inference.sampling import walnuts, walnuts_chain
from bayes_dcdp.inference.sampling.steps import corrected, surrogate
from bayes_dcdp.models.labour_supply.life_cycle.solve import GRIDS
from bayes_dcdp.models.volunteering import experiments
from bayes_dcdp.report import policies
from bayes_dcdp.results import assemble, predictive
from bayes_dcdp.results.result import Result

PEOPLE = 80
# Few covariate groups, who enter late, make a quick solver.
FEWER_GROUPS = {
    "work_marriage": lambda data: data.query("education == 16 and nonwhite == 0"),
    "volunteering": lambda data: _first(data.query("education == 1"), 24),
    "welfare": lambda data: data.assign(
        benefit_base=4000.0, benefit_per_child=1300.0, schooling=11
    ),
}
OPTIONS = {
    "volunteering": {
        "histories": 256,
        "anchors": 1,
        "rounds": 1,
        "free": "crra_exponent,warm_glow[constant]",
    },
    "labour_supply": {"trend_degree": 1},
}
LIFE_CYCLE_HELD = [
    "childcare_cost",
    "offered_gap",
    "wage_shock_sd",
    "initial_wage_sd",
    "wage_growth",
]


def _first(data, people):
    return data[data["id"].isin(data["id"].unique()[:people])] if "id" in data else data


def _held(model, data):
    """All but the first of the coefficients, at the published values."""
    parameters = model.bind(data).parameters
    vectors = {n: p for n, p in parameters.items() if p.labels and not p.simplex}
    known = by_element(vectors, {n: v for n, v in model.published().items() if n in vectors}, False)
    return dict(list(known.items())[1:])


def _smaller(function, **forced):
    def run(model, data, *, fixed=None, **settings):
        data = _first(FEWER_GROUPS.get(model.name, lambda data: data)(data), PEOPLE)
        if model.name == "labour_supply" and 3 in model.run:
            fixed = {name: model.published()[name] for name in LIFE_CYCLE_HELD} | (fixed or {})
        if model.name in OPTIONS:
            model = model.with_options(**OPTIONS[model.name])
            model = model.with_options(reweighted=8) if getattr(model, "reweighted", 0) else model
        elif (
            type(model).__name__ == dc.models.BUILT_IN.get(model.name)
            and "priors" not in settings
            and getattr(model, "tiers", None) is None
        ):
            fixed = _held(model, data) | (fixed or {})
        return function(model, data, fixed=fixed, **settings | forced)

    return run


def shorter_command(arguments):
    """The arguments of `bayes-dcdp`, with flags that do the same for a fit there."""
    if arguments[0] not in ("fit", "demo"):
        return arguments
    flags = ["--draws", "40", "--tune", "10", "--chains", "1"]
    if arguments[:2] == ["fit", "work_marriage"]:
        data = dc.read(arguments[arguments.index("--data") + 1])
        flags += [f"--fix={n}={v}" for n, v in _held(dc.models.WorkMarriage(), data).items()]
    return [*arguments, *flags]


def _with(function, **forced):
    return lambda *arguments, **named: function(*arguments, **named | forced)


def shrink(monkeypatch):
    monkeypatch.setattr(
        dc, "sample", _smaller(dc.sample, draws=60, tune=10, chains=1), raising=False
    )
    monkeypatch.setattr(dc, "mle", _smaller(dc.mle, starts=1), raising=False)
    distance, lives, types = (
        dc.minimum_distance,
        experiments.life_outcomes,
        Result.type_probabilities,
    )
    monkeypatch.setattr(
        dc,
        "minimum_distance",
        lambda model, data, **named: distance(model, _first(data, 400), **named),
        raising=False,
    )
    for name in ("derive", "counterfactual", "elasticities", "log_score"):
        monkeypatch.setattr(Result, name, _with(getattr(Result, name), draws=2))
    monkeypatch.setattr(Result, "type_probabilities", lambda fit, draws=2: types(fit, 2))
    for module in (assemble, predictive):
        monkeypatch.setattr(module, "PREDICTIVE_DRAWS", 3)
    monkeypatch.setattr(numerical_error, "DRAWS", 30)
    for name in ("DRAWS", "ENOUGH_DRAWS", "FEWEST_DRAWS"):
        monkeypatch.setattr(policies, name, 2)
    monkeypatch.setattr(policies, "MOST_POLICIES", 1)

    # A rough map and short trajectories: these chains need only run, not mix.
    monkeypatch.setattr(mode_search, "STARTS", 1)
    monkeypatch.setattr(survey, "lopsided_modes", lambda ridge: [])
    monkeypatch.setattr(ridge, "MAX_KNOTS", {1: 4, 2: 2})
    monkeypatch.setattr(nutpie, "sample", _with(nutpie.sample, maxdepth=2))
    monkeypatch.setattr(walnuts, "MOST_DOUBLINGS", 2)
    monkeypatch.setattr(walnuts_chain, "_PILOT_DRAWS", 3)

    for name in GRIDS:
        monkeypatch.setitem(GRIDS, name, (13, 3, 8))
    monkeypatch.setattr(surrogate, "PILOTS", 2)
    monkeypatch.setattr(corrected, "CHECKED_DRAWS", 1)
    survey_of = dc.models.LabourSupply.simulate
    monkeypatch.setattr(dc.models.LabourSupply, "simulate", _with(survey_of, n=12_000, strength=8))

    monkeypatch.setattr(
        experiments,
        "life_outcomes",
        lambda *arguments: lives(*arguments[:-2], 8, arguments[-1]),
    )
