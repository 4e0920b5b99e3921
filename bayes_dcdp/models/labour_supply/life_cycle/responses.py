"""Responses of women aged 25 to 55 to a 10% rise in their wages, over 0.1."""

import numpy as np
import pandas as pd

from bayes_dcdp.models.labour_supply.life_cycle.environment import Inputs, Shape
from bayes_dcdp.models.labour_supply.life_cycle.households import (
    AGE,
    SEEN,
    YEARS,
    Choices,
    Economy,
    Lives,
    weighted_quantiles,
)

RISE = 0.1
AGE_BANDS = [(25, 29), (30, 34), (35, 39), (40, 44), (45, 49), (50, 55)]
Rows = dict[str, dict[str, float]]


def _response(before: Choices, after: Choices, among: np.ndarray = SEEN) -> dict[str, float]:
    """Each woman counts by her probability of working, and in the quartiles by the smaller one."""
    among = np.broadcast_to(among & SEEN, before.works.shape)
    works, hours, wage = before.works[among], before.hours[among], before.wage[among]
    new_works, new_hours = after.works[among], after.hours[among]
    both = np.minimum(works, new_works)
    stays = both > 1e-4
    if not stays.any():
        return {}
    changes = (new_hours[stays] / np.maximum(hours[stays], 1e-9) - 1) / RISE
    quartiles = weighted_quantiles(changes, both[stays], [0.25, 0.5, 0.75])
    return {
        "participation": works.mean(),
        "extensive": (new_works.mean() - works.mean()) / RISE,
        **dict(zip(["intensive_q25", "intensive_median", "intensive_q75"], quartiles)),
        "aggregate_hours": (new_works @ new_hours / (works @ hours) - 1) / RISE,
        "efficiency_units": (new_works * new_hours @ wage / (works * hours @ wage) - 1) / RISE,
    }


def _quartile(values: np.ndarray) -> np.ndarray:
    """From 1 to 4 within each row, with ties split."""
    ranks = np.argsort(np.argsort(values, axis=-1, kind="stable"), axis=-1)
    return 1 + ranks * 4 // values.shape[-1]


def _frisch(economy: Economy, shape: Shape, lives: Lives) -> Rows:
    """A rise for one year, which leaves the marginal utility of wealth as it was."""
    groups = {"all": SEEN}
    groups |= {f"age {low} to {high}": (low <= AGE) & (high >= AGE) for low, high in AGE_BANDS}
    wealth = _quartile(lives.states.assets)
    groups |= {f"wealth quartile {q}": wealth == q for q in range(1, 5)}
    raised = economy.at_states(lives.states, RISE)
    rows = {
        f"Frisch, {name}": _response(lives.choices, raised, among)
        for name, among in (groups | lives.by_children()).items()
    }
    # Each quarter of a recession takes one quarterly s.d. off both permanent wages.
    for name, quarters in [("first", 1), ("fourth", 4)]:
        inputs = economy.inputs
        lower = inputs._replace(
            her_level=inputs.her_level - quarters * inputs.her_shock / 2,
            his_level=inputs.his_level - quarters * inputs.his_shock / 2,
        )
        slump = Economy(lower, shape)
        rows[f"Frisch, {name} quarter of a recession"] = _response(
            slump.at_states(lives.states), slump.at_states(lives.states, RISE)
        )
    return rows


def _compensation(choices: Choices, interest: float) -> float:
    """The one tax, in each working year, that takes back the rise's value at the old hours."""
    worth = (1 + interest) ** -YEARS.astype(float)
    earned = (choices.works * choices.hours * choices.wage).mean(axis=1)
    return RISE * earned @ worth / worth.sum()


def _lifelong(inputs: Inputs, shape: Shape, count: int, before: Choices) -> Rows:
    """A rise that has always applied. A quartile's Hicksian tax is its own."""
    richer = inputs._replace(her_level=inputs.her_level + np.log1p(RISE))
    both = richer._replace(his_level=inputs.his_level + np.log1p(RISE))
    initial_wage = _quartile(before.wage[0])
    groups = {"all": initial_wage > 0}
    groups |= {f"initial wage quartile {q}": initial_wage == q for q in range(1, 5)}

    after = Economy(richer, shape).live(count).choices
    rows = {
        f"Marshallian, {name}": _response(before, after, among) for name, among in groups.items()
    }
    after = Economy(both, shape).live(count).choices
    rows["Marshallian, both spouses' wages"] = _response(before, after)
    for name, among in groups.items():
        own = Choices(*(part[:, among] for part in before))
        taxed = Economy(richer._replace(tax=_compensation(own, inputs.interest)), shape)
        rows[f"Hicksian, {name}"] = _response(own, taxed.live(count, among).choices)
    return rows


def responses(inputs: Inputs, shape: Shape, count: int) -> pd.DataFrame:
    """A group in which nobody works has an empty row."""
    economy = Economy(inputs, shape)
    lives = economy.live(count)
    rows = _frisch(economy, shape, lives) | _lifelong(inputs, shape, count, lives.choices)
    return pd.DataFrame(rows).T.rename_axis("response")
