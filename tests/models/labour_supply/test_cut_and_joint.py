"""The samplers of a model in steps, on one so small that quadrature gives its posterior."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from small_models import QUICK

import bayes_dcdp as dc
from bayes_dcdp.core.base import Model, Problem
from bayes_dcdp.core.parameters import Parameter
from bayes_dcdp.core.steps import Step
from bayes_dcdp.core.summaries import statistics
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.inference.posterior.prior_set import PriorSet
from bayes_dcdp.inference.posterior.step_posterior import StepPosterior
from bayes_dcdp.inference.sampling.steps.grid import draw_from_grid


def first(a):
    return (a - 1) / 0.3


def second(a, b, c, xp=np):
    """Given a, they pin b and c down far more closely than a is known. The last informs a."""
    return xp.stack([(b - xp.exp(a)) / 0.05, (c + xp.sin(b) + c**3 / 10) / 0.1, (b - 2) / 0.8])


class Curved(Problem):
    ids, explains = pd.Index(["all"]), ()

    def __init__(self, model, data):
        self.model, self.data, self.notes = model, data, []
        self.parameters = {name: Parameter("Normal(0, 3)", widen=False) for name in "abc"}

    def steps(self):
        def linearised(values):
            point = np.array([values[name] for name in "abc"])
            slopes = [second(*(point + 1e-20j * axis)).imag[:, None] * 1e20 for axis in np.eye(3)]
            return second(*point), dict(zip("abc", slopes))

        joint = self.model.joint
        return [
            Step("one", ["a"], lambda p: -(first(p["a"]) ** 2) / 2, feeds_back=joint),
            Step(
                "two",
                ["b", "c"],
                lambda p: -(second(p["a"], p["b"], p["c"], pt) ** 2).sum() / 2,
                misfit=lambda values: lambda points: second(values["a"], *points.T).T,
                linearised=linearised,
                surrogate=self.model.surrogate,
                feeds_back=joint,
            ),
        ]

    def loglik(self, params):
        return sum(step.loglik(params) for step in self.steps())[None]

    def replicate(self, values, rng):
        return self.data

    def summarise(self, data):
        return statistics({"mean": data.mean().rename_axis("column")})

    def scenarios(self, policy):
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True, eq=False)
class TwoSteps(Model):
    name = title = "two_steps"
    joint: bool
    surrogate: bool

    def bind(self, data):
        return Curved(self, data)

    def columns(self):
        return {"x": "unused"}

    simulate = published = None


def by_quadrature(joint, a):
    grid = np.meshgrid(a, np.linspace(0, 12, 400), np.linspace(-1.6, 1.6, 60), indexing="ij")
    mass = np.exp(-(second(*grid) ** 2).sum(axis=0) / 2 - (grid[1] ** 2 + grid[2] ** 2) / 18)
    if not joint:
        mass /= mass.sum(axis=(1, 2), keepdims=True)
    mass *= np.exp(-(first(grid[0]) ** 2) / 2 - grid[0] ** 2 / 18)
    points = np.reshape(grid, (3, -1))
    mean = np.average(points, 1, mass.ravel())
    return mean, np.average((points.T - mean) ** 2, 0, mass.ravel()) ** 0.5


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("surrogate", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_against_quadrature(joint, surrogate):
    settings = QUICK if surrogate else QUICK | {"draws": 1000}  # Plain NUTS is slow along the bend.
    fit = dc.sample(
        TwoSteps(joint=joint, surrogate=surrogate), pd.DataFrame({"x": [0.0]}), **settings
    )
    table, a = fit.summary(), np.linspace(-0.3, 2.3, 60)
    (mean, sd), (other, _) = by_quadrature(joint, a), by_quadrature(not joint, a)
    allowed = 3.5 * sd / np.sqrt(table["ess_bulk"])
    assert (abs(table["mean"] - mean) < allowed).all() and abs(other - mean)[0] > 2 * allowed["a"]
    np.testing.assert_allclose(table["sd"], sd, rtol=0.2)
    assert all(f.passed for f in fit.findings if f.topic in ("Surrogate", "Feedback"))


def test_a_first_step_with_a_surrogate_against_quadrature():
    model = TwoSteps(joint=False, surrogate=True)
    table = dc.sample(model, pd.DataFrame({"x": [0.0]}), fixed={"a": 1}, **QUICK).summary()
    mean, sd = (found[1:] for found in by_quadrature(False, [1.0]))
    assert (abs(table["mean"] - mean) < 3.5 * sd / np.sqrt(table["ess_bulk"])).all()
    np.testing.assert_allclose(table["sd"], sd, rtol=0.2)


@pytest.mark.parametrize("fixed", [{"a": 1}, {"a": 1, "b": np.e}])
def test_a_grid_of_one_or_two_parameters_against_quadrature(fixed):
    """The posterior is narrower than a cell of the grid that spans the prior."""
    problem = TwoSteps(joint=False, surrogate=False).bind(pd.DataFrame({"x": [0.0]}))
    posterior = Posterior(problem, PriorSet(problem, None, fixed))
    prior_draws = posterior.priors.draw(500, np.random.default_rng(0))
    step = StepPosterior(posterior, problem.steps()[1], prior_draws)
    thetas = draw_from_grid(step, prior_draws[:200], [0], lambda row: None).thetas
    b = [fixed["b"]] if "b" in fixed else np.linspace(2.4, 3, 200)
    points = np.reshape(np.meshgrid(b, np.linspace(-1, 0.2, 200)), (2, -1))
    mass = np.exp(-(second(1, *points) ** 2).sum(axis=0) / 2 - (points**2).sum(axis=0) / 18)
    points = points[-thetas.shape[1] :]
    mean, sd = (
        np.average(points, 1, mass),
        np.diag(np.atleast_2d(np.cov(points, aweights=mass))) ** 0.5,
    )
    assert (abs(thetas.mean(axis=0) - mean) < 3.5 * sd / np.sqrt(200)).all()
    np.testing.assert_allclose(thetas.std(axis=0), sd, rtol=0.2)
