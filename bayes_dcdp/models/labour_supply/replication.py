"""The paper's figures beside ours: at its published estimates, and from our own estimators."""

import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import pandas as pd

from bayes_dcdp.core.parameters import Values, as_values
from bayes_dcdp.core.summaries import targets
from bayes_dcdp.errors import FitWarning
from bayes_dcdp.models.labour_supply.life_cycle import goodness
from bayes_dcdp.models.labour_supply.life_cycle.responses import AGE_BANDS, responses
from bayes_dcdp.models.labour_supply.life_cycle.solve import LifeCycle
from bayes_dcdp.models.labour_supply.options import LabourSupplyOptions
from bayes_dcdp.models.labour_supply.parameters import CURVATURES, SHIFTERS, parameters_of
from bayes_dcdp.models.labour_supply.static_replication import static_rows
from bayes_dcdp.models.labour_supply.targets import MOMENTS, paper_moments

HOUSEHOLDS, SURVEYED = 65_536, 400_000  # How many live the life cycle, and are in Appendix G.
CHOSEN = "used to choose an input, so no test of the paper"
Rows = list[tuple[Any, ...]]  # Target, paper, computed, the gap that is a miss, and a note.

# By statistic: the gap that is a miss, and the paper's model without and with experience.
_STATISTICS = {
    "hours": (0.2, 37.2, 37.5),
    "participation": (0.01, 0.679, 0.690),
    "participation_child_0_2": (0.02, 0.546, 0.544),
    "wage_gap": (0.007, 0.727, 0.716),
    "wage_growth_variance": (0.0005, 0.004, 0.005),
    "initial_wage_variance": (0.01, 0.15, 0.15),
    "wage_growth_under_40": (0.002, 0.010, 0.013),
    "wage_growth_over_40": (0.002, 0.004, 0.013),
    "wealth_to_income": (0.1, 1.80, 1.82),
    "participation_child_3_17": (0.02, 0.688, 0.672),
    "participation_no_child": (0.02, 0.692, 0.724),
    "hours_p10": (1, 25, 21),
    "hours_p25": (1, 31, 31),
    "hours_p50": (1, 38, 40),
    "hours_p75": (1, 44, 46),
    "hours_p90": (1, 48, 50),
    "wage_p10": (0.57, 8.11, 7.43),
    "wage_p50": (1.13, 16.20, 15.58),
    "wage_p90": (2.18, 31.12, 31.71),
    "wage_hours_correlation": (0.06, 0.54, None),
    "worked_over_80_percent": (0.03, 0.57, None),
    "worked_under_20_percent": (0.03, 0.21, None),
    "always_worked_before_52": (0.03, 0.40, 0.57),
    "wage_growth_while_idle": (0.01, 0.02, -0.04),
}
_PLACES = {
    "worked_over_80_percent": "Section 5.4",
    "worked_under_20_percent": "Section 5.4",
    "always_worked_before_52": "Appendix F",
    "wage_growth_while_idle": "Table 22",
}
_CHOSE_AN_INPUT = ("hours", "participation_child_3_17", "wage_p50")

