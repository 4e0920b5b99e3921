"""The paper's results beside ours. Its women are not public, so ours are simulated to resemble them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.population import Population
from bayes_dcdp.core.scenario import Breakdown, Scenario
from bayes_dcdp.core.summaries import targets
from bayes_dcdp.models.work_marriage import histories
from bayes_dcdp.models.work_marriage.published import MEAN_MANUFACTURING_WAGE, utilities_of
from bayes_dcdp.models.work_marriage.structure import REDUCED
from bayes_dcdp.models.work_marriage.women import draw_women, representative, with_attrition

Row = tuple[str, float, float, float, str]  # As `targets` takes them.
PAPERS_WOMEN, _SIMULATED_WOMEN = 548, 20_000

# By years out of school, and then by experience too. For each of `CHOICE_TITLES` and, by experience,
# for the share of the band's rows: the actual share and the paper's prediction.
_TABLE_5 = {
    "01–05": [(0.243, 0.245), (0.172, 0.163), (0.417, 0.423), (0.168, 0.169)],
    "06–10": [(0.083, 0.085), (0.327, 0.319), (0.273, 0.276), (0.317, 0.320)],
    "11–15": [(0.075, 0.071), (0.318, 0.322), (0.223, 0.219), (0.384, 0.389)],
    "16–20": [(0.087, 0.102), (0.227, 0.213), (0.210, 0.229), (0.476, 0.456)],
}
_TABLE_5_BY_EXPERIENCE = {
    "11–15, 00–05": [(0.141, 0.135), (0.448, 0.470), (0.105, 0.105), (0.307, 0.291), (0.473, 0.431)],
    "11–15, 06–10": [(0.017, 0.023), (0.202, 0.210), (0.329, 0.305), (0.452, 0.463), (0.527, 0.569)],
    "16–20, 00–05": [(0.188, 0.277), (0.357, 0.361), (0.098, 0.100), (0.357, 0.263), (0.279, 0.300)],
    "16–20, 06–10": [(0.050, 0.041), (0.266, 0.229), (0.173, 0.188), (0.511, 0.542), (0.347, 0.319)],
    "16–20, 11–15": [(0.047, 0.016), (0.093, 0.084), (0.327, 0.364), (0.533, 0.536), (0.371, 0.381)],
}  # fmt: skip
_TABLE_5_ROWS = [2654, 2447, 1700, 401]
_TABLE_5_CHI_SQUARES, _CRITICAL_VALUE = [1.517, 2.251, 1.050, 0.567], 7.82

_TABLE_6_COLUMNS = {
    "never married": 0.03,
    "never divorced, if married": 0.03,
    "never remarried, if divorced": 0.03,
    "years worked through 35": 0.3,
    # The paper does not say whose median it prints, so it is set against both.
    "median age at marriage, if married": 0.5,
    "median age at marriage, all women": 0.5,
}  # With the gap beyond which we call a figure a miss.
_TABLE_6 = {
    "baseline": [0.07, 0.47, 0.43, 9.9, 21],
    "own_earnings": [0.05, -0.02, 0.03, 2.5, 1],
    "husband_earnings": [-0.05, 0.09, -0.06, -2.6, -1],
    "education": [0.00, 0.09, 0.00, -0.2, 1],
    "nonwhite": [0.23, -0.17, 0.18, 0.1, 5],
    "experience_return": [0.06, -0.06, 0.06, 2.7, 1],
    "offer_rate": [0.05, 0.05, 0.10, 0.4, 1],
}

_TABLE_7 = {
    "type_shares[type2]": 0.431,
    "type_shares[type3]": 0.108,
    "type_shares[type4]": 0.335,
    "type_taste[marriage]": 0.728,
    "type_taste[work]": 0.726,
    "type_joint_taste": 0.237 * 0.726,
}

# The elasticity, its share through marriage, and that share "at younger ages", which we take as 20.
_ELASTICITIES = {"earnings": (0.89, 0.04, 0.07), "husband_earnings": (-1.30, 0.17, 0.54)}
_YOUNG, _AGE_OF_RISE = 20, 25


class Experiments:
    """The structural form's policies, run on the reduced form so that no earnings are simulated."""

    def __init__(self, model: Any) -> None:
        self.model, self.policies = model, model.policies()
        self.reduced = model.with_options(form="reduced")
        self._parameters = model.specification(True, True).build().all_parameters
        self._problem = self.reduced.bind(self.reduced.simulate(self.reduced.published(), 20, 0))

    def run(self, policy: Policy, women: int, discounts: list[float]) -> list[Scenario]:
        """For so many representative women, under Table 4's column for each discount factor."""
        changed: dict[str, pd.Series] = {}
        changes = {name: lambda _, name=name: changed[name] for name in REDUCED}
        arm = self._problem.scenarios(
            replace(
                policy,
                parameters=changes if policy.parameters else {},
                people=representative(women),
            )
        )
        scenarios = []
        for discount in discounts:
            structural = as_values(self._parameters, self.model.published(discount))
            changed |= utilities_of(policy.change_values(self._parameters, structural))
            scenarios.append(
                arm(as_values(self._problem.parameters, self.reduced.published(discount)))
            )
        return scenarios


