"""Simulated surveys, whose households have lived the solved life cycle up to their interviews.

`draw_survey` is an expenditure survey from which all three steps recover their parameters. It adds
two things to the life cycle, in sizes that are ours.

- Tastes and shifters that the life cycle lacks. They change what is spent on non-durables, by just
  enough to leave her hours and work as they were. So they are the MRS equation's error, they move
  none of step 3's moments, and they cause no selection bias.
- Small shocks to whole groups, which the instruments need: trends in wages, yearly tastes, and a
  marginal utility of wealth λ that follows the Euler equation at a changing interest rate.
  Households respond within the period, and their assets are left as they were.

`draw_cohorts` adds neither. As in the paper's Appendix G, its women differ in a lasting taste for
leisure, and the life cycle is solved for each taste and cohort.
"""

from collections.abc import Mapping
from functools import partial
from numbers import Real
from operator import mul
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import legvander
from scipy import stats
from scipy.signal import lfilter

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.labour_supply import design, survey
from bayes_dcdp.models.labour_supply.elasticities import utility_index
from bayes_dcdp.models.labour_supply.life_cycle import environment as env
from bayes_dcdp.models.labour_supply.life_cycle.environment import Inputs, Shape
from bayes_dcdp.models.labour_supply.life_cycle.households import Economy, State, decide
from bayes_dcdp.models.labour_supply.life_cycle.kernels.period import WEEKLY_HOURS
from bayes_dcdp.models.labour_supply.life_cycle.solve import LifeCycle
from bayes_dcdp.models.labour_supply.parameters import centring, parameters_of, validate

FIRST_YEAR, QUARTERS, GROUPS = 1980, 132, 28
YOUNGEST, OLDEST = 25, 60
TASTE_TYPES, _MOST_COHORTS = 5, 60
_WAGE_COHORTS = {
    f"wage_{level}": {"offered_gap": partial(mul, level / 100)} for level in (70, 85, 100, 115, 130)
}
_LASTING_TASTE, _PASSING_TASTE, _YEARLY_TASTE = 0.22, 0.12, 0.035
_WAGE_TRENDS, _NEWS = 0.032, 0.007
_HIS_NODES = 21  # On fewer, the median and the variance of his earnings would be lumpy.


class _Aggregates(NamedTuple):
    rate: np.ndarray  # [quarters]
    taste: np.ndarray  # [quarters]; this and the rest are in logs, around zero.
    marginal_utility: np.ndarray  # [groups, quarters]
    wage: np.ndarray  # [groups, quarters]


