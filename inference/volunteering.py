"""The runs behind the figures in the card of `volunteering`. All data are simulated."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from common import RESULTS, fitted, flat, report_coverage, run, timed
from scipy import stats

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_tensors
from bayes_dcdp.inference.posterior.labels import to_frame
from bayes_dcdp.models.volunteering import coefficients
from bayes_dcdp.models.volunteering.coefficients import Line
from bayes_dcdp.models.volunteering.likelihoods import guards, particles, sml
from bayes_dcdp.models.volunteering.parameters import ELEMENTS, PARAMETERS, changed, free_elements
from bayes_dcdp.ops.evaluate import evaluate

Model = dc.models.Volunteering
HEADLINE = ["crra_exponent", "volunteer_return_part_time", "volunteer_return_full_time", "discount"]
# By sample. Two stop early, with more simulation noise in their intervals.
OPTIONS = {11: {"rounds": 3}, 12: {}, 13: {"rounds": 3}}
PARTLY_FREE = {
    "standard": Model(),
    "core": Model(free="core", rounds=1),
    "synthetic": Model(likelihood="synthetic"),
}


def away_from_the_paper(seed: int) -> pd.Series:
    """Every value 10 to 30% from the published one, and the exponent 0.05 from it."""
    rng, published = np.random.default_rng(seed), flat(Model().published())
    change = rng.uniform(0.1, 0.3, len(published)) * rng.choice([-1, 1], len(published))
    names, truth = published.index, published * (1 + change)
    # What must stay below 1 moves by a share of its distance from 1, and a log wage as the wage does.
    truth = truth.mask(
        names.str.contains("effort|discount|full_time_offer"), 1 - (1 - published) * (1 + change)
    )
    truth = truth.mask(names.str.endswith("_wage[constant]"), published + np.log1p(change))
    return truth.mask(names == "crra_exponent", published + 0.05 * np.sign(change))


def recovered(sample: int) -> tuple[dc.Fit, pd.Series]:
    truth = away_from_the_paper(sample)
    data = Model().simulate(truth.to_dict(), seed=sample)
    model = Model(free="all", **OPTIONS[sample])
    return fitted(f"volunteering_{sample}", model, data), truth


def stored(sample: int) -> dc.Fit:
    path = RESULTS / f"volunteering_{sample}.nc"
    return dc.load(path) if path.exists() else recovered(sample)[0]


def recovery(sample: int) -> None:
    fit, truth = recovered(sample)
    report_coverage(fit, truth.to_dict())
    table = fit.summary()
    print(((table["mean"] - truth) / table["sd"])[HEADLINE].round(2), dc.check(fit), sep="\n")


def report_joint_error(fit: dc.Fit, truth: pd.Series) -> None:
    """Correlated intervals miss together, so a count of misses can overstate the evidence."""
    draws = to_frame(fit.idata["posterior"])[truth.index]
    error = draws.mean() - truth
    distance = error @ np.linalg.solve(draws.cov(), error)
    p = stats.chi2.sf(distance, len(truth))
    print(
        f"The errors' chi-square is {distance:.1f} on {len(truth)} degrees of freedom, p = {p:.2f}"
    )


def partly_free(name: str, model: dc.models.Volunteering) -> None:
    """Only the free parameters are away from the paper, since the rest are held at its values."""
    truth = away_from_the_paper(14)[list(free_elements(model.free))]
    data = Model().simulate(Model().published() | truth.to_dict(), seed=14)
    fit = fitted(f"volunteering_{name}", model, data)
    report_coverage(fit, truth.to_dict())
    report_joint_error(fit, truth)


def across_seeds() -> None:
    """The noise from the spread between seeds. Unlike the fit's own, it lets women's errors covary."""
    local = stored(12)._problem.approximation
    errors = local.errors_by_seed @ local.whiten.T
    noise = pd.Series(guards.noise_ratios(replace(local, noise=errors.T @ errors)), ELEMENTS)
    print(f"Over {len(errors)} seeds: r.m.s. {np.sqrt(np.mean(noise**2)):.2f} s.d.")
    print(noise.nlargest(6).round(2))


def at_the_truth() -> None:
    """No recovery: with the anchor held at the truth, it tells the search's faults from the likelihood's."""
    truth = away_from_the_paper(13)
    model = Model(free="all", start=truth.to_dict(), anchors=1, rounds=1)
    fit = fitted("volunteering_13_truth", model, Model().simulate(truth.to_dict(), seed=13))
    report_coverage(fit, truth.to_dict())
    for anchor, found in {"the truth": fit, "the search's end": stored(13)}.items():
        print(f"Log-likelihood at {anchor}: {found._problem.approximation.logliks.sum():.0f}")


def towards_the_truth() -> None:
    """A dip on the line from the search's end to the truth would mean a second maximum."""
    problem = stored(13)._problem
    rows, whole = problem.sample.rows, Line(ELEMENTS, coefficients.flat(problem._anchor))
    end = whole.of(problem._anchor)
    way = whole.of(changed(away_from_the_paper(13).to_dict())) - end
    for share in np.linspace(0, 1, 5):
        x, evenly = end + share * way, np.ones(len(rows))
        sums = sml.simulate(problem.model, rows, whole, x, 4000, evenly, [0])
        slopes, errors = sums.scores() @ way, sums.jackknife()[0] @ way
        print(
            f"At {share:.0%} of the way: log-likelihood {sums.logliks.sum():.0f} "
            f"± {np.sqrt(np.sum(1 / sums.matches)):.0f}, slope {slopes.sum():.0f} "
            f"± {np.linalg.norm(errors):.0f}, outer product of the slopes {slopes @ slopes:.0f}"
        )


def against_the_op() -> None:
    """The log ratios that importance resampling would use, from a new simulation at each draw."""
    fit = stored(11)
    problem = fit._problem
    local, rows = problem.approximation, problem.sample.rows
    variances = 1 / local.matches
    for seed, values in enumerate([problem._anchor, *fit._values(5)]):
        line = Line(["discount"], coefficients.flat(values))
        with timed("One evaluation"):
            sums = sml.simulate(fit.model, rows, line, line.of(values), 4000, variances, [seed])
        (expected,) = evaluate(problem.loglik(as_tensors(PARAMETERS, values)).sum())
        found = np.sum(sums.logliks + particles.density_constants(rows))
        print(f"Log ratio {found - expected:.1f}, noise {np.sqrt(np.sum(1 / sums.matches)):.1f}")


if __name__ == "__main__":
    recoveries = {f"recovery_{sample}": partial(recovery, sample) for sample in OPTIONS}
    partly = {name: partial(partly_free, name, model) for name, model in PARTLY_FREE.items()}
    others = (across_seeds, at_the_truth, towards_the_truth, against_the_op)
    run(recoveries | partly | {study.__name__: study for study in others})
