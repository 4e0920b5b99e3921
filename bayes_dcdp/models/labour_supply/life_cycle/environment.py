"""From parameters to what the kernels are given: families, grids of wages and assets, and old age.

`xp` is NumPy or `pytensor.tensor`, so that one formula serves for values and for derivatives.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayes_dcdp.models.labour_supply.elasticities import box_cox, utility_index
from bayes_dcdp.models.labour_supply.life_cycle.kernels.participation import SMOOTHING
from bayes_dcdp.models.labour_supply.life_cycle.kernels.period import WEEKLY_HOURS
from bayes_dcdp.models.labour_supply.life_cycle.kernels.pooled import FLOOR
from bayes_dcdp.models.labour_supply.life_cycle.kernels.world import World
from bayes_dcdp.models.labour_supply.options import LabourSupplyOptions
from bayes_dcdp.models.labour_supply.parameters import (
    FIRST_BIRTHS,
    SHIFTERS,
    USUAL_CONSUMPTION,
    USUAL_LEISURE,
    age_terms,
    centring,
    curvatures,
)

FIRST_AGE, WORKING, RETIRED = 22, 40, 10
FIRST_SEEN, MIDDLE, LAST_SEEN = 25 - FIRST_AGE, 40 - FIRST_AGE, 55 - FIRST_AGE
WEEKS_A_QUARTER, WEEKS_A_YEAR, HIS_HOURS = 13, 52, 40
# The childless come first, and every family is like theirs once its children leave.
FIRST_BIRTH = np.array([-99, *map(int, list(FIRST_BIRTHS)[1:])])
KINDS = len(FIRST_BIRTH)
GROWN_UP = np.maximum(FIRST_BIRTH + 20 - FIRST_AGE, 0)
_TABLE_4_SHIFTERS = dict(zip(SHIFTERS, [-0.47, 0.05, 0.22, 0.03, 0.03]))
_YEARS = np.arange(WORKING + RETIRED - 1)  # In the last, all that is left is consumed.
_WIDEST = 3.3  # How many s.d. of wages at 50 the grids reach.
_ASSET_UNIT, _ASSET_SPAN, _DEBTS = 1400.0, 7.0, 0.36

Shape = tuple[int, int, int]


def _stages() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each stage's year and kind of family, and the stage of every [year, kind]."""
    distinct = _YEARS[:, None] < GROWN_UP
    distinct[:, 0] = True
    position = np.cumsum(distinct).reshape(distinct.shape) - 1
    position = np.where(distinct, position, position[:, :1])
    after_the_last = np.full(len(GROWN_UP), distinct.sum())
    years, kinds = np.nonzero(distinct)
    return years, kinds, np.vstack([position, after_the_last])


_YEAR, _KIND, STAGE = _stages()
_CHILD_AGES = (FIRST_AGE + _YEAR - FIRST_BIRTH[_KIND])[:, None] - [0, 2]


def _children_aged(youngest: int, oldest: int) -> np.ndarray:
    return ((youngest <= _CHILD_AGES) & (oldest >= _CHILD_AGES)).sum(axis=1)


_CHILDREN = _children_aged(0, 17)
# The taste shifters that the life cycle's families have; any other is part of its constant.
_FAMILY = {
    "log_family_size": np.log(2 + _CHILDREN),
    "family_size": 2 + _CHILDREN,
    "children": _CHILDREN,
    "any_child": np.minimum(_CHILDREN, 1),
    "kids_0_2": _children_aged(0, 2),
    "kids_3_15": _children_aged(3, 15),
    "kids_16_17": _children_aged(16, 17),
}
FAMILY_SHIFTERS = list(_FAMILY)
HAS_INFANT = _FAMILY["kids_0_2"] > 0
_CARE = np.clip((10 - np.where(_CHILD_AGES >= 0, _CHILD_AGES, 99).min(axis=1)) / 7, 0, 1)
# Two rows of tallies a year, the second for mothers of infants. One more year gives closing wealth.
_TALLY = np.where(_YEAR <= LAST_SEEN + 1, 2 * _YEAR + HAS_INFANT, -1)
SCHEDULE = np.column_stack([_YEAR, STAGE[_YEAR + 1, _KIND], _TALLY]).astype("int32")


def families(trait: str) -> np.ndarray:
    """One of `FAMILY_SHIFTERS`, as [working years, kinds]."""
    return _FAMILY[trait][STAGE[:WORKING]]


