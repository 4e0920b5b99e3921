"""The runs behind the figures in the card of `volunteering`. All data are simulated."""

from functools import partial

import numpy as np
import pandas as pd
from common import fitted, flat, report_coverage, run

import bayes_dcdp as dc

Model = dc.models.Volunteering
HEADLINE = ["crra_exponent", "volunteer_return_part_time", "volunteer_return_full_time", "discount"]


def away_from_the_paper(seed: int) -> pd.Series:
    """Every value 10 to 30% from the published one, and the exponent 0.05 from it."""
    rng, published = np.random.default_rng(seed), flat(Model().published())
    change = rng.uniform(0.1, 0.3, len(published)) * rng.choice([-1, 1], len(published))
    names, truth = published.index, published * (1 + change)
    # What must stay below 1 moves by a share of its distance from 1, and a log wage as the wage does.
    truth = truth.mask(names.str.contains("effort|discount|full_time_offer"), 1 - (1 - published) * (1 + change))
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


if __name__ == "__main__":
    run({f"recovery_{sample}": partial(recovery, sample) for sample in (11, 12, 13)})
