"""The paper's Tables 5 to 11 and 22, beside our figures at its estimates."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Values, as_values
from bayes_dcdp.core.summaries import targets
from bayes_dcdp.models.labour_supply.elasticities import intensive
from bayes_dcdp.models.labour_supply.life_cycle import environment as env
from bayes_dcdp.models.labour_supply.life_cycle.households import Economy
from bayes_dcdp.models.labour_supply.life_cycle.responses import (
    AGE,
    AGE_BANDS,
    SEEN,
    responses,
    weighted_quantiles,
)
from bayes_dcdp.models.labour_supply.life_cycle.solve import LifeCycle
from bayes_dcdp.models.labour_supply.options import LabourSupplyOptions
from bayes_dcdp.models.labour_supply.parameters import SHIFTERS, curvatures, parameters_of

HOUSEHOLDS = 65_536
CHOSEN = "used to choose an input, so no test of the paper"
_SLACK = [0.2, 0.01, 0.02, 0.007, 0.0005, 0.01, 0.002, 0.002, 0.1]
_AGGREGATES = ["extensive", "intensive_median", "aggregate_hours", "efficiency_units"]
Rows = list[tuple[Any, ...]]


def _at_published(model: LabourSupplyOptions) -> tuple[LifeCycle, Values]:
    return LifeCycle(model, SHIFTERS), as_values(parameters_of(model, SHIFTERS), model.published())


def _moments(model: LabourSupplyOptions, table: str, paper: list[float]) -> Rows:
    life_cycle, values = _at_published(model)
    rows: Rows = []
    for (name, ours), printed, slack in zip(life_cycle.moments(values).items(), paper, _SLACK):
        note = CHOSEN if name == "hours" and not model.experience else ""
        rows.append((f"{table}, {name}", printed, ours, slack, note))
    return rows


def _table_6(model: LabourSupplyOptions) -> Rows:
    life_cycle, values = _at_published(model)
    lives = Economy(life_cycle.inputs(values), life_cycle.shape).live(HOUSEHOLDS)
    eldest = AGE - env.FIRST_BIRTH[lives["kind"]]
    seen, mother = np.broadcast_to(SEEN, eldest.shape), (eldest >= 0) & (eldest < 20)
    works, hours, wage = (lives[name][seen] for name in ("works", "hours", "wage"))
    covariance = np.cov(wage, hours, aweights=works)
    correlation = covariance[0, 1] / np.sqrt(np.diag(covariance).prod())
    older = lives["works"][seen & mother & ~lives["infant"]].mean()
    childless = lives["works"][seen & ~mother].mean()
    rows: Rows = [
        ("Table 6, participation with children aged 3 to 17", 0.688, older, 0.02, CHOSEN),
        ("Table 6, participation without children", 0.692, childless, 0.02, ""),
        ("Table 6, correlation of wages and hours", 0.54, correlation, 0.06, ""),
    ]
    for level, paper in zip([10, 25, 50, 75, 90], [25, 31, 38, 44, 48]):
        ours = weighted_quantiles(hours, works, [level / 100])[0]
        rows.append((f"Table 6, hours, percentile {level}", paper, ours, 1, ""))
    for level, printed in zip([10, 50, 90], [8.11, 16.20, 31.12]):
        ours, note = (
            weighted_quantiles(wage, works, [level / 100])[0],
            CHOSEN if level == 50 else "",
        )
        rows.append((f"Table 6, wage, percentile {level}", printed, ours, 0.07 * printed, note))
    return rows


def _table_7(model: LabourSupplyOptions) -> Rows:
    household = pd.DataFrame({"consumption": [650], "hours": 39, "wage": 15})
    values = model.published()
    found = intensive(*curvatures(values), values["intertemporal_curvature"], household)
    paper = [0.18, 0.54, 0.87, 0.81, 1.05, 0.52, 0.05, -1.19]
    note = "at one household, fitted to the table's medians"
    return [
        (f"Table 7, {name}", printed, ours, 0.03, note)
        for (name, ours), printed in zip(found.iloc[0].items(), paper)
    ]


def _all_responses(model: LabourSupplyOptions, households: int) -> pd.DataFrame:
    life_cycle, values = _at_published(model)
    return responses(life_cycle.inputs(values), life_cycle.shape, households)


def _responses(model: LabourSupplyOptions) -> Rows:
    found, rows = _all_responses(model, HOUSEHOLDS), []

    def add(table: int, names: list[str], columns: list[str], paper: Any, note: str = "") -> None:
        for name, printed in zip(names, np.reshape(paper, (len(columns), len(names))).T):
            for column, value in zip(columns, printed):
                slack = {"participation": 0.03, "aggregate_hours": 0.1}.get(column, 0.06)
                ours = found.loc[name, column]
                rows.append((f"Table {table}, {name}, {column}", value, ours, slack, note))

    by_age = [
        [0.62, 0.70, 0.70, 0.72, 0.70, 0.65], [0.82, 0.63, 0.63, 0.56, 0.59, 0.59],
        [0.85, 0.82, 0.82, 0.85, 0.88, 0.91], [1.93, 1.51, 1.49, 1.37, 1.42, 1.49],
    ]  # fmt: skip
    add(
        8,
        [f"Frisch, age {low} to {high}" for low, high in AGE_BANDS],
        ["participation", *_AGGREGATES[:3]],
        by_age,
    )
    add(
        9,
        [f"Frisch, wealth quartile {q}" for q in range(1, 5)],
        ["extensive"],
        [1.20, 0.77, 0.39, 0.16],
    )
    add(10, ["Frisch, all"], _AGGREGATES, [0.63, 0.86, 1.53, 1.12])
    for quarter, paper in [
        ("first", [0.67, 0.87, 1.61, 1.15]),
        ("fourth", [0.73, 0.86, 1.71, 1.20]),
    ]:
        add(
            10,
            [f"Frisch, {quarter} quarter of a recession"],
            _AGGREGATES,
            paper,
            "the recession's depth is our assumption",
        )
    add(11, ["Marshallian, all"], _AGGREGATES, [0.51, 0.42, 0.91, 0.63])
    add(11, ["Hicksian, all"], _AGGREGATES, [0.65, 0.63, 1.26, 0.84])
    add(
        11,
        [f"Marshallian, initial wage quartile {q}" for q in range(1, 5)],
        ["participation"],
        [0.29, 0.56, 0.77, 0.95],
    )
    return rows


def replication(model: LabourSupplyOptions) -> pd.DataFrame:
    rows = _moments(model, "Table 5", [37.2, 0.679, 0.546, 0.727, 0.004, 0.15, 0.010, 0.004, 1.80])
    rows += _table_6(model) + _table_7(model) + _responses(model)
    learning = model.with_options(experience=True)
    rows += _moments(
        learning,
        "Table 22, with experience",
        [37.5, 0.690, 0.544, 0.716, 0.005, 0.15, 0.013, 0.013, 1.82],
    )
    found = _all_responses(learning, HOUSEHOLDS // 4)
    for (low, high), paper in zip(AGE_BANDS, [0.02, 0.04, 0.03, 0.03, 0.04, 0.07]):
        name = f"Frisch, age {low} to {high}"
        title = f"Table 24, with experience, {name}, extensive"
        rows.append((title, paper, found.loc[name, "extensive"], 0.06, ""))
    return targets(rows)