def at_published_values(model: Any) -> pd.DataFrame:
    """`model` is the structural form, with one type."""
    experiments, rng = Experiments(model), np.random.default_rng(1)
    reduced, women = experiments.reduced, draw_women(_SIMULATED_WOMEN, rng)
    panel = reduced.simulate(reduced.published(), people=with_attrition(women, rng), seed=2)
    in_1984 = women.assign(last_age=women["last_age"] - 1)[: 10 * PAPERS_WOMEN]
    return targets(
        [
            *_fit(panel),
            *table_6(experiments),
            *static_against_dynamic(experiments),
            *_elasticities(model, model.simulate(model.published(), people=in_1984, seed=2)),
        ]
    )


def _fit(panel: pd.DataFrame) -> list[Row]:
    first_age = panel.groupby("id")["age"].first()
    ours = histories.summarise(Population.of(first_age.index), panel, first_age).droplevel("axis")
    return [*_table_5(ours), *_figures_6_and_7(ours, histories.marital_history(panel, first_age))]


def _table_5(ours: pd.Series) -> list[Row]:
    shares = [f"share {title}" for title in histories.CHOICE_TITLES]
    by_years = [f"{share} (Table 5)" for share in shares]
    by_experience = [*(f"{share}, by experience" for share in shares), "share with that experience"]
    rows: list[Row] = []
    for table, statistics in [(_TABLE_5, by_years), (_TABLE_5_BY_EXPERIENCE, by_experience)]:
        for cell, pairs in table.items():
            place = cell.replace(", ", ", experience ")
            for statistic, (actual, predicted) in zip(statistics, pairs):
                name = statistic.removesuffix(" (Table 5)").removesuffix(", by experience")
                note = f"the paper's prediction; its data have {actual:.3f}"
                target = f"Table 5, years {place}: {name}"
                rows.append((target, predicted, ours[statistic, cell], 0.03, note))
    for choice, printed in enumerate(_TABLE_5_CHI_SQUARES):
        actual_shares = np.array([pairs[choice][0] for pairs in _TABLE_5.values()])
        our_shares = np.array([ours[by_years[choice], cell] for cell in _TABLE_5])
        pearson = (_TABLE_5_ROWS * (our_shares - actual_shares) ** 2 / our_shares).sum()
        note = (
            f"the paper's formula and data, with our prediction; it rejects above {_CRITICAL_VALUE}"
        )
        target = f"Table 5, chi-square: {histories.CHOICE_TITLES[choice]}"
        rows.append((target, printed, pearson, _CRITICAL_VALUE - printed, note))
    return rows


