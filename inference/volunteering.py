"""The runs behind the figures in the card of `volunteering`. All data are simulated."""

import warnings

import pandas as pd
from common import fitted, flat, report_coverage, run

import bayes_dcdp as dc

Model = dc.models.Volunteering
# Several posterior s.d. from the published values, where every search starts.
MOVED = {
    "crra_exponent": 0.295,
    "volunteer_return_part_time": 0.06,
    "volunteer_return_full_time": 0.04,
    "type_logit[type1:constant]": -0.4,
    "type_logit[type2:constant]": 0.1,
    "type_logit[type3:constant]": 0.3,
}
ALSO_MOVED = {
    "type_logit[type1:entry_age]": 0.0,
    "part_time_wage[constant]": 7.6,
    "full_time_wage[constant]": 8.3,
    "warm_glow[constant]": -0.8,
    "warm_glow[old]": 2.0,
    "effort[full_time]": 0.93,
    "child_cost[volunteering]": 4000,
}


def simulated(changes: dict) -> tuple[pd.DataFrame, dict]:
    truth = flat(Model().published()).to_dict() | changes
    return Model().simulate(truth, seed=1), truth


def recovery() -> None:
    data, truth = simulated(MOVED | ALSO_MOVED)
    first, second = (fitted(f"synthetic_{seed}", Model(), data, seed=seed) for seed in (1, 2))
    report_coverage(first, truth)
    table = first.summary()
    start = ((flat(Model().published()) - pd.Series(truth)) / table["sd"]).abs()
    moved = ((second.summary()["mean"] - table["mean"]) / table["sd"]).abs()
    print(f"The start is up to {start.max():.1f} s.d. from the truth ({start.idxmax()}).")
    print(f"A second seed moves the means by at most {moved.max():.2f} s.d. ({moved.idxmax()}).")


def sml() -> None:
    data, truth = simulated(MOVED | ALSO_MOVED)
    fit = fitted("sml", Model(likelihood="sml"), data)
    report_coverage(fit, truth)
    ratio = fit.summary()["sd"] / fitted("synthetic_1", Model(), data).summary()["sd"]
    print("S.d. over the synthetic likelihood's:", ratio.round(2), sep="\n")


def sml_reporting() -> None:
    changes = {k: v for k, v in MOVED.items() if "type" in k}
    changes |= {"employment_error[usual]": 0.15, "employment_error[full_time_volunteer]": 0.25}
    changes |= {
        "marriage_error[single]": 0.05,
        "marriage_error[married]": 0.06,
        "birth_error": 0.01,
    }
    data, truth = simulated(changes)
    free = [*changes, "wage_error_sd[part_time]", "wage_error_sd[full_time]", "non_response"]
    report_coverage(
        fitted("sml_reporting", Model(likelihood="sml", free=free, histories=4000), data), truth
    )


def sml_coverage() -> None:
    """So few histories that the noise is about twice the posterior's own width."""
    warnings.simplefilter("ignore")
    data, truth = simulated(MOVED)
    model = Model(likelihood="sml", free="core", histories=1000, anchors=2)
    print(dc.calibrate(model, data, truth=truth, replications=20, chains=1, draws=400))


if __name__ == "__main__":
    run({study.__name__: study for study in (recovery, sml, sml_reporting, sml_coverage)})
