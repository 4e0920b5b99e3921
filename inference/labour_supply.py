"""The runs behind the figures in the card of `labour_supply`. Those named `real_` have real data."""

from dataclasses import replace

import numpy as np
import pandas as pd
from common import fitted, flat, real, report_coverage, run
from scipy import linalg, special, stats

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.core.summaries import targets
from bayes_dcdp.inference.posterior.labels import to_frame
from bayes_dcdp.models.labour_supply import design
from bayes_dcdp.models.labour_supply.parameters import CALIBRATED
from bayes_dcdp.models.labour_supply.selection import Selection
from bayes_dcdp.models.labour_supply.static_replication import static_rows
from bayes_dcdp.models.labour_supply.survey import HUSBAND

Model = dc.models.LabourSupply
TRUTH = Model().published()
CURVATURES = ["leisure_curvature", "consumption_curvature"]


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
    """The coverage of 90% intervals, and how often Wald's tests reject the truth at the 10% level."""
    rows, truth, model = [], flat(TRUTH), Model(steps=[1, 2])
    for seed in range(100):
        problem = model.bind(model.simulate(TRUTH, n=20_000, seed=seed, strength=0.8))
        draws = _cut_by_quadrature(problem, np.random.default_rng(seed))
        covered = truth[draws.columns].between(draws.quantile(0.05), draws.quantile(0.95))
        fuller = problem.mrs.classical({}, CURVATURES)
        errors, covariance = fuller.values - truth[CURVATURES], fuller.covariance
        difference = np.array([1, -1])
        statistics = {
            "both values": (errors @ np.linalg.solve(covariance, errors), 2),
            "θ − φ": ((difference @ errors) ** 2 / (difference @ covariance @ difference), 1),
        }
        rejects = {name: stats.chi2.sf(*pair) < 0.1 for name, pair in statistics.items()}
        figures = {
            "posterior covers": covered,
            "Fuller covers": errors.abs() < 1.645 * np.sqrt(np.diag(covariance)),
            "Wald rejects": pd.Series(rejects),
            "posterior median": draws.median(),
            "Fuller's s.e.": pd.Series(np.sqrt(np.diag(covariance)), CURVATURES),
            "": pd.Series({"Cragg–Donald": fuller.statistics["mrs_cragg_donald"]}),
        }
        rows.append(pd.concat(figures))
    print(pd.DataFrame(rows).astype(float).agg(["mean", "median"]).T.round(3))


def precision() -> None:
    """Fuller's standard errors on nine full surveys: as simulated by default, and in `replicate`."""
    model = Model(steps=1)
    for strength in (1, 0.4):
        rows = []
        for seed in range(9):
            problem = model.bind(model.simulate(TRUTH, seed=seed, strength=strength))
            fuller = problem.mrs.classical({}, CURVATURES)
            errors = dict(zip(CURVATURES, np.sqrt(np.diag(fuller.covariance))))
            rows.append(errors | {"Cragg–Donald": fuller.statistics["mrs_cragg_donald"]})
        print(f"strength {strength}", pd.DataFrame(rows).agg(["min", "median", "max"]), sep="\n")


def real_elasticities() -> None:
    """The paper's tables for the real couples: at its curvatures, and by each estimator."""
    data = real("cex_couples.csv")
    print(targets(static_rows(data.query("works == 1"))).round(2))
    for instrument_set in ("trends", "years"):
        print(Model(instrument_set=instrument_set).compare_estimators(data).round(2))
    estimate = dc.mle(Model(steps=1), data)
    print(dc.wald_test(estimate, dict.fromkeys(CURVATURES, 1)))
    print(dc.wald_test(estimate, lambda p: p["leisure_curvature"] - p["consumption_curvature"]))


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


def all_steps() -> None:
    """A short run, on a default survey."""
    report_coverage(fitted("all_steps", Model(), Model().simulate(TRUTH, seed=1), draws=250), TRUTH)


def joint() -> None:
    """On the demo's data, whose cut posterior `bayes-dcdp demo labour_supply` gives."""
    demo = Model().demo(1)
    model = demo.model.with_options(posterior="joint")
    report_coverage(fitted("joint", model, demo.data, draws=200, chains=2), TRUTH)


def memory() -> None:
    """A short run, since it is the survey that takes the memory."""
    held = {name: TRUTH[name] for name in CALIBRATED if name in TRUTH and name != "leisure_taste"}
    data = Model().simulate(TRUTH, n=790_000, seed=1)
    fitted("memory", Model(), data, fixed=held, draws=8, tune=20, chains=1)


if __name__ == "__main__":
    studies = [weak_instruments, precision, real_elasticities, real_couples]
    run({study.__name__: study for study in [*studies, all_steps, joint, memory]})
