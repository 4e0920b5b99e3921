"""The runs behind the figures in the card of `labour_supply`. All surveys are simulated."""

import warnings

import numpy as np
import pandas as pd
from common import fitted, flat, report_coverage, run, timed
from scipy import special, stats

import bayes_dcdp as dc
from bayes_dcdp.models.parameters import as_values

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


def first_two_steps() -> None:
    report_coverage(fitted("first_two_steps", Model(), Model().simulate(TRUTH, seed=1)), TRUTH)


def third_step() -> None:
    """On the paper's moments, with the earlier steps at its estimates."""
    model = Model(steps=3)
    fit = fitted("third_step", model, model.moment_table)
    with timed("moment matching"):
        estimate = dc.mle(model, model.moment_table)
    print(fit.summary().join(estimate.table).round(4), estimate.statistics, sep="\n")


def all_steps() -> None:
    model = Model(moments=Model(steps=3).simulate(TRUTH, seed=1))
    report_coverage(fitted("all_steps", model, model.simulate(TRUTH, seed=1)), TRUTH)


if __name__ == "__main__":
    run(
        {
            study.__name__: study
            for study in (appendix_g, weak_instruments, first_two_steps, third_step, all_steps)
        }
    )
