"""The runs behind the figures in the card of `volunteering`. All data are simulated."""

from functools import partial

import numpy as np
import pandas as pd
from common import fitted, flat, report_coverage, run, timed
from scipy.special import logsumexp

import bayes_dcdp as dc
from bayes_dcdp.models.parameters import as_tensors
from bayes_dcdp.models.volunteering import coefficients
from bayes_dcdp.models.volunteering.coefficients import Line
from bayes_dcdp.models.volunteering.likelihoods import particles, sml
from bayes_dcdp.models.volunteering.parameters import ELEMENTS, PARAMETERS
from bayes_dcdp.ops.evaluate import evaluate
from bayes_dcdp.parallel import run_all

Model = dc.models.Volunteering
HEADLINE = ["crra_exponent", "volunteer_return_part_time", "volunteer_return_full_time", "discount"]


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


def recovered(sample: int, seed: int = 1) -> tuple[dc.Fit, pd.Series]:
    truth = away_from_the_paper(sample)
    data = Model().simulate(truth.to_dict(), seed=sample)
    return fitted(f"volunteering_{sample}_{seed}", Model(free="all"), data, seed=seed), truth


def recovery(sample: int) -> None:
    fit, truth = recovered(sample)
    report_coverage(fit, truth.to_dict())
    table = fit.summary()
    print(((table["mean"] - truth) / table["sd"])[HEADLINE].round(2), dc.check(fit), sep="\n")


def second_seed() -> None:
    """The whole search again, with other random numbers."""
    first, second = (recovered(11, seed)[0].summary().loc[ELEMENTS] for seed in (1, 2))
    noise = (first["mean"] - second["mean"]).abs() / first["sd"] / np.sqrt(2)
    print(
        f"Noise across seeds: r.m.s. {np.sqrt(np.mean(noise**2)):.2f} s.d.",
        noise.nlargest(8),
        sep="\n",
    )


def smoothing() -> None:
    """How far the smoothed choices move the estimates from those under the hard maximum.

    To first order that is the covariance of a woman's score with the change in her log-likelihood
    when the smoothing is removed. The change is measured on the same particles at nine tenths of
    the temperature, and goes as the temperature's square.
    """
    fit, _ = recovered(11)
    problem = fit._problem
    arrays, rows, anchor = problem.approximation, problem.sample.rows, problem._anchor
    scores = arrays["scores"] - arrays["scores"].mean(axis=0)

    def bias(seed: int) -> np.ndarray:
        drawn = particles.Simulation(fit.model, rows, anchor, 1000, [seed])
        for part in drawn.parts:
            part.temperature *= 0.9
        (cooler,) = evaluate(drawn.reweighted(as_tensors(PARAMETERS, anchor)))
        shares = particles.log_shares(rows, anchor)
        change = (logsumexp(cooler + shares, axis=0) - logsumexp(drawn.logs + shares, axis=0)) / (
            1 - 0.9**2
        )
        return arrays["influence"] @ arrays["whiten"] @ (change @ scores)

    found = pd.DataFrame(run_all(bias, range(8)), columns=ELEMENTS)
    table = pd.DataFrame({"bias": found.mean(), "se": found.sem()})
    net = np.mean(table["bias"] ** 2 - table["se"] ** 2)
    print(
        f"Bias in posterior s.d.: r.m.s. {np.sqrt(max(net, 0)):.2f}, net of this measurement's noise"
    )
    print(
        table.sort_values("bias", key=abs).tail(8).round(2), table.loc[HEADLINE].round(2), sep="\n"
    )


def against_the_op() -> None:
    """The log ratios that importance resampling would use, from a new simulation at each draw."""
    fit, _ = recovered(11)
    problem = fit._problem
    arrays, rows = problem.approximation, problem.sample.rows
    variances = 1 / arrays["matches"]
    for seed, values in enumerate([problem._anchor, *fit._values(5)]):
        line = Line(["discount"], coefficients.flat(values))
        with timed("One evaluation"):
            sums = sml.simulate(fit.model, rows, line, line.of(values), 4000, variances, [seed])
        (expected,) = evaluate(problem.loglik(as_tensors(PARAMETERS, values)).sum())
        found = np.sum(sums.logliks + particles.density_constants(rows))
        print(f"Log ratio {found - expected:.1f}, noise {np.sqrt(np.sum(1 / sums.matches)):.1f}")


if __name__ == "__main__":
    recoveries = {f"recovery_{sample}": partial(recovery, sample) for sample in (11, 12, 13)}
    run(recoveries | {study.__name__: study for study in (second_seed, smoothing, against_the_op)})
