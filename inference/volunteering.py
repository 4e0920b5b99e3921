"""The runs behind the figures in the card of `volunteering`. All data are simulated."""

from functools import partial

import numpy as np
import pandas as pd
from common import RESULTS, fitted, flat, report_coverage, report_recovery, run, timed

import bayes_dcdp as dc
from bayes_dcdp.cli.commands.estimation import maximum_beside
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.inference.posterior.prior_set import PriorSet
from bayes_dcdp.models.volunteering import coefficients
from bayes_dcdp.models.volunteering.likelihoods.labels import relabellings
from bayes_dcdp.models.volunteering.likelihoods.walk import is_valid
from bayes_dcdp.models.volunteering.parameters import ELEMENTS, SPREADS, changed

Model = dc.models.Volunteering
HEADLINE = ["crra_exponent", "volunteer_return_part_time", "volunteer_return_full_time", "discount"]
EXPONENTS = dict(enumerate([0.15, 0.21, 0.27, 0.33, 0.39, 0.45], 1))


def could_be_a_survey(data: pd.DataFrame) -> bool:
    """Under most draws from the priors, some state of work is empty or nearly nobody marries."""
    shares = data["employment"].value_counts(normalize=True).reindex(range(1, 7), fill_value=0)
    wages = data[["wage", "husband_wage"]].median()
    families = 0.2 < data["married"].mean() < 0.9 and 0.01 < data["birth"].mean() < 0.15
    return shares.min() > 0.01 and families and wages.between(2_000, 500_000).all()


def with_usual_labels(values: dict) -> pd.Series:
    """The same model, with its types in the order that the priors prefer, as a fit reports them."""
    centre = coefficients.flat(changed({}))
    orders = [coefficients.flat(relabelled) for relabelled in relabellings(values)]
    moved = np.ptp(orders, axis=0) > 0
    nearest = min(orders, key=lambda order: np.sum(((order - centre) / SPREADS)[moved] ** 2))
    return pd.Series(nearest, ELEMENTS)


def from_the_priors(sample: int) -> pd.Series:
    """The first draw from the default priors, given the exponent, that could be a real survey."""
    problem = Model().bind(Model().simulate(Model().published(), seed=0))
    priors = PriorSet(problem, None, {"crra_exponent": EXPONENTS[sample]})
    likelihood = Likelihood(problem, priors.space)
    for position in priors.draw(2000, np.random.default_rng(sample)):
        values = likelihood.values(position)
        if is_valid(values) and could_be_a_survey(Model().simulate(values, n=500, seed=0)):
            return with_usual_labels(values)
    raise RuntimeError("No draw could be a survey.")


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


def truth_of(sample: int) -> pd.Series:
    return from_the_priors(sample) if sample in EXPONENTS else away_from_the_paper(sample)


def recovery(sample: int) -> None:
    truth = truth_of(sample)
    fit = fitted(f"volunteering_{sample}", Model(), Model().simulate(truth.to_dict(), seed=sample))
    report_coverage(fit, truth.to_dict())
    table = fit.summary()
    print(((table["mean"] - truth) / table["sd"])[HEADLINE].round(2))


def maximum() -> None:
    """The MLE that `bayes-dcdp fit` gives beside a posterior, here the one of `recovery_3`."""
    fit, truth = dc.load(RESULTS / "volunteering_3.nc"), truth_of(3)
    with timed("MLE"):
        estimate = maximum_beside(fit)
    print(dc.compare(fit, estimate).round(3), *estimate.warnings, sep="\n")
    report_recovery("MLE", estimate.table["mle"], estimate.table["mle_se"], truth.to_dict())


def against_the_op() -> None:
    """The approximation's posterior beside that of NUTS on the op, with the rest held at the truth."""
    moved = {
        "crra_exponent": 0.3,
        "volunteer_return_part_time": 0.06,
        "volunteer_return_full_time": 0.04,
        "marriage_offer": 0.15,
        "employment_error[usual]": 0.1,
        "type_logit[type1:constant]": 0.0,
    }
    model = Model(free=list(moved), histories=4096)
    women = pd.DataFrame({"education": 1, "age": 23 + np.arange(400) % 8})
    data = model.simulate(changed(moved), people=women, seed=0)
    fits = {
        name: fitted(f"volunteering_{name}", model.with_options(reweighted=lives), data, chains=2)
        for name, lives in {"approximation": 0, "op": 128}.items()
    }
    tables = {name: fit.summary()[["mean", "sd", "ess_bulk"]] for name, fit in fits.items()}
    tables["truth"] = pd.DataFrame({"value": moved})
    print(pd.concat(tables, axis=1).loc[list(moved)].round(4))


if __name__ == "__main__":
    studies = {f"recovery_{sample}": partial(recovery, sample) for sample in [*EXPONENTS, 12, 13]}
    run(studies | {"maximum": maximum, "against_the_op": against_the_op})