class Inputs(NamedTuple):
    """The life cycle's parameters in the form that it uses them. Money is in dollars a week."""

    theta: Any
    phi: Any
    gamma: Any
    log_alpha: Any  # Before the shifters.
    taste_shifters: Mapping[str, Any]
    utility_shifters: Mapping[str, float]
    childcare_cost: Any
    fixed_cost: Any
    her_level: Any
    her_growth: tuple[Any, Any]  # In age and its square.
    her_shock: Any
    her_initial: Any
    his_level: Any
    his_growth: tuple[Any, Any]
    his_shock: Any
    his_initial: Any
    correlation: Any
    experience: bool
    experience_return: Any
    depreciation: Any
    discount: Any
    interest: Any
    pension: Any
    family_shares: Any
    asset_unit: Any
    tax: Any = 0.0

    @property
    def least_hours(self) -> float:
        """Otherwise she could gain experience by working for no time at all."""
        return 5.0 if self.experience else 0.0

    def usual_index(self, xp: Any = np) -> Any:
        log_c, log_l = np.log(USUAL_CONSUMPTION), np.log(USUAL_LEISURE)
        return utility_index(self.theta, self.phi, self.log_alpha, log_c, log_l, xp)

    def tastes(self, xp: Any = np) -> list[Any]:
        """The first of a `World`'s scalars, which are all that one period's choices need."""
        most_leisure = np.log(WEEKLY_HOURS - self.least_hours)
        return [self.theta, self.phi, self.gamma, xp.log(self.usual_index(xp)), most_leisure]


def inputs_of(
    model: LabourSupplyOptions, params: Mapping[str, Any], shifters: Sequence[str], xp: Any = np
) -> Inputs:
    """`shifters` names the elements of `taste_shifters` after its constant."""
    theta, phi = curvatures(params)
    his_level = xp.log(params["husband_wage"])
    tastes = {name: params["taste_shifters"][i + 1] for i, name in enumerate(shifters)}
    return Inputs(
        theta=theta,
        phi=phi,
        gamma=params["intertemporal_curvature"],
        log_alpha=params["leisure_taste"] + centring(theta, phi),
        taste_shifters={name: value for name, value in tastes.items() if name in _FAMILY},
        utility_shifters=_TABLE_4_SHIFTERS if model.utility_shifters else {},
        childcare_cost=params["childcare_cost"] / WEEKS_A_QUARTER,
        fixed_cost=params["fixed_cost"] / WEEKS_A_QUARTER,
        her_level=his_level + xp.log(params["offered_gap"]),
        her_growth=age_terms(params),
        her_shock=params["wage_shock_sd"],
        her_initial=params["initial_wage_sd"],
        his_level=his_level,
        his_growth=(params["husband_growth"][0], params["husband_growth"][1]),
        his_shock=params["husband_shock_sd"],
        his_initial=params["husband_initial_sd"],
        correlation=params["wage_correlation"],
        experience=model.experience,
        experience_return=params.get("experience_return", 0.0),
        depreciation=params.get("depreciation", 0.0),
        discount=params["discount"],
        interest=params["interest_rate"],
        pension=params["pension"],
        family_shares=params.get("first_births", np.array(list(FIRST_BIRTHS.values()))),
        # It follows his wage in whole doublings, so that the grid needs no derivative.
        asset_unit=_ASSET_UNIT * 2 ** xp.round(xp.log2(params["husband_wage"] / 15)),
    )


def asset_step(shape: Shape) -> float:
    return _ASSET_SPAN / (shape[2] - 1)


def asset_places(shape: Shape) -> np.ndarray:
    """The asset grid is evenly spaced in asinh(assets / unit), and passes through zero."""
    return (np.arange(shape[2]) - round(_DEBTS * (shape[2] - 1))) * asset_step(shape)


def _nodes(count: int, variance: Any) -> Any:
    return variance**0.5 * (np.linspace(-1, 1, count) * min(np.sqrt(count - 1), _WIDEST))


def _normal_weights(scores: Any, xp: Any) -> Any:
    """Along the first axis."""
    halves = scores**2 / 2
    weights = xp.exp(halves.min(axis=0) - halves)
    return weights / weights.sum(axis=0)


def _trend(level: Any, growth: tuple[Any, Any], drift: Any) -> Any:
    """Of log wages at mid-year. In retirement it stays at the last working year's."""
    elapsed = np.minimum(_YEARS, WORKING - 1) + 0.5
    squares = (FIRST_AGE + elapsed) ** 2 - FIRST_AGE**2
    return level + (growth[0] + drift) * elapsed + growth[1] * squares