def _figures_6_and_7(ours: pd.Series, history: pd.DataFrame) -> list[Row]:
    """The paper's text gives these figures of its curves, which it does not tabulate."""
    events = history.groupby("id")[["weds", "parts"]].max()
    weddings = history[(history["weds"] == 1) & (history["marriages"] == 0)]
    still_married = ours["share still married"].rename(int)
    rows: list[Row] = [
        ("Figure 6: never seen to marry", 0.189, 1 - events["weds"].mean(), 0.03, "its data have 0.225"),
        ("Figure 6: median age at first marriage", 22, weddings["age"].median(), 0.5, ""),
        ("Figure 7: never seen to divorce, if married", 0.644,
         1 - events["parts"].sum() / events["weds"].sum(), 0.03, "its data have 0.652"),
        ("Figure 7: median years of a first marriage", 16,
         still_married.index[still_married <= 0.5].min(), 0.5, "from the survivor curve"),
    ]  # fmt: skip
    for figure, curve, axis, points in [
        (6, "share never married", "at age", (20, 25, 30, 35)),
        (7, "share still married", "after year", (1, 5, 10, 15)),
    ]:
        for point in points:
            target = f"Figure {figure}: {curve} {axis} {point}"
            rows.append((target, np.nan, ours[curve, str(point)], 0, "the paper only draws it"))
    return rows


def table_6(experiments: Experiments, lives: int = 200_000) -> list[Row]:
    policies, ours = {"baseline": Policy(), **experiments.policies}, {}
    for name in _TABLE_6:
        (scenario,) = experiments.run(policies[name], lives, [0.85])
        everyone = Breakdown.whole(scenario.population)
        ours[name] = scenario.outcomes(np.random.default_rng(0), 1, everyone).iloc[0]
    rows = []
    for name, printed in _TABLE_6.items():
        for (column, slack), paper in zip(_TABLE_6_COLUMNS.items(), [*printed, printed[-1]]):
            if name == "baseline":
                # The level is printed at the start of age 35, the changes at its end.
                column = column.replace("through", "before")
                target, computed = f"Table 6, baseline: {column}", ours[name][column]
            else:
                target = f"Table 6, {name}: change in {column}"
                computed = ours[name][column] - ours["baseline"][column]
            rows.append((target, paper, computed, slack, ""))
    return rows


def static_against_dynamic(experiments: Experiments) -> list[Row]:
    """The representative woman's first responses. The paper prints only which model's is larger."""
    discounts = {"dynamic": 0.85, "static": 0.0}

    def by_age(policy: Policy) -> pd.DataFrame:
        tables = {}
        for name, scenario in zip(discounts, experiments.run(policy, 1, [*discounts.values()])):
            ages = replace(Breakdown.whole(scenario.population), period="age")
            tables[name] = scenario.outcomes(np.random.default_rng(0), 1, ages).loc[0]
        return pd.concat(tables, axis=1).swaplevel(axis=1)

    policies, age = experiments.policies, _AGE_OF_RISE
    claims = [
        ("experience_return", policies["experience_return"], "share working", _YOUNG, "dynamic"),
        ("offer_rate", policies["offer_rate"], "share married", _YOUNG, "static"),
    ]
    for name in ("own_earnings", "husband_earnings"):
        permanent = replace(policies[name], start=age)
        claims += [
            (f"{name} for good", permanent, "share working", age, "dynamic"),
            (f"{name} for a year", replace(permanent, end=age), "share working", age, "static"),
        ]
    baseline, rows = by_age(Policy()), []
    for name, policy, outcome, age, larger in claims:
        change = (by_age(policy) - baseline)[outcome].loc[age]
        note = f"the paper says that the {larger} model's is the larger"
        note = note if change.abs().idxmax() == larger else f"miss; {note}"
        for model in discounts:
            target = f"{model.title()} model, {name}: change in {outcome} at {age}"
            rows.append((target, np.nan, change[model], 0.0, note))
    return rows


