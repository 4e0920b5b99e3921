"""The runs behind the figures in the card of `labour_supply`. Only `real_couples` has real data."""

import time
import timeit
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from common import fitted, flat, real, report_coverage, run
from scipy import linalg, special, stats

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.inference.posterior.labels import to_frame
from bayes_dcdp.models.labour_supply import design
from bayes_dcdp.models.labour_supply.life_cycle.solve import LifeCycle
from bayes_dcdp.models.labour_supply.parameters import CALIBRATED, SHIFTERS, parameters_of
from bayes_dcdp.models.labour_supply.selection import Selection
from bayes_dcdp.models.labour_supply.survey import HUSBAND

Model = dc.models.LabourSupply
TRUTH = Model().published()
CURVATURES = ["leisure_curvature", "consumption_curvature"]


def appendix_g() -> None:
    """Means over ten samples with strong instruments, so that bias is all that is left."""
    warnings.simplefilter("ignore")
    arms = {
        "least squares": Model(steps=1, selection=False, estimator="ols"),
        "instruments": Model(steps=1, selection=False),
        "instruments and selection": Model(steps=1),
    }
    found = {}
    for seed in range(10):
        data = Model().simulate(TRUTH, n=30_000, seed=seed, strength=6)
        found |= {
            (name, seed): dc.mle(arm, data).table["mle"][CURVATURES] for name, arm in arms.items()
        }
    print(pd.DataFrame(found).T.groupby(level=0).agg(["mean", "sem"]).round(3))


def _cut_by_quadrature(problem, rng: np.random.Generator) -> pd.DataFrame:
    """The posterior that `dc.sample` draws from, on grids, which is ten times quicker."""
    logs, gammas = np.linspace(-4, 4, 321), np.linspace(-12, 12, 1201)
    theta, phi = (np.exp(axis.ravel()) for axis in np.meshgrid(logs, logs / 2))
    v, reduced = np.array([np.ones(len(theta)), theta, -phi]), problem.mrs.reduced
    blur = reduced.noise @ np.linalg.solve(reduced.explained, reduced.noise)
    a, spread, b = (np.sum(v * (m @ v), axis=0) for m in (reduced.explained, reduced.noise, blur))
    density = -0.5 * a / spread - reduced.instruments / 2 * np.log(b / spread)
    density -= 0.5 * (np.log(theta) ** 2 + np.log(phi) ** 2)
    cells, draws = rng.choice(len(theta), 2000, p=special.softmax(density)), []
    found = pd.DataFrame(
        np.c_[theta[cells], phi[cells]] * np.exp(rng.uniform(-1, 1, (2000, 2)) / [80, 160]),
        columns=CURVATURES,
    )
    for row in found[:40].to_dict("records"):
        values = as_values(problem.parameters, TRUTH | row)
        values["taste_shifters"] = rng.multivariate_normal(*problem.mrs.tastes(values))
        logliks = -0.5 * (problem.euler.misfit(values)(gammas[:, None]) ** 2).sum(axis=1)
        draws += [
            *rng.choice(gammas, 50, p=special.softmax(logliks + stats.norm.logpdf(gammas, 0, 3)))
        ]
    return found.assign(intertemporal_curvature=draws)


def weak_instruments() -> None:
    rows, truth = [], flat(TRUTH)
    for seed in range(200):
        problem = Model().bind(Model().simulate(TRUTH, n=20_000, seed=seed, strength=2))
        draws = _cut_by_quadrature(problem, np.random.default_rng(seed))
        covered = (draws.quantile(0.05) < truth[draws.columns]) & (
            truth[draws.columns] < draws.quantile(0.95)
        )
        fuller = problem.mrs.classical({}, CURVATURES)
        wald = np.abs(fuller.values - truth[CURVATURES]) < 1.645 * np.sqrt(
            np.diag(fuller.covariance)
        )
        strength = pd.Series({"Cragg–Donald": fuller.statistics["mrs_cragg_donald"]})
        rows.append(
            pd.concat(
                {
                    "posterior covers": covered,
                    "Fuller covers": wald,
                    "median": draws.median(),
                    "": strength,
                }
            )
        )
    print(pd.DataFrame(rows).astype(float).mean().round(3))


