"""Small declared models, and checks that several test files share."""

from pathlib import Path

import numpy as np
import pandas as pd

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import by_element
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.inference.posterior.space import Space, held_values

TESTS = Path(__file__).parent.parent
ROOT, CASES = TESTS.parent, TESTS / "cases"
TRAINING_TRUTH = {"money": 1.0, "taste": -1.0, "discount": 0.8}
QUICK = {"draws": 250, "tune": 100, "chains": 2, "seed": 1, "progress": False}
HELD = {"discount": 0.9}
TRIAL = QUICK | {"draws": 40, "tune": 20, "chains": 1, "fixed": HELD}


def training(**changes):
    parts = {
        "name": "training",
        "periods": range(6),
        "covariates": ["fee"],
        "states": {"skill": dc.State(range(7), start=0, next=lambda x: x.skill + x.chose("train"))},
        "utility": {
            "work": lambda x, p: p.money * 0.5 * x.skill,
            "train": lambda x, p: p.money * (0.5 * x.skill - x.fee) + p.taste,
        },
        "parameters": {"money": "Normal(0, 3)", "taste": "Normal(0, 5)"},
        "period_years": 1,
    }
    return dc.DynamicModel(**parts | changes)


def trainees(n):
    return pd.DataFrame({"fee": np.arange(n) % 3})


def likelihood_at(model, data, params, fixed=None):
    problem = model.bind(data)
    space = Space(problem.parameters, held_values(problem, fixed, set()))
    x = space.unconstrain(by_element(problem.parameters, params, strict=False))
    return Likelihood(problem, space), x


def assert_gradient(model, data, params, fixed=None, tolerance=1e-5):
    """Every coordinate of the exact gradient against central differences."""
    likelihood, x = likelihood_at(model, data, params, fixed)
    scale = likelihood.space.default_start()[1]
    differences = [
        (likelihood.pointwise(x + 1e-6 * step) - likelihood.pointwise(x - 1e-6 * step)).sum() / 2e-6
        for step in np.diag(scale)
    ]
    gradient = likelihood(x)[1] * scale
    assert np.abs(gradient).max() > 0.01
    np.testing.assert_allclose(gradient, differences, rtol=tolerance, atol=tolerance)


def assert_recovers(estimate, truth, within=3.5):
    problem_truth = {}
    for name, value in truth.items():
        labels = estimate.params[name].index if np.ndim(value) else None
        value = value[labels] if isinstance(value, pd.Series) else value
        problem_truth |= (
            {name: value} if labels is None else dict(zip((f"{name}[{k}]" for k in labels), value))
        )
    table = estimate.table.join(pd.Series(problem_truth, name="truth"), how="inner")
    z = (table["mle"] - table["truth"]) / table["mle_se"]
    assert len(z) and z.notna().all() and z.abs().max() < within, z


def logit(utility, parameters, covariates=(), **changes):
    """One choice of work over home: a plain binary logit."""
    parts = {"periods": range(1), "states": {}, "utility": {"home": 0, "work": utility}}
    if not isinstance(parameters, dict):
        parameters = dict.fromkeys(parameters, "Normal(0, 5)")
    return dc.DynamicModel(parameters=parameters, covariates=covariates, **parts | changes)


def choices(works, **columns):
    """Data for `logit`."""
    ids, chosen = np.arange(1, len(works) + 1), np.where(works, "work", "home")
    return pd.DataFrame({"id": ids, "period": 0, "choice": chosen, **columns})


def textbook_logit(works, *columns, weights=1.0):
    """Estimates, and errors from the Hessian and the sandwich, with the intercept first."""
    design = np.column_stack([np.ones(len(works)), *columns])
    works = np.asarray(works)
    units = np.abs(design).max(axis=0)
    design, beta = design / units, np.zeros(design.shape[1])
    for _ in range(30):
        chance = 1 / (1 + np.exp(-design @ beta))
        inverse = np.linalg.inv((design.T * weights * chance * (1 - chance)) @ design)
        scores = design.T * weights * (works - chance)
        beta += inverse @ scores.sum(axis=1)
    sandwich = np.linalg.norm(inverse @ scores, axis=1)
    return beta / units, np.sqrt(np.diag(inverse)) / units, sandwich / units


def give_abilities(monkeypatch, hints=None, **members):
    """To declared models' problems. A subclass, since protocols remember which classes met them."""
    bind = dc.DynamicModel.bind

    def bind_able(model, data):
        problem = bind(model, data)
        problem.__class__ = type("Able", (type(problem),), members)
        problem.hints = hints or problem.hints
        return problem

    monkeypatch.setattr(dc.DynamicModel, "bind", bind_able)
