"""The runs behind the figures in the card of `work_marriage`."""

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


def independent_priors() -> None:
    fitted("not_neutral", Model(), real("nlsy79_women.csv"), neutral=False)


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


def _against_one_type(name: str, model: Model) -> tuple:
    data = real("nlsy79_women.csv")
    fits = fitted("one_type", Model(), data), fitted(name, model, data)
    print(fits[1].summary().round(3), dc.check(fits[1])["verdict"], sep="\n")
    print(
        pd.DataFrame([fit.summary().loc["discount"] for fit in fits], ["one_type", name]).round(3)
    )
    return fits


def four_types() -> None:
    one, four = _against_one_type("four_types", Model(types=4))
    print(dc.compare_models({"one type": one, "four types": four}))


def earnings() -> None:
    _against_one_type("earnings", Model(form="structural"))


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
    studies = [
        maxima,
        flat_prior,
        independent_priors,
        structural_recovery,
        four_types,
        earnings,
        paper_scale,
        halves,
    ]
    run({study.__name__: study for study in studies})