_INTENSIVE = ["intensive_q25", "intensive_median", "intensive_q75"]
_HOURS = ["extensive", *_INTENSIVE, "aggregate_hours"]
_ALL = [*_HOURS, "efficiency_units"]
_AGES = [f"Frisch, age {low} to {high}" for low, high in AGE_BANDS]
_QUARTILES = [f"initial wage quartile {q}" for q in range(1, 5)]
_RESPONSE_SLACK = {"participation": 0.03, "aggregate_hours": 0.1}
# Each is where the paper prints them, the responses, their columns, and a row for each response.
Printed = tuple[str, Sequence[str], Sequence[str], Sequence[Sequence[float]]]
_BASELINE: list[Printed] = [
    ("Table 8", _AGES, ["participation", *_ALL], [
        [0.6161, 0.82, 0.69, 0.85, 1.09, 1.93, 1.44], [0.7007, 0.63, 0.66, 0.82, 1.11, 1.51, 1.12],
        [0.7000, 0.63, 0.64, 0.82, 1.14, 1.49, 1.08], [0.7205, 0.56, 0.64, 0.85, 1.21, 1.37, 1.01],
        [0.6953, 0.59, 0.65, 0.88, 1.25, 1.42, 1.04], [0.6537, 0.59, 0.67, 0.91, 1.30, 1.49, 1.06],
    ]),
    ("Table 9", [f"Frisch, wealth quartile {q}" for q in range(1, 5)],
     ["participation", "extensive", "intensive_median", "aggregate_hours"], [
        [0.4542, 1.20, 1.20, 3.53], [0.5925, 0.77, 1.03, 2.07],
        [0.7680, 0.39, 0.81, 1.23], [0.9010, 0.16, 0.66, 0.81],
    ]),
    ("Table 10",
     ["Frisch, all", "Frisch, first quarter of a recession", "Frisch, fourth quarter of a recession"],
     ["extensive", "intensive_median", "aggregate_hours", "efficiency_units"],
     [[0.63, 0.86, 1.53, 1.12], [0.67, 0.87, 1.61, 1.15], [0.73, 0.86, 1.71, 1.20]]),
    ("Section 6.3.1",
     ["Frisch, youngest child 0 to 2", "Frisch, youngest child 3 to 17", "Frisch, no child at home"],
     ["extensive"], [[0.82], [0.68], [0.57]]),
    ("Table 11", ["Marshallian, all", "Hicksian, all"], _ALL,
     [[0.51, 0.28, 0.42, 0.67, 0.91, 0.63], [0.65, 0.42, 0.63, 0.96, 1.26, 0.84]]),
    ("Table 11", [f"Marshallian, {group}" for group in _QUARTILES], ["participation", *_ALL], [
        [0.29, 0.62, 0.40, 0.57, 0.80, 2.25, 1.88], [0.56, 0.70, 0.34, 0.48, 0.78, 1.44, 1.21],
        [0.77, 0.55, 0.32, 0.48, 0.75, 0.97, 0.83], [0.95, 0.17, 0.22, 0.33, 0.52, 0.46, 0.40],
    ]),
    ("Table 11", [f"Hicksian, {group}" for group in _QUARTILES], _ALL, [
        [0.66, 0.46, 0.65, 0.87, 2.47, 2.05], [0.81, 0.45, 0.62, 0.94, 1.71, 1.43],
        [0.64, 0.48, 0.67, 0.97, 1.25, 1.04], [0.21, 0.41, 0.56, 0.81, 0.71, 0.60],
    ]),
    ("Table 25", ["Marshallian, both spouses' wages"], _HOURS, [[0.51, 0.28, 0.42, 0.67, 0.91]]),
]  # fmt: skip
_WITH_EXPERIENCE: list[Printed] = [
    ("Table 24", _AGES, _HOURS, [
        [0.02, 0.65, 0.81, 1.15, 0.91], [0.04, 0.63, 0.79, 1.17, 0.91], [0.03, 0.63, 0.78, 1.17, 0.90],
        [0.03, 0.61, 0.79, 1.19, 0.89], [0.04, 0.60, 0.77, 1.19, 0.88], [0.07, 0.58, 0.75, 1.09, 0.86],
    ]),
    ("Table 25", ["Marshallian, all", "Marshallian, both spouses' wages"], _HOURS,
     2 * [[0.53, 0.25, 0.40, 0.77, 0.99]]),
]  # fmt: skip
_RESPONSE_NOTES = {
    "recession": "the recession's depth is our assumption",
    "both spouses": "the paper says that both wages rise, but its baseline row is Table 11's",
}
# Table 5's parameters, with the gap that is a miss.
_CALIBRATION = {
    "leisure_constant": (4.20, 0.05), "childcare_cost": (967, 100), "fixed_cost": (468, 50),
    "offered_gap": (0.72, 0.02), "wage_shock_sd": (0.063, 0.003), "initial_wage_sd": (0.50, 0.02),
    "wage_profile[age]": (0.052, 0.005), "wage_profile[age_squared]": (-0.0006, 0.00006),
    "discount": (0.99, 0.005),
}  # fmt: skip
_TABLE_26 = {
    "least squares": (1.97, 0.52),
    "instruments": (2.20, 0.61),
    "instruments and selection": (1.71, 0.76),
}


def _at_published(model: LabourSupplyOptions) -> tuple[LifeCycle, Values]:
    return LifeCycle(model, SHIFTERS), as_values(parameters_of(model, SHIFTERS), model.published())


