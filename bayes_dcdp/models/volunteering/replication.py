"""The paper's Tables 9 to 13, beside our figures at its estimates."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.summaries import targets
from bayes_dcdp.models.volunteering import coefficients, experiments, histories, published, simulate
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.parameters import PARAMETERS, STATES, TYPES, changed
from bayes_dcdp.models.volunteering.selection import selection

HISTORIES, DRAWS = 2000, 16
_ASSUMED = "with our assumed education and entry ages"
_FULL_TIME = "the other reading of the sigmas gives more full-time work"


class Row(NamedTuple):
    target: str
    paper: float
    computed: float
    slack: float  # The gap that is a miss.
    note: str = ""


def sigmas_as_deviations() -> Values:
    """Table 8 read otherwise: each structural sigma is an s.d., which scales a unit-diagonal L."""
    home, glow, part, full = 1.416, 1.853, 0.036, 0.030
    cholesky = [home, 0.058 * glow, glow, -0.113 * part, -0.090 * part, part, 0.012 * full, full]
    return changed({"shock_cholesky": cholesky, "husband_sd": [0.362, 0.042]})


class _Reports:
    """Expected reports at ages 25 to 55, as [lives, ages], with cells weighted as in the survey."""

    def __init__(self, values: Values, weights: np.ndarray) -> None:
        life = histories.whole_lives(values, DRAWS, HISTORIES, np.random.default_rng(0))
        self.values, self.weights, self.life = values, weights, life[..., 25 - at.FIRST_AGE :]
        chance = coefficients.by_cell(values)[0]
        work, married, birth = self.life[[at.EMPLOYMENT, at.MARRIED, at.BIRTH]].astype(int)
        self.states = chance[at.SAYS_WORK : at.SAYS_MARRIED].reshape(6, 6).T[:, work]
        self.married = chance[at.SAYS_MARRIED + 2 * married + 1]
        self.birth = chance[at.SAYS_BIRTH + 2 * birth + 1][:, : at.LAST_CONCEPTION - 24]

    def mean(self, x: np.ndarray, among: np.ndarray | float = 1.0) -> float:
        among = np.broadcast_to(among, x.shape)
        total, count = (
            y.reshape(at.CELLS, -1).mean(axis=1) @ self.weights for y in (x * among, among)
        )
        return float(total / count)

    def table_9(self) -> list[Row]:
        rows = []
        for (first, last), shares in zip(published.AGE_BANDS, published.TABLE_9):
            whole = last - first > 5
            for name, paper, said in zip(STATES, shares, self.states):
                target = f"Table 9, share {name}" + ("" if whole else f" at {first} to {last}")
                ours, note = (
                    self.mean(said[:, first - 25 : last - 24]),
                    _FULL_TIME * (name == "full_time"),
                )
                rows.append(Row(target, paper, ours, 0.015 if whole else 0.02, note))
        return rows

    def table_10(self) -> list[Row]:
        rows = []
        for (i, j), paper in np.ndenumerate(published.TABLE_10):
            target = f"stays {STATES[i]}" if i == j else f"{STATES[i]} to {STATES[j]}"
            ours = self.mean(self.states[j][:, 2:], self.states[i][:, :-2])
            rows.append(Row(f"Table 10, {target}", float(paper), ours, 0.03))
        return rows

    def table_11(self) -> list[Row]:
        """Wage means are among true earners, with their errors."""
        life, married, mean = self.life, self.married, self.mean
        status = np.take(at.STATUS, life[at.EMPLOYMENT].astype(int))
        wage = np.exp(
            life[at.WAGE] + (self.values["wage_error_sd"][status] * (status > 0)) ** 2 / 2
        )
        part, full = (self.states[codes].sum(axis=0) * (status > 0) for codes in ([2, 4], [3, 5]))
        his = np.exp(life[at.HUSBAND] + self.values["husband_error_sd"][1] ** 2 / 2)
        fertile = married[:, : self.birth.shape[1]]
        volunteers = np.take(at.VOLUNTEERS, life[at.EMPLOYMENT].astype(int))
        years = np.lib.stride_tricks.sliding_window_view(volunteers, at.WINDOW, axis=1).sum(axis=2)
        ours = {
            "married": mean(married),
            "birth": mean(self.birth),
            "birth if single": mean(self.birth, 1 - fertile),
            "birth if married": mean(self.birth, fertile),
            "marrying": mean(married[:, 2:], 1 - married[:, :-2]),
            "separating": mean(1 - married[:, 2:], married[:, :-2]),
            "wage ($)": mean(wage, part + full),
            "part-time wage ($)": mean(wage, part),
            "full-time wage ($)": mean(wage, full),
            "husband's wage ($)": mean(his, married * life[at.MARRIED]),
            **{f"volunteers in {n} of five years": mean(years == n) for n in range(6)},
        }
        return [
            Row(f"Table 11, {name}", paper, ours[name], slack)
            for name, (paper, slack) in published.TABLE_11.items()
        ]


def _table_12(values: Values) -> list[Row]:
    """On true states at 22 to 55, with the cells weighted equally."""
    cells, ages = (
        np.arange(at.CELLS).repeat(HISTORIES // 4),
        np.arange(at.FIRST_AGE, at.LAST_AGE + 1),
    )
    paths = histories.draw_lives(values, DRAWS, cells, np.random.default_rng(0))
    lives = simulate.true_states(paths, np.tile(ages, len(cells))).assign(
        id=np.arange(len(cells)).repeat(len(ages)),
        age=np.tile(ages, len(cells)),
        education=(cells // at.TYPES).repeat(len(ages)),
        type=np.take(TYPES, cells % at.TYPES).repeat(len(ages)),
    )
    ours, rows = selection(lives[lives["age"] > at.FIRST_AGE]), []
    for regression, coefficients_ in published.TABLE_12.items():
        for name, paper in coefficients_.items():
            slack = max(0.1 * abs(paper), {"age": 0.005, "age_squared": 0.0001}.get(name, 0.015))
            rows.append(
                Row(f"Table 12, {regression}: {name}", paper, ours[f"{regression}: {name}"], slack)
            )
    return rows


def _table_13(values: Values) -> list[Row]:
    equal, arms = np.full((1, at.CELLS), 1 / at.CELLS), []
    for arm in published.ARMS:
        moved = experiments.POLICIES.get(arm, Policy()).change_values(PARAMETERS, values)
        rng = np.random.default_rng(0)
        arms.append(
            experiments.life_outcomes(moved, values, DRAWS, equal, HISTORIES // 2, rng).iloc[0]
        )
    rows = [
        Row(
            f"Table 13, {arm}, {name}",
            paper[i],
            arms[i][name],
            paper[-1],
            _FULL_TIME * (name == "share full_time"),
        )
        for i, arm in enumerate(published.ARMS)
        for name, paper in published.TABLE_13.items()
    ]
    none, glow, baseline, credit = arms
    gain, earnings = credit - baseline, "lifetime earnings ($)"
    from_wages = 100 * ((baseline - glow) / (baseline - none))["lifetime utility"]
    return [
        *rows,
        Row(
            "Table 13, % gain in lifetime earnings from the tax credit",
            3.7,
            100 * gain[earnings] / baseline[earnings],
            1.5,
        ),
        Row("Table 13, lifetime benefit of the tax credit ($)", 10_756, gain[earnings], 3000),
        Row("Table 13, lifetime subsidy ($)", 29_500, gain["lifetime subsidy ($)"], 3000),
        Row("Table 13, net cost ($)", 18_744, gain["lifetime subsidy less earnings ($)"], 3000),
        Row(
            "Table 13, % of the gain from volunteering due to its wage returns", 82.3, from_wages, 5
        ),
    ]


def _all_tables(values: Values) -> list[Row]:
    schooling = pd.DataFrame({"education": np.repeat([0, 1, 2], [5, 29, 16])})
    weights = experiments.cell_weights(
        values, schooling.merge(pd.Series(range(25, 52), name="age"), how="cross")
    )
    shares, reports = weights.reshape(3, at.TYPES).sum(axis=0), _Reports(values, weights)
    return [
        Row("Share of type 1", 0.13, shares[1], 0.01, _ASSUMED),
        Row("Share of type 3", 0.22, shares[3], 0.01, _ASSUMED),
        *reports.table_9(),
        *reports.table_10(),
        *reports.table_11(),
        *_table_12(values),
        *_table_13(values),
    ]


def replication() -> pd.DataFrame:
    """`sigmas_as_sd` is what the other reading of Table 8 gives."""
    table = targets(_all_tables(changed({})))
    table.insert(3, "sigmas_as_sd", [row.computed for row in _all_tables(sigmas_as_deviations())])
    return table
