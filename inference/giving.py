"""The runs behind the figures in the card of `giving`."""

from typing import Any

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


def inside_with_more_copies(fit: Any, copies: int = 500) -> int:
    """The stored check has 100 copies, so a statistic near an interval's end may fall either way."""
    problem = fit.model.bind(fit.data)
    observed = problem.summarise(fit.data)
    everyone = fit.model.with_options(donors_only=False)
    simulated = pd.DataFrame(
        problem.summarise(everyone.simulate(draw, people=fit.data, seed=seed))
        for seed, draw in enumerate(fit.draws(copies))
    )
    return int(observed.between(simulated.quantile(0.05), simulated.quantile(0.95)).sum())


def survey() -> None:
    """The paper's specification on the GSS, and then with more of the options at each step."""
    steps: dict[str, dict[str, Any]] = {
        "paper": {},
        "amount_by_charity": {"by_charity": "amount"},
        "log_amount_by_charity": {"by_charity": "log_amount"},
        "heaping": {"heaping": [100, 1000]},
        "generosity": {"random_generosity": True},
        "once_each": {"repeat_gifts": False},
    }
    model = Giving(tiers=real_path("gss1996_tiers.csv"), occasions=12)
    fits, counts = {}, {}
    for name, options in steps.items():
        model = model.with_options(**options)
        fit = fits[name] = fitted(f"gss_{name}", model, real("gss1996_gifts.csv"), progress=False)
        check = fit.predictive_check()
        inside = check["observed"].between(check["q05"], check["q95"])
        counts[name] = {"parameters": len(fit.summary()), "inside": inside.sum(), "of": len(check)}
        if name in ("paper", "once_each"):
            print(fit, check.round(1), dc.check(fit)["verdict"], sep="\n")
            print(f"With 500 new copies, {inside_with_more_copies(fit)} are inside")
    print(dc.compare_models(fits).join(pd.DataFrame(counts).T).round(1))


def options_recovery() -> None:
    """The fullest model, on the GSS's people with gifts simulated at its estimates."""
    model = Giving(
        tiers=real_path("gss1996_tiers.csv"),
        occasions=12,
        by_charity="log_amount",
        heaping=[100, 1000],
        random_generosity=True,
        repeat_gifts=False,
        donors_only=False,
    )
    people = real("gss1996_gifts.csv")
    truth = dc.mle(model, people, starts=1).params
    errors = []
    for seed in range(10):
        table = dc.mle(model, model.simulate(truth, people=people, seed=seed), starts=1).table
        errors.append((table["mle"] - flat(truth)) / table["mle_se"])
    z = pd.concat(errors)
    print(f"{(z.abs() < 1.645).sum()} of {len(z)} 90% intervals cover the truth")
    print(z.groupby(level=0).mean().sort_values().round(2))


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
    run(
        {
            study.__name__: study
            for study in (paper_size, survey, options_recovery, donors_only_bias)
        }
    )