def _titled(model: LabourSupplyOptions, place: str, name: str) -> str:
    return f"{place}, with experience, {name}" if model.experience else f"{place}, {name}"


def statistic_rows(model: LabourSupplyOptions, households: int = HOUSEHOLDS) -> Rows:
    """Tables 5 and 6 or, with experience, 22 and 23."""
    life_cycle, values = _at_published(model)
    ours = goodness.of_life_cycle(life_cycle.inputs(values), life_cycle.shape, households)
    matched, others = ("Table 22", "Table 23") if model.experience else ("Table 5", "Table 6")
    rows: Rows = []
    for name, (slack, *printed) in _STATISTICS.items():
        place = _PLACES.get(name, matched if name in MOMENTS else others)
        note = CHOSEN if name in _CHOSE_AN_INPUT and not model.experience else ""
        if (paper := printed[model.experience]) is not None:
            rows.append((_titled(model, place, name), paper, ours[name], slack, note))
    return rows


def response_rows(model: LabourSupplyOptions, households: int = HOUSEHOLDS) -> Rows:
    life_cycle, values = _at_published(model)
    ours, rows = responses(life_cycle.inputs(values), life_cycle.shape, households), []
    for place, names, columns, printed in _WITH_EXPERIENCE if model.experience else _BASELINE:
        for name, figures in zip(names, printed, strict=True):
            note = "".join(text for key, text in _RESPONSE_NOTES.items() if key in name)
            for column, paper in zip(columns, figures, strict=True):
                title, slack = _titled(model, place, name), _RESPONSE_SLACK.get(column, 0.06)
                rows.append((f"{title}, {column}", paper, ours.at[name, column], slack, note))
    return rows


def calibration_rows(model: Any, dc: ModuleType) -> Rows:
    """The parameters at which our life cycle has Table 5's data, and how well it then has them."""
    third, data = model.with_options(steps=3), paper_moments()
    estimate, title = dc.mle(third, data), "Table 5, calibrated"
    note = "calibrated by us to the paper's data"
    rows: Rows = [
        (f"{title}, {name}", paper, estimate.table.at[name, "mle"], slack, note)
        for name, (paper, slack) in _CALIBRATION.items()
    ]
    fitted = third.goodness_of_fit(estimate.params)["mean"]
    note = "the paper's data, which are the targets"
    for name, value, se in data.itertuples(index=False):
        rows.append((f"{title}, fit of {name}", value, fitted[name], se, note))
    return rows


def selection_study(cohorts: pd.DataFrame, model: Any, dc: ModuleType) -> pd.DataFrame:
    """Appendix G's three estimates of the curvatures, from the data of `simulate_cohorts`."""
    first = model.with_options(steps=1, instruments=["wage_cohort"], selection=False)
    methods = {
        "least squares": first.with_options(estimator="ols"),
        "instruments": first,
        "instruments and selection": first.with_options(
            selection=True, excluded=["husband_earnings"]
        ),
    }
    return pd.concat(
        {name: dc.mle(method, cohorts).table.loc[CURVATURES] for name, method in methods.items()}
    )


def selection_rows(model: Any, dc: ModuleType) -> Rows:
    """Table 26."""
    cohorts = model.with_options(grid="coarse").simulate_cohorts(
        model.published(), SURVEYED, seed=0
    )
    ours, rows = selection_study(cohorts, model, dc), []
    for method, printed in _TABLE_26.items():
        for name, paper in zip(CURVATURES, printed):
            value, se = ours.loc[(method, name), ["mle", "mle_se"]]
            note = f"our s.e. is {se:.2g}; the cohorts and the spread of tastes are our assumptions"
            rows.append((f"Table 26, {method}, {name}", paper, value, max(0.05, 1.96 * se), note))
    return rows


def estimated_life_cycle(model: Any, dc: ModuleType) -> pd.DataFrame:
    """The rows that need an estimator. `model` is a `LabourSupply`, and `dc` is the package."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return targets(calibration_rows(model, dc) + selection_rows(model, dc))


def replication(model: LabourSupplyOptions) -> pd.DataFrame:
    learning = model.with_options(experience=True)
    rows = statistic_rows(model) + static_rows() + response_rows(model)
    rows += statistic_rows(learning, HOUSEHOLDS // 4) + response_rows(learning, HOUSEHOLDS // 4)
    return targets(rows)