def her_trend(inputs: Inputs) -> Any:
    drift = inputs.experience_return - inputs.her_shock**2 / 2
    return _trend(inputs.her_level, inputs.her_growth, drift)


def _traits(inputs: Inputs, xp: Any) -> Any:
    def shifted(shifters: Mapping[str, Any]) -> Any:
        return sum(
            (value * _FAMILY[name] for name, value in shifters.items()), np.zeros(len(_YEAR))
        )

    cost = xp.maximum(inputs.fixed_cost + inputs.childcare_cost * _CARE, 1e-6)
    cost = xp.where(_YEAR < WORKING, cost, 1.0)
    taste_scale = SMOOTHING * cost * USUAL_CONSUMPTION**-inputs.phi
    log_alpha = inputs.log_alpha + shifted(inputs.taste_shifters)
    return xp.stack([log_alpha, shifted(inputs.utility_shifters), cost, taste_scale], axis=1)


def _last_year(
    inputs: Inputs, traits: Any, pension: Any, assets: Any, shape: Shape, xp: Any
) -> Any:
    """Debts that leave less than the floor are charged at its marginal utility."""
    cash = (pension[:, None] + assets).ravel()[np.tile(np.arange(shape[1] * shape[2]), shape[0])]
    consumption, usual = xp.maximum(cash, FLOOR), inputs.usual_index(xp)
    log_c, log_alpha, log_weight = xp.log(consumption), traits[0], traits[1]
    index = utility_index(inputs.theta, inputs.phi, log_alpha, log_c, np.log(WEEKLY_HOURS), xp)
    log_index = xp.log(index / usual)
    log_lambda = log_weight - inputs.gamma * log_index - inputs.phi * log_c
    if not inputs.experience:
        return xp.stack([log_lambda, np.zeros(np.prod(shape))])  # No value function is needed.
    utility = xp.exp(log_weight) * usual * box_cox(log_index, 1 - inputs.gamma, xp)
    return xp.stack([log_lambda, utility + xp.exp(log_lambda) * (cash - consumption)])


def build_world(inputs: Inputs, shape: Shape, xp: Any = np) -> tuple[World, Any]:
    """With the grid of assets.

    Her shock is a multiple of his plus an independent one, and each walks on a uniform grid.
    """
    loading = inputs.correlation * inputs.her_shock / inputs.his_shock
    own_variance = inputs.her_shock**2 * (1 - inputs.correlation**2)
    at_first = inputs.her_initial**2 + (loading * inputs.his_initial) ** 2
    hers = _nodes(shape[0], at_first + (50 - FIRST_AGE) * own_variance)
    his = _nodes(shape[1], inputs.his_initial**2 + (50 - FIRST_AGE) * inputs.his_shock**2)
    her_gap, his_gap = hers[1] - hers[0], his[1] - his[0]
    offsets = hers[:, None] + loading * his

    initial = _normal_weights(offsets / inputs.her_initial, xp)
    initial = (initial * _normal_weights(his / inputs.his_initial, xp)).ravel()
    retired = _YEARS >= WORKING
    # In retirement her wage is too low for anyone to work.
    log_wage = xp.where(retired, -30.0, her_trend(inputs))[:, None] + offsets.ravel()
    his_trend = _trend(inputs.his_level, inputs.his_growth, -(inputs.his_shock**2) / 2)
    pay = HIS_HOURS * xp.exp(his_trend[:, None] + his)
    earnings = xp.where(retired[:, None], inputs.pension * pay, pay - inputs.tax)
    slip = (inputs.experience_return + inputs.depreciation) / her_gap
    shocks = [own_variance / her_gap**2 / 2, inputs.his_shock**2 / his_gap**2 / 2]
    # An idle year's loss is certain. A chance of a whole step down would add variance to it, and the
    # weights of a parabola through three nodes add none.
    moves = (
        xp.stack([*shocks, slip * (slip + 1) / 2, slip * (slip - 1) / 2])
        * (_YEARS < WORKING - 1)[:, None]
    )

    reach = (3 * own_variance) ** 0.5 / her_gap
    scalars = xp.stack([*inputs.tastes(xp), inputs.discount, inputs.interest, reach])
    traits, assets = _traits(inputs, xp), inputs.asset_unit * np.sinh(asset_places(shape))
    last = _last_year(inputs, traits[-1], earnings[-1], assets, shape, xp)
    initial = initial * inputs.family_shares[:, None]
    return World(scalars, traits, log_wage, earnings, moves, initial, last), assets


def as_vector(world: World, xp: Any = np) -> Any:
    return xp.concatenate([part.ravel() for part in world])
