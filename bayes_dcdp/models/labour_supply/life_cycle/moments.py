"""Table 5's nine moments, from the tallies of the population."""

from typing import Any

import numpy as np

from bayes_dcdp.models.labour_supply.life_cycle import environment as env
from bayes_dcdp.models.labour_supply.life_cycle.environment import Inputs, Shape
from bayes_dcdp.models.labour_supply.life_cycle.kernels.median import median, pull_back_median
from bayes_dcdp.models.labour_supply.life_cycle.kernels.population import BY_NODE, SHOCKS
from bayes_dcdp.models.labour_supply.life_cycle.kernels.world import (
    HER_STEP,
    HIS_STEP,
    IDLE_DOWN,
    World,
)

_SEEN = slice(env.FIRST_SEEN, env.LAST_SEEN + 1)
# Gauss and Hermite's three points and weights for a standard normal.
_SHOCK_SIZES, _SHOCK_CHANCES = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6
_BANDWIDTH = 0.7  # Of the medians, in steps of the grid that makes them lumpy.


def _median(points: Any, mass: Any, bandwidth: Any, xp: Any) -> Any:
    if xp is np:
        return median(points / bandwidth, mass)[0][0] * bandwidth
    from bayes_dcdp.ops.kernel_op import KernelOp

    return KernelOp(median, pull_back_median).result(points / bandwidth, mass)[0] * bandwidth


def _by_year(tallies: Any, shape: Shape) -> Any:
    """[years, without and with an infant, tallies]."""
    width = BY_NODE * shape[0] * shape[1] + SHOCKS + shape[2]
    return tallies.reshape((env.LAST_SEEN + 2, 2, width))


def _by_assets(tallies: Any, shape: Shape) -> Any:
    """On average over each year, from its two ends."""
    opening = _by_year(tallies, shape)[env.FIRST_SEEN :, :, -shape[2] :].sum(axis=1)
    return (opening[:-1] + opening[1:]).sum(axis=0) / 2


def share_at_edges(tallies: np.ndarray, shape: Shape) -> float:
    mass = _by_assets(tallies, shape)
    return float((abs(mass[0]) + abs(mass[-1])) / mass.sum())


def _growth_variance(inputs: Inputs, stayers: Any) -> Any:
    """Among those who work in both years. The part of her shock that follows his is not selected."""
    trend = env.her_trend(inputs)[_SEEN]
    own_sd = inputs.her_shock * (1 - inputs.correlation**2) ** 0.5
    changes = (trend[1:] - trend[:-1])[:, None] + own_sd * _SHOCK_SIZES
    shares = stayers[1:] * _SHOCK_CHANCES
    shares = shares / shares.sum()
    variance = (shares * changes**2).sum() - (shares * changes).sum() ** 2
    return variance + (inputs.correlation * inputs.her_shock) ** 2


def by_age_and_node(world: World, tallies: Any, shape: Shape) -> tuple[Any, Any, Any, Any]:
    """Households, workers, their total hours, and her log wage, each as [ages 25 to 55, nodes]."""
    nodes, everyone = shape[0] * shape[1], _by_year(tallies, shape)[_SEEN].sum(axis=1)
    households, workers, hours = (everyone[:, i * nodes : (i + 1) * nodes] for i in range(BY_NODE))
    return households, workers, hours, world.log_wage[_SEEN]


def read_off(inputs: Inputs, world: World, tallies: Any, shape: Shape, xp: Any = np) -> Any:
    nodes, seen = shape[0] * shape[1], _by_year(tallies, shape)[_SEEN]
    households, workers, hours, log_wage = by_age_and_node(world, tallies, shape)
    mothers = seen[:, 1]
    stayers = seen[:, :, BY_NODE * nodes : BY_NODE * nodes + SHOCKS].sum(axis=1)
    earnings = (world.earnings[_SEEN] + inputs.tax)[:, np.arange(nodes) % shape[1]]

    mean_wage = (workers * log_wage).sum(axis=1) / workers.sum(axis=1)
    her_wage = (workers * log_wage).sum() / workers.sum()
    his_wage = (households * xp.log(earnings / env.HIS_HOURS)).sum() / households.sum()
    initial_variance = (workers[0] * (log_wage[0] - mean_wage[0]) ** 2).sum() / workers[0].sum()
    middle = env.MIDDLE - env.FIRST_SEEN

    # A node's workers count at their mean hours; the small constant serves nodes that have none.
    usual_hours = xp.clip(hours * workers / (workers**2 + 1e-24), 0, 100)
    incomes = xp.log(xp.concatenate([earnings, earnings + xp.exp(log_wage) * usual_hours]))
    shares = xp.concatenate([households - workers, workers])
    his_step = xp.log(earnings[0, 1] / earnings[0, 0])
    log_income = _median(incomes.ravel(), shares.ravel(), _BANDWIDTH * his_step, xp)
    bandwidth = _BANDWIDTH * env.asset_step(shape)
    place = _median(env.asset_places(shape), _by_assets(tallies, shape), bandwidth, xp)

    found = [
        hours.sum() / workers.sum(),
        workers.sum() / households.sum(),
        mothers[:, nodes : 2 * nodes].sum() / mothers[:, :nodes].sum(),
        xp.exp(her_wage - his_wage),
        _growth_variance(inputs, stayers),
        initial_variance,
        (mean_wage[middle] - mean_wage[0]) / (env.MIDDLE - env.FIRST_SEEN),
        (mean_wage[-1] - mean_wage[middle]) / (env.LAST_SEEN - env.MIDDLE),
        inputs.asset_unit * xp.sinh(place) / xp.exp(log_income),
    ]
    # Shocks can be too large for a walk of one step a year on these nodes.
    moves = world.moves[0]
    possible = (moves[HER_STEP] <= 0.5) & (moves[HIS_STEP] <= 0.5) & (moves[IDLE_DOWN] <= 1)
    return xp.stack(found) * xp.where(possible, 1.0, np.nan)