def real_couples() -> None:
    """The CEX extract, with `linearmodels` given the default design and its selection terms."""
    from linearmodels.iv import IVLIML

    model, data = Model(steps=1), real("cex_couples.csv")
    fit, problem = fitted("cex_couples", model, data), model.bind(data)
    print(fit.summary().round(2), to_frame(fit.idata["posterior"]).median().round(2), sep="\n")
    mrs, data = problem.mrs, problem.data
    controls = design.controls(data, design.shifter_columns(data, mrs.shifter_names), [])
    instruments = design.grouped_instruments(data, model.trend_degree)[0]
    terms = Selection(
        [controls, instruments, design.excluded_columns(data, HUSBAND)], mrs.works
    ).terms
    controls = linalg.orth(design.side_by_side(controls, terms)[mrs.works].toarray())
    y = mrs.y * [1, -1, 1]
    textbook = replace(mrs.reduced, noise=mrs.reduced.plain_noise).of(np.diag([1, -1, 1]))
    for name, alpha in [("fuller", 1), ("liml", 0)]:
        theirs = IVLIML(y[:, 0], controls, y[:, 1:], instruments[mrs.works].toarray(), fuller=alpha)
        print(name, dc.mle(model.with_options(estimator=name), data).table[:2].round(2), sep="\n")
        print("without the probit's error:", textbook.estimate(name)[0])
        print("linearmodels:", theirs.fit().params.to_numpy()[-2:])


def derivative() -> None:
    model = Model(steps=3)
    life_cycle = LifeCycle(model, SHIFTERS)
    values = as_values(parameters_of(model, SHIFTERS), TRUTH)
    cotangent = np.ones((1, len(life_cycle.solve(values).tallies)))
    tasks = {
        "solution": lambda: life_cycle.solve(values).moments,
        "solution and gradient": lambda: life_cycle.solve(values).pull_back(cotangent),
        "solution and Jacobian": lambda: life_cycle.linearised(values),
    }
    for name, task in tasks.items():
        print(
            f"{name}: {min(timeit.repeat(task, timer=time.process_time, number=1, repeat=3)):.2f} s"
        )


def grid_error() -> None:
    """What the finest grid would move each parameter by, in s.d. of step 3 alone."""
    for model in (Model(steps=3), Model(steps=3, experience=True)):
        problem = model.bind(model.moment_table)
        matching, values = problem.matching, as_values(problem.parameters, model.published())
        residuals, slopes = matching.linearised(values)
        response = np.linalg.inv(np.hstack([slopes[name] for name in matching.calibrated]))
        finest = model.with_options(grid="finest").bind(model.moment_table).matching
        own = np.hstack([values[name] for name in matching.calibrated])
        shifts = response @ (finest.misfit(values)(own[None])[0] - residuals)
        print(matching.calibrated, (shifts / np.linalg.norm(response, axis=1)).round(2))


def all_steps() -> None:
    """As in the notebook."""
    model = Model(moments=Model(steps=3).simulate(TRUTH, seed=1))
    report_coverage(fitted("all_steps", model, model.simulate(TRUTH, seed=1)), TRUTH)


def joint() -> None:
    """On the demo's data, whose cut posterior `bayes-dcdp demo labour_supply` gives."""
    demo = Model().demo(1)
    model = demo.model.with_options(posterior="joint")
    report_coverage(fitted("joint", model, demo.data, draws=200, chains=2), TRUTH)


def memory() -> None:
    """A short run, since it is the survey that takes the memory."""
    held = {name: TRUTH[name] for name in CALIBRATED if name in TRUTH and name != "leisure_taste"}
    model = Model(moments=Model(steps=3).simulate(TRUTH, seed=1))
    data = model.simulate(TRUTH, n=790_000, seed=1)
    fitted("memory", model, data, fixed=held, draws=8, tune=20, chains=1)


if __name__ == "__main__":
    studies = [appendix_g, weak_instruments, real_couples, derivative, grid_error]
    run({study.__name__: study for study in [*studies, all_steps, joint, memory]})
