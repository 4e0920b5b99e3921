"""The paper's Tables 9 to 11 and 13, beside our figures at its estimates."""

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.summaries import targets
from bayes_dcdp.models.volunteering import coefficients, experiments, histories
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.parameters import PARAMETERS, STATES, changed

HISTORIES, DRAWS = 2000, 16
Row = tuple[str, float, float, float, str]
_ASSUMED = "with our assumed education and entry ages"
_FULL_TIME = "no reading of the paper that we tried gives its full-time share"


def _reported(values: Values, weights: np.ndarray) -> list[Row]:
    """Expected reports at ages 25 to 55. Wage means are among true earners, with their errors."""
    life = histories.whole_lives(values, DRAWS, HISTORIES, np.random.default_rng(0))
    life = life[..., 25 - at.FIRST_AGE :]
    chance = np.exp(coefficients.reporting(values))
    k, wed = life[at.EMPLOYMENT].astype(int), life[at.MARRIED].astype(int)
    says = chance[: at.SAYS_MARRIED].reshape(6, 6).T[:, k]
    married = chance[at.SAYS_MARRIED + 2 * wed + 1]
    birth = chance[at.SAYS_BIRTH + 2 * life[at.CONCEIVES].astype(int) + 1][:, :21]

    def mean(x: np.ndarray, among: np.ndarray | float = 1.0) -> float:
        among = np.broadcast_to(among, x.shape)
        top, bottom = (y.reshape(at.CELLS, -1).mean(axis=1) @ weights for y in (x * among, among))
        return float(top / bottom)

    wage = np.exp(life[at.WAGE] + values["wage_error_sd"][1 + k % 2] ** 2 / 2)
    part, full = (says[2] + says[4]) * (k > 1), (says[3] + says[5]) * (k > 1)
    his = np.exp(life[at.HUSBAND] + values["husband_error_sd"][1] ** 2 / 2)
    rows: list[Row] = []
    for name, paper, said in zip(STATES, [0.090, 0.034, 0.190, 0.356, 0.135, 0.195], says):
        note = _FULL_TIME if name in STATES[2:5] else ""
        rows.append((f"Table 9, share {name}", paper, mean(said), 0.015, note))
    hump = "Table 9, share part_time_volunteer at"
    rows.append((f"{hump} 40 to 44", 0.176, mean(says[4][:, 15:20]), 0.02, ""))
    rows.append((f"{hump} 50 to 55", 0.156, mean(says[4][:, 25:]), 0.02, "we find no hump"))
    for name, paper, said in zip(STATES, [0.511, 0.370, 0.310, 0.568, 0.366, 0.362], says):
        rows.append((f"Table 10, stays {name}", paper, mean(said[:, 2:], said[:, :-2]), 0.03, ""))
    table_11 = [
        ("married", 0.710, mean(married), 0.02),
        ("birth", 0.056, mean(birth), 0.003),
        ("birth if single", 0.024, mean(birth, 1 - married[:, :21]), 0.003),
        ("birth if married", 0.073, mean(birth, married[:, :21]), 0.003),
        ("marrying", 0.269, mean(married[:, 2:], 1 - married[:, :-2]), 0.02),
        ("separating", 0.069, mean(1 - married[:, 2:], married[:, :-2]), 0.005),
        ("wage ($)", 30_820, mean(wage, part + full), 1200),
        ("part-time wage ($)", 20_141, mean(wage, part), 1000),
        ("full-time wage ($)", 34_234, mean(wage, full), 1400),
        ("husband's wage ($)", 55_939, mean(his, married * wed), 2800),
    ]
    return rows + [(f"Table 11, {name}", *rest, "") for name, *rest in table_11]  # type: ignore[misc]


_TABLE_13 = {  # No volunteering, warm glow only, baseline, tax credit; and the gap we call a miss.
    "share volunteering": (0.0, 0.2775, 0.3030, 0.4108, 0.015),
    "share home": (0.2641, 0.1861, 0.1362, 0.1104, 0.015),
    "share volunteer": (0.0, 0.0968, 0.0410, 0.0509, 0.015),
    "share part_time": (0.0714, 0.0403, 0.0801, 0.0716, 0.015),
    "share full_time": (0.6645, 0.4962, 0.4807, 0.4072, 0.015),
    "share part_time_volunteer": (0.0, 0.0169, 0.0778, 0.1396, 0.015),
    "share full_time_volunteer": (0.0, 0.1638, 0.1842, 0.2203, 0.015),
    "share married": (0.662, 0.660, 0.647, 0.654, 0.015),
    "children": (0.427, 0.425, 0.453, 0.466, 0.03),
    "husband's wage ($)": (40_367, 40_401, 40_847, 40_861, 1600),
    "accepted wage ($)": (21_589, 22_078, 24_194, 25_272, 1000),
    "lifetime earnings ($)": (247_105, 246_303, 288_620, 299_376, 11_000),
    "lifetime utility": (1852.46, 1860.64, 1898.70, 1923.78, 40),
}


def _table_13(values: Values) -> list[Row]:
    equal = np.full((1, at.CELLS), 1 / at.CELLS)
    rows: list[Row] = []
    earnings, utility = [], []
    for i, arm in enumerate(["no_volunteering", "warm_glow_only", "baseline", "tax_credit"]):
        moved = experiments.POLICIES.get(arm, Policy()).change_values(PARAMETERS, values)
        rng = np.random.default_rng(0)
        found = experiments.life_outcomes(moved, DRAWS, equal, HISTORIES // 2, rng).iloc[0]
        earnings.append(found["lifetime earnings ($)"])
        utility.append(found["lifetime utility"])
        for name, paper in _TABLE_13.items():
            note = _FULL_TIME if name == "share full_time" else ""
            rows.append((f"Table 13, {arm}, {name}", paper[i], found[name], paper[-1], note))
    credit = 100 * (earnings[3] / earnings[2] - 1)
    returns = 100 * (utility[2] - utility[1]) / (utility[2] - utility[0])
    return [
        *rows,
        ("Table 13, % gain in lifetime earnings from the tax credit", 3.7, credit, 1.5, ""),
        ("Table 13, % of the gain from volunteering due to its wage returns", 82.3, returns, 5, ""),
    ]


def replication() -> pd.DataFrame:
    values, schooling = changed({}), pd.DataFrame({"education": np.repeat([0, 1, 2], [5, 29, 16])})
    women = schooling.merge(pd.Series(range(25, 52), name="age"), how="cross")
    weights = experiments.cell_weights(values, women)
    shares = weights.reshape(3, at.TYPES).sum(axis=0)
    rows = [
        ("Share of type 1", 0.13, shares[1], 0.01, _ASSUMED),
        ("Share of type 3", 0.22, shares[3], 0.01, _ASSUMED),
    ]
    return targets(rows + _reported(values, weights) + _table_13(values))