def _elasticities(model: Any, panel: pd.DataFrame) -> list[Row]:
    """Each woman's last row is the 1984 wave."""
    wave = model.elasticities(model.published(), panel)
    young = model.elasticities(model.published(), panel[panel["age"] <= _YOUNG], age=_YOUNG)
    rows: list[Row] = []
    for name, (total, share, share_if_young) in _ELASTICITIES.items():
        for row, reading in [
            (name, "mean of elasticities"),
            (f"{name}, ratio of means", "ratio of means"),
        ]:
            title, through = f"Elasticity of working to {name}, {reading}", "share through marriage"
            rows += [
                (f"{title}: total", total, wave.at[row, "total"], 0.05, ""),
                (f"{title}: {through}", share, wave.at[row, through], 0.02, ""),
                (f"{title}: {through} at {_YOUNG}", share_if_young, young.at[row, through], 0.02,
                 "the paper does not say which ages are young"),
            ]  # fmt: skip
    return rows


def by_estimating(model: Any, dc: Any, copies: int = 10) -> pd.DataFrame:
    """Table 7 and the tests of Section 6, from `copies` times the paper's number of women.

    `model` is the structural form with four types, and `dc` is the public package. Where a hypothesis
    is false, its statistic's excess over the degrees of freedom grows with the sample, so ours is
    divided by `copies`.
    """
    truth, fixed, rng = model.published(), {"discount": 0.85}, np.random.default_rng(1)
    women = with_attrition(draw_women(copies * PAPERS_WOMEN, rng), rng)
    # The work grows with the number of distinct women, so there are four levels of schooling and
    # two regions, with Table 1's mean and standard deviation of the manufacturing wage.
    education = pd.cut(women["education"], [0, 11, 13, 15, 25], labels=[10, 12, 14, 17]).astype(int)
    shift = education - women["education"]
    women = women.assign(
        education=education,
        age=women["age"] + shift,
        last_age=np.maximum(women["last_age"], women["age"] + shift),
        manufacturing_wage=MEAN_MANUFACTURING_WAGE + rng.choice([-4.858, 4.858], len(women)),
    )
    data = model.simulate(truth, people=women, seed=2)
    one = dc.minimum_distance(model.with_options(types=1), data, fixed=fixed, starts=1)
    four = dc.minimum_distance(model, data, fixed=fixed, starts=1)

    rows: list[Row] = []
    note = f"recovered from {len(women):,} women simulated at the paper's value"
    for element, paper in _TABLE_7.items():
        estimate, error = four.table.loc[element, ["mle", "mle_se"]]
        rows.append(
            (f"Table 7: {element}", paper, estimate, 2 * error, f"{note}; s.e. {error:.3f}")
        )

    def at_papers_size(target: str, paper: float, statistic: float, freedom: int) -> Row:
        """It is a miss beyond two standard deviations of a noncentral χ² with that mean."""
        excess = max(statistic - freedom, 0) / copies
        sd = np.sqrt(2 * freedom + 4 * excess)
        note = f"our mean for {PAPERS_WOMEN} simulated women; degrees of freedom {freedom}"
        return target, paper, freedom + excess, 2 * sd, note

    for title, paper, estimate in [("Table 4", 14.544, one), ("Table 7", 11.88, four)]:
        distance, freedom = (estimate.statistics[key] for key in ("distance", "degrees_of_freedom"))
        note = f"not comparable, as our women obey the structure; degrees of freedom {freedom:.0f}"
        rows.append((f"{title}: distance", paper, distance, np.inf, note))
    restricted = dc.distance_test(one, model.restrictions()["no_direct_effects"])
    rows += [
        at_papers_size("Test of no direct effects: rise in distance", 78.9, restricted.statistic, 12),
        at_papers_size("Test of one type: likelihood ratio", 60.2, 2 * (four.loglik - one.loglik), 6),
    ]  # fmt: skip
    return targets(rows)
