"""A simulated expenditure survey, 1980 to 2012.

Households choose consumption, hours and work as in the life-cycle model, given a marginal utility
of wealth. Its level reflects both spouses' wages and her tastes, and each group's mean follows the
Euler equation. His earnings raise her cost of working, so they move participation apart from
consumption. The sizes of the shocks are ours, and give instruments about as weak as the paper's.
"""

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import legvander
from scipy.signal import lfilter

from bayes_dcdp.errors import InputError
from bayes_dcdp.models.labour_supply import design, survey
from bayes_dcdp.models.labour_supply.elasticities import utility_index
from bayes_dcdp.models.labour_supply.life_cycle import environment as env
from bayes_dcdp.models.labour_supply.life_cycle.environment import Inputs
from bayes_dcdp.models.labour_supply.life_cycle.households import decide
from bayes_dcdp.models.labour_supply.parameters import centring

FIRST_YEAR, QUARTERS, GROUPS = 1980, 132, 28
_LASTING_TASTE, _PASSING_TASTE, _YEARLY_TASTE = 0.22, 0.12, 0.035
_WAGE_TRENDS, _NEWS = 0.032, 0.007


def _interviews(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Half of the households are interviewed again, three quarters later."""
    period, age = rng.integers(-3, QUARTERS, n), rng.integers(25, 61, n)
    born = np.clip(FIRST_YEAR + period // 4 - age, 1920, 1987)
    kind = rng.choice(len(env.FIRST_BIRTH), n, p=env.FAMILY_SHARES)
    first_birth = env.FIRST_BIRTH[kind] + rng.integers(0, 3, n)
    people = pd.DataFrame(
        {
            "household": np.arange(1, n + 1), "period": period, "born": born, "first_birth": first_birth,
            "children": rng.choice([1, 2, 3], n, p=[0.25, 0.5, 0.25]), "cohort": born // 10 * 10,
            "education": rng.choice(4, n, p=[0.15, 0.3, 0.27, 0.28]), "elderly": (rng.random(n) < 0.05) * 1,
            "white": (rng.random(n) < 0.85) * 1, "region": rng.integers(1, 5, n),
            "husband_employed": (rng.random(n) < 0.92) * 1,
        }
    )  # fmt: skip
    again = people[(period < 0) | (rng.random(n) < 0.5)].assign(period=lambda p: p["period"] + 3)
    rows = (
        pd.concat([people, again])
        .query(f"0 <= period < {QUARTERS}")
        .sort_values(["household", "period"], ignore_index=True)
    )
    rows = rows.assign(year=FIRST_YEAR + rows["period"] // 4, quarter=rows["period"] % 4 + 1)
    rows["age"] = rows["year"] - rows["born"]
    ages = np.where(
        np.arange(3) < rows[["children"]].to_numpy(),
        (rows["age"] - rows["first_birth"]).to_numpy()[:, None] - 2 * np.arange(3),
        -1,
    )
    for name, (low, high) in zip(survey.KIDS, [(0, 2), (3, 15), (16, 17)]):
        rows[name] = ((ages >= low) & (ages <= high)).sum(axis=1)
    children = rows[survey.KIDS].sum(axis=1)
    return rows.assign(children=children, family_size=2 + children + rows["elderly"])


def _shifted_tastes(rows: pd.DataFrame, tastes: pd.Series) -> np.ndarray:
    names = list(tastes.index[1:])
    for name in names:
        if not all(source in rows for source in survey.sources_of(name, rows)):
            raise InputError(
                f"The simulated survey has no {name!r} to shift tastes by. Simulate with the "
                "default shifters, or with its own columns."
            )
    return design.shifter_columns(rows, names).to_numpy() @ tastes.to_numpy()[1:]


def _aggregates(
    inputs: Inputs, strength: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The real rate by quarter; and log λ and log wages as [groups, quarters], around zero."""
    rate = lfilter([1], [1, -0.9], rng.normal(0, 0.0017, QUARTERS + 40))[40:] + inputs.interest / 4
    news = strength * _NEWS * rng.standard_normal((GROUPS, QUARTERS))
    news += rng.normal(0, 0.002, QUARTERS)
    path = np.cumsum(news - np.log1p(rate) - np.log(inputs.discount) / 4, axis=1)
    polynomials = legvander(np.linspace(-1, 1, QUARTERS), 5)[:, 1:].T
    trends = strength * _WAGE_TRENDS * rng.standard_normal((GROUPS, 5)) @ polynomials
    return rate, path - path.mean(axis=1, keepdims=True), trends


def draw_survey(
    inputs: Inputs, tastes: pd.Series, n: int, strength: float, rng: np.random.Generator
) -> pd.DataFrame:
    """`strength` scales the variation between groups over time."""
    rows, (theta, phi, gamma) = _interviews(n, rng), inputs[:3]
    period, education, employed = rows[["period", "education", "husband_employed"]].to_numpy().T
    group = (rows["cohort"].to_numpy() - 1920) // 10 * 4 + education
    hers, his, thrift, taste, burden = rng.standard_normal((5, n + 1))[:, rows["household"]]
    rate, path, trends = _aggregates(inputs, strength, rng)
    yearly = rng.normal(0, _YEARLY_TASTE, QUARTERS // 4)[period // 4]

    own = _shifted_tastes(rows, tastes) + _LASTING_TASTE * taste
    usual = tastes.iloc[0] + centring(theta, phi) + own
    log_alpha = usual + yearly - yearly.mean() + _PASSING_TASTE * rng.standard_normal(len(rows))
    log_wage = np.log(11.5) + 0.12 * education + trends[group, period] + 0.36 * hers
    log_wage += rng.normal(0, 0.08, len(rows))
    log_c = np.log(570) + 0.09 * education + 0.14 * hers + 0.08 * his + 0.25 * thrift
    log_c -= 0.05 * (1 - employed)
    index = utility_index(theta, phi, usual, log_c, np.log(70)) / inputs.usual_index()
    log_lambda = path[group, period] - phi * log_c - gamma * np.log(index)
    cost = inputs.fixed_cost + inputs.childcare_cost * (rows["kids_0_2"].to_numpy() > 0)
    cost = np.maximum(cost * np.exp(0.5 + 0.2 * burden + 0.6 * his), 1e-6)
    chosen = decide(inputs, log_wage, log_alpha, cost, log_lambda)
    works = (rng.random(len(rows)) < chosen["works"]) & (chosen["hours"] > 1e-9)
    found = rows.assign(
        works=works.astype(int),
        consumption=np.where(works, chosen["consumption_at_work"], chosen["consumption_at_home"]),
        hours=np.where(works, chosen["hours"], np.nan),
        wage=np.where(works, np.exp(log_wage), np.nan),
        real_rate=rate[period],
        husband_earnings=employed * 750 * np.exp(0.12 * education + 0.55 * his),
    )
    columns = [name for name in survey.COLUMNS if name != "children" or name in tastes]
    at = columns.index("kids_0_2")
    return found[[*columns[:at], *survey.KIDS, *columns[at + 1 :]]]
