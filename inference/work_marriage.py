"""The runs behind the figures in the card of `work_marriage`."""

from functools import partial

import pandas as pd
from common import (
    CASES,
    fitted,
    real,
    report_coverage,
    report_recovery,
    run,
    simulated_women,
    timed,
)  # fmt: skip

import bayes_dcdp as dc

Model = dc.models.WorkMarriage


def maxima() -> None:
    for discount in (0, 0.5, 0.85, 0.95):
        found = dc.mle(Model(), real("nlsy79_women.csv"), fixed={"discount": discount})
        print(f"discount {discount}: {found.loglik:.2f}")
    print(dc.mle(Model(), real("nlsy79_women.csv")).maxima[["loglik", "starts", "discount"]])


def flat_prior() -> None:
    for discount in (0.5, 0.95):
        truth = Model().demo(0).truth | {"discount": discount}
        data = Model().simulate(truth, seed=1, people=simulated_women(1738))
        fit = fitted(f"flat_{discount}", Model(), data, priors={"discount": "Uniform(0, 1)"})
        report_coverage(fit, truth)


def structural_recovery() -> None:
    model = Model(form="structural")
    truth, fixed = model.demo(0).truth, {"discount": 0.85}
    data = model.simulate(truth, seed=1, people=simulated_women(3000))
    with timed("minimum distance"):
        found = dc.minimum_distance(model, data, fixed=fixed)
    print(found.statistics)
    report_recovery("Minimum distance", found.table["mle"], found.table["mle_se"], truth)
    fit = fitted("structural_simulated", model, data, fixed=fixed)
    report_coverage(fit, truth)
    print(fit.derive(lambda params: model.elasticities(params, data), draws=50).round(3))


REAL_FITS = {
    "one_type": Model(),
    "four_types": Model(types=4),
    "earnings": Model(form="structural"),
    "types_and_earnings": Model(form="structural", types=4),
    "type_earnings": Model(form="structural", types=4, type_earnings=True),
}


def _on_the_real_panel(name: str) -> dc.Fit:
    return fitted(name, REAL_FITS[name], real("nlsy79_women.csv"))


def _described(name: str) -> None:
    fit = _on_the_real_panel(name)
    print(fit.summary().round(3), dc.check(fit)["verdict"], sep="\n")
    print("discount:", fit.idata["posterior"]["discount"].quantile([0.05, 0.5, 0.95]).to_numpy())


def loo() -> None:
    """The models of choices, and then those of choices and earnings."""
    for names in (list(REAL_FITS)[:2], list(REAL_FITS)[2:]):
        print(dc.compare_models({name: _on_the_real_panel(name) for name in names}))


def paper_scale() -> None:
    fit = fitted("paper_scale", Model(), dc.read(CASES / "work_marriage" / "paper_scale.csv"))
    report_coverage(fit, Model().published())
    print(dc.check(fit)["verdict"])


def halves() -> None:
    """Half the women as the prior for the other half, against all of them at once."""
    data = real("nlsy79_women.csv")
    whole = fitted("one_type", Model(), data)
    # The first step is shared, so that the three fits differ only in how the women are used.
    fixed = whole.record["fixed"]
    first = data["id"].isin(data["id"].drop_duplicates().sample(frac=0.5, random_state=0))
    prior = fitted("first_half", Model(), data[first], fixed=fixed).to_prior()
    second = fitted("second_half", Model(), data[~first], fixed=fixed, priors=prior).summary()
    whole = whole.summary()
    gap = (second["mean"] - whole["mean"]) / whole["sd"]
    print(
        pd.DataFrame({"gap": gap, "sd_ratio": second["sd"] / whole["sd"]})
        .join(prior.match, suffixes=("", " of the prior"))
        .round(2)
    )
    print(
        f"discount: {gap['discount']:.2f} s.d.; worst: {gap.abs().idxmax()}, {gap.abs().max():.2f}"
    )


if __name__ == "__main__":
    studies = [maxima, flat_prior, structural_recovery, loo, paper_scale, halves]
    fits = {name: partial(_described, name) for name in REAL_FITS}
    run(fits | {study.__name__: study for study in studies})
