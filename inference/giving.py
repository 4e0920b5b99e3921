"""The runs behind the figures in the card of `giving`."""

import pandas as pd
from common import fitted, flat, real, real_path, report_coverage, run, timed

import bayes_dcdp as dc

Giving = dc.models.Giving
TRUTH = Giving().published()


def paper_size() -> None:
    data = Giving().simulate(TRUTH, n=3512, seed=1)
    dc.mle(Giving(), data, starts=1)  # Warms the caches.
    with timed("MLE"):
        dc.mle(Giving(), data)
    with timed("posterior"):
        fit = dc.sample(Giving(), data, seed=1, progress=False)
    print(fit.findings[0].verdict)
    report_coverage(fit, TRUTH)


def survey() -> None:
    model = Giving(tiers=real_path("gss1996_tiers.csv"), occasions=12)
    fit = fitted("gss", model, real("gss1996_gifts.csv"))
    print(fit, fit.predictive_check().round(1), dc.check(fit)["verdict"], sep="\n")


def donors_only_bias() -> None:
    """Both likelihoods on a sample of donors ten times the paper's, in the paper's standard errors."""
    data = Giving().simulate(TRUTH, n=35_120, seed=1)
    columns = {"truth": flat(TRUTH)}
    for name, donors_only in [("conditional", True), ("paper", False)]:
        table = dc.mle(Giving(donors_only=donors_only), data, starts=1).table
        columns[name] = table["mle"]
        columns[f"{name} bias in s.e."] = (table["mle"] - columns["truth"]) / (
            table["mle_se"] * 10**0.5
        )
    print(pd.DataFrame(columns).dropna().round(3))


if __name__ == "__main__":
    run({study.__name__: study for study in (paper_size, survey, donors_only_bias)})
