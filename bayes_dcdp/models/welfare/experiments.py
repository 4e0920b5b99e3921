"""The paper's experiments (Tables 6 to 8 and B6), and our figures beside its own."""

from functools import cache, partial
from importlib.resources import files
from itertools import product

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.summaries import targets
from bayes_dcdp.models.welfare.options import WelfareOptions
from bayes_dcdp.models.welfare.women import AGES, CHOICES, first_rows

# Each quantity in words, and the gap from the paper beyond which we call it a miss.
_QUANTITIES = {
    "type1": ("P(type 1)", 0.005),
    "type2": ("P(type 2)", 0.005),
    "utility": ("utility ($)", 1500),
    "gain": ("gain in utility ($)", 200),
    "work_change": ("change in % of years worked", 1.0),
    "utility_change": ("% change in utility", 0.5),
}
_TABLE_5 = [84.4, 4.2, 11.4, 10.9, 74.2, 14.9, 25.9, 17.1, 57.0]


def cells() -> pd.DataFrame:
    """The eight initial conditions of Table 6."""
    rows = [
        ("cell 1", 17, 1, 9, 0, "home", 2869.93, 1256.60),
        ("cell 2", 18, 1, 9, 0, "home", 5425.44, 1678.07),
        ("cell 3", 19, 1, 11, 0, "home", 2866.40, 1237.13),
        ("cell 4", 19, 1, 11, 0, "home", 5587.99, 1690.75),
        ("cell 5", 21, 1, 12, 1, "work", 2830.80, 1242.45),
        ("cell 6", 20, 1, 12, 0, "home", 5423.54, 1692.85),
        ("cell 7", 22, 1, 14, 1, "home", 3027.55, 1250.84),
        ("cell 8", 22, 1, 14, 1, "work", 5301.40, 1722.58),
    ]
    columns = ["id", "age", "children", "schooling", "experience", "previous_choice"]
    return pd.DataFrame(rows, columns=[*columns, "benefit_base", "benefit_per_child"])


def policies(biased: bool) -> dict[str, Policy]:
    options = {f"time_limit_{years}": {"time_limit": years} for years in (7, 5, 3, 1, 0)}
    options |= {f"workfare_{version}": {"workfare": version} for version in (1, 2, 3)}
    named = {name: Policy(options=change, people=cells()) for name, change in options.items()}
    if biased:
        named["commitment"] = Policy(parameters={"present_bias": 1.0}, people=cells())
    return named


def _outcome(model: WelfareOptions, policy: Policy) -> pd.DataFrame:
    from bayes_dcdp.engine.simulation.simulate import Simulator
    from bayes_dcdp.engine.simulation.starts import starts_of
    from bayes_dcdp.models.welfare.definition import declare
    from bayes_dcdp.models.welfare.outcomes import expected_lives

    declared = declare(model.with_options(**policy.options))
    parameters = declared.all_parameters
    values = policy.change_values(parameters, as_values(parameters, model.published()))
    women = first_rows(cells(), model.max_children)
    starts = starts_of(declared, women)
    shares, discount = starts.probabilities(values), float(values["discount"])
    table = expected_lives(Simulator(starts, len(AGES)), shares, discount, values)
    # Not a coherent measure, but the one that reproduces the paper's; see the model card.
    utility = discount * table["flow"] + table["terminal"] / discount
    return table.assign(utility=utility, type1=shares[0], type2=shares[1])


def policy_tables(model: WelfareOptions) -> pd.DataFrame:
    """Our figures in the layout of `paper_tables.csv`."""
    paper, baseline = _paper_tables(), cache(partial(_outcome, policy=Policy()))
    rows: dict[tuple[str, ...], pd.Series] = {}
    for (table, name), part in paper.groupby(["table", "policy"], sort=False):
        agent = model.with_options(agent="naive" if table == "B6" else "sophisticated")
        before = baseline(agent)
        after = _outcome(agent, agent.policies().get(name, Policy()))
        after["gain"] = after["utility"] - before["utility"]
        after["work_change"] = after["work"] - before["work"]
        after["utility_change"] = 100 * after["gain"] / before["utility"]
        rows |= {key: after[key[2]] for key in part.index}
    return pd.DataFrame(rows).T.loc[paper.index]


def _paper_tables() -> pd.DataFrame:
    with (files(__package__) / "paper_tables.csv").open() as file:
        return pd.read_csv(file, dtype={"table": str}, index_col=[0, 1, 2])


def _sample_targets(model: WelfareOptions) -> list[tuple[str, float, float, float]]:
    data = model.simulate(model.published(), n=4830, seed=0)
    later = data[data.duplicated("id")]
    moves = 100 * pd.crosstab(later["previous_choice"], later["choice"], normalize="index")
    rows = []
    for (last, choice), paper in zip(product(CHOICES, CHOICES), _TABLE_5):
        rows.append((f"Table 5, % from {last} to {choice}", paper, moves.loc[last, choice], 2.0))
    for choice, paper in zip(CHOICES, (47.1, 23.8, 29.1)):
        share = 100 * (data["choice"] == choice).mean()
        rows.append((f"Table 1, % choosing {choice}", paper, share, 2.0))
    per_row = (model.loglik(model.published(), data).sum() + np.log(data["wage"]).sum()) / len(data)
    rows.append(("Table A1, mean accepted wage ($)", 10_030, data["wage"].mean(), 400))
    return [*rows, ("Table 4, log-likelihood per row with log wages", -0.778, per_row, 0.03)]


def replication(model: WelfareOptions) -> pd.DataFrame:
    computed, rows = policy_tables(model), []
    for (table, policy, quantity), printed in _paper_tables().iterrows():
        words, slack = _QUANTITIES[quantity]
        note = "" if table == "B6" else "the readings of Table 3 were chosen on this table"
        for cell, paper in printed.items():
            ours = computed.loc[(table, policy, quantity), cell]
            rows.append((f"Table {table}, {policy}, {words}, {cell}", paper, ours, slack, note))
    rows += [(*row, "on a synthetic sample") for row in _sample_targets(model)]
    return targets(rows)