def _aggregates(inputs: Inputs, strength: float, rng: np.random.Generator) -> _Aggregates:
    swings = lfilter([1], [1, -0.8], rng.normal(0, 0.002, QUARTERS + 40))[40:]
    swings -= swings.mean()
    news = strength * _NEWS * rng.standard_normal((GROUPS, QUARTERS))
    path = np.cumsum(news + rng.normal(0, 0.002, QUARTERS) - swings, axis=1)
    polynomials = legvander(np.linspace(-1, 1, QUARTERS), 5)[:, 1:].T
    taste = rng.normal(0, _YEARLY_TASTE, QUARTERS // 4).repeat(4)
    return _Aggregates(
        rate=np.expm1(np.log1p(inputs.interest) / 4 + swings),
        taste=taste,
        marginal_utility=path,
        wage=strength * _WAGE_TRENDS * rng.standard_normal((GROUPS, 5)) @ polynomials,
    )


def _interviews(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Half of the households are interviewed again, three quarters later."""
    period = rng.integers(-3, QUARTERS, n)
    born = period - rng.integers(4 * YOUNGEST, 4 * (OLDEST + 1), n)  # In quarters, as `period` is.
    people = pd.DataFrame(
        {
            "household": np.arange(1, n + 1),
            "period": period,
            "born": born,
            "cohort": np.clip(FIRST_YEAR + born // 4, 1920, 1989) // 10 * 10,
            "education": rng.choice(4, n, p=[0.15, 0.3, 0.27, 0.28]),
            "elderly": (rng.random(n) < 0.05) * 1,
            "other_adults": rng.poisson(0.3, n),
            "white": (rng.random(n) < 0.85) * 1,
            "region": rng.integers(1, 5, n),
            "husband_employed": (rng.random(n) < 0.92) * 1,
        }
    )
    again = people[(period < 0) | (rng.random(n) < 0.5)].assign(period=lambda p: p["period"] + 3)
    rows = pd.concat([people, again]).query(f"0 <= period < {QUARTERS}")
    rows = rows.sort_values(["household", "period"], ignore_index=True)
    age, quarters = np.divmod(rows["period"] - rows["born"], 4)
    return rows.assign(
        year=FIRST_YEAR + rows["period"] // 4,
        quarter=rows["period"] % 4 + 1,
        age=age,
        since_birthday=(quarters + 0.5) / 4,
    )


def _economy(inputs: Inputs, shape: Shape) -> Economy:
    return Economy(inputs, (shape[0], max(shape[1], _HIS_NODES), shape[2]))


def _children(year: np.ndarray, state: State) -> dict[str, np.ndarray]:
    return {name: env.families(name)[year, state.kind] for name in (*survey.KIDS, "children")}


def _shifted_tastes(rows: pd.DataFrame, tastes: pd.Series) -> np.ndarray:
    names = list(tastes.index[1:])
    for name in names:
        if not all(source in rows for source in survey.sources_of(name, rows)):
            raise InputError(
                f"The simulated survey has no {name!r} to shift tastes by. Simulate with the "
                "default shifters, or with its own columns."
            )
    return tastes.iloc[0] + design.shifter_columns(rows, names).to_numpy() @ tastes.to_numpy()[1:]


def _log_lambda(
    inputs: Inputs, log_alpha: np.ndarray, consumption: np.ndarray, hours: np.ndarray | float
) -> np.ndarray:
    """The marginal utility at which `decide` would choose this consumption."""
    log_c, log_l = np.log(consumption), np.log(WEEKLY_HOURS - hours)
    index = utility_index(inputs.theta, inputs.phi, log_alpha, log_c, log_l)
    return -inputs.phi * log_c - inputs.gamma * np.log(index / inputs.usual_index())


def draw_survey(
    inputs: Inputs,
    shape: Shape,
    tastes: pd.Series,
    n: int,
    strength: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """`tastes` are the survey's `taste_shifters`, and `strength` scales the shocks to groups."""
    rows, economy = _interviews(n, rng), _economy(inputs, shape)
    household, year = rows["household"].to_numpy() - 1, rows["age"].to_numpy() - env.FIRST_AGE
    state = economy.interview(household, year, rng)
    rows = rows.assign(**_children(year, state))
    rows["family_size"] = 2 + rows[["children", "elderly", "other_adults"]].sum(axis=1)

    aggregates, period = _aggregates(inputs, strength, rng), rows["period"].to_numpy()
    group = ((rows["cohort"] - 1920) // 10 * 4 + rows["education"]).to_numpy()
    covered = year <= env.LAST_SEEN  # The shocks average zero at the ages of step 3's moments.
    trend, taste, news = (
        shock - shock[covered].sum() / max(covered.sum(), 1)
        for shock in (
            aggregates.wage[group, period],
            aggregates.taste[period],
            aggregates.marginal_utility[group, period],
        )
    )
    choices = economy.choices(year, state, np.expm1(trend))

    log_alpha = _shifted_tastes(rows, tastes) + centring(inputs.theta, inputs.phi)
    log_alpha += rng.normal(0, _LASTING_TASTE, n)[household]
    log_alpha += rng.normal(0, _PASSING_TASTE, len(rows))
    # Hours depend on α c^φ, which this share of the life cycle's consumption leaves as it was.
    non_durable = np.exp((choices.log_alpha - log_alpha) / inputs.phi)
    at_home = _log_lambda(inputs, log_alpha, non_durable * choices.consumption_at_home, 0.0)
    at_work = _log_lambda(
        inputs, log_alpha, non_durable * choices.consumption_at_work, choices.hours
    )
    seen = decide(
        inputs, np.log(choices.wage), log_alpha + taste, 1, at_home + news, at_work + news
    )

    works = (rng.random(n)[household] < choices.works) & (seen.hours > 1e-9)
    saved = economy.closing_assets(state, choices, works) - state.assets
    rows = rows.assign(
        works=works.astype(int),
        consumption=np.where(works, seen.consumption_at_work, seen.consumption_at_home),
        hours=np.where(works, seen.hours, np.nan),
        wage=np.where(works, choices.wage, np.nan),
        real_rate=aggregates.rate[period],
        # The life cycle's husbands always work, so a spell without a job is fully insured.
        husband_earnings=rows["husband_employed"] * choices.earnings,
        net_worth=env.WEEKS_A_YEAR * (state.assets + rows["since_birthday"] * saved),
    )
    columns = [name for name in survey.COLUMNS if name != "children" or name in tastes]
    at = columns.index("kids_0_2")
    return rows[[*columns[:at], *survey.KIDS, *columns[at + 1 :]]]


def _cohort_inputs(life_cycle: LifeCycle, values: Values, cohorts: Any) -> dict[str, Inputs]:
    if not isinstance(cohorts, Mapping) or not 0 < len(cohorts) <= _MOST_COHORTS:
        raise InputError(
            f"cohorts must map from 1 to {_MOST_COHORTS} labels to changes in the parameters."
        )
    parameters, inputs = parameters_of(life_cycle.model, life_cycle.shifters), {}
    for label, changes in cohorts.items():
        changed = Policy(parameters=changes).change_values(parameters, values)
        validate(changed)
        inputs[str(label)] = life_cycle.inputs(changed)
    return inputs


def draw_cohorts(
    life_cycle: LifeCycle,
    values: Values,
    changes: Mapping[str, Mapping[str, Any]] | None,
    taste_sd: float,
    n: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """One interview with each of `n` households, spread evenly over the cohorts and tastes."""
    cohorts = _cohort_inputs(life_cycle, values, _WAGE_COHORTS if changes is None else changes)
    if not (isinstance(taste_sd, Real) and 0 <= float(taste_sd) <= 1):
        raise InputError(f"taste_sd must be a number from 0 to 1, not {taste_sd!r}.")
    check_count("n", n, TASTE_TYPES * len(cohorts))
    tastes = stats.norm.ppf((np.arange(TASTE_TYPES) + 0.5) / TASTE_TYPES)
    tastes *= taste_sd / tastes.std()
    cells = [(label, taste) for label in cohorts for taste in tastes]
    parts = []
    for (label, taste), members in zip(cells, np.array_split(np.arange(n), len(cells))):
        inputs = cohorts[label]
        economy = _economy(inputs._replace(log_alpha=inputs.log_alpha + taste), life_cycle.shape)
        age = rng.integers(YOUNGEST, OLDEST + 1, len(members))
        year = age - env.FIRST_AGE
        state = economy.interview(np.arange(len(members)), year, rng)
        choices = economy.choices(year, state)
        works = (rng.random(len(members)) < choices.works) & (choices.hours > 1e-9)
        part = {
            "household": members + 1,
            "wage_cohort": label,
            "age": age,
            "works": works.astype(int),
            "consumption": np.where(
                works, choices.consumption_at_work, choices.consumption_at_home
            ),
            "hours": np.where(works, choices.hours, np.nan),
            "wage": np.where(works, choices.wage, np.nan),
            **_children(year, state),
            "husband_earnings": choices.earnings,
            "true_taste": taste,
        }
        parts.append(pd.DataFrame(part))
    return pd.concat(parts, ignore_index=True)
