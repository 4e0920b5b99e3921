"""Tables 8 to 11: responses of women aged 25 to 55 to a 10% rise in their wages, over 0.1."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_dcdp.models.labour_supply.life_cycle import environment as env
from bayes_dcdp.models.labour_supply.life_cycle.environment import Inputs, Shape
from bayes_dcdp.models.labour_supply.life_cycle.households import YEARS, Economy

RISE = 0.1
AGE_BANDS = [(25, 29), (30, 34), (35, 39), (40, 44), (45, 49), (50, 55)]
Lives = Mapping[str, np.ndarray]
AGE = env.FIRST_AGE + YEARS[:, None]
SEEN = (AGE >= 25) & (AGE <= 55)


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, levels: list[float]) -> np.ndarray:
    order = np.argsort(values)
    return np.interp(levels, np.cumsum(weights[order]) / weights.sum(), values[order])


def _response(before: Lives, after: Lives, among: np.ndarray) -> dict[str, float]:
    among = np.broadcast_to(among & SEEN, before["works"].shape)
    (p0, h0), (p1, h1) = (
        (lives["works"][among], lives["hours"][among]) for lives in (before, after)
    )
    wage, both = before["wage"][among], np.minimum(p0, p1)
    changes = (h1 / np.maximum(h0, 1e-9) - 1)[both > 1e-4] / RISE
    quartiles = weighted_quantiles(changes, both[both > 1e-4], [0.25, 0.5, 0.75])
    return {
        "participation": p0.mean(),
        "extensive": (p1.mean() - p0.mean()) / RISE,
        **dict(zip(["intensive_q25", "intensive_median", "intensive_q75"], quartiles)),
        "aggregate_hours": (p1 @ h1 / (p0 @ h0) - 1) / RISE,
        "efficiency_units": (p1 * h1 @ wage / (p0 * h0 @ wage) - 1) / RISE,
    }


def _quartile(values: np.ndarray) -> np.ndarray:
    """Within each row, with ties split."""
    return np.argsort(np.argsort(values, axis=-1, kind="stable"), axis=-1) * 4 // values.shape[-1]


def responses(inputs: Inputs, shape: Shape, count: int) -> pd.DataFrame:
    economy = Economy(inputs, shape)
    lives, rows = economy.live(count), {}
    raised, wealth = economy.at_states(lives, RISE), _quartile(lives["assets"])
    rows["Frisch, all"] = _response(lives, raised, SEEN)
    for low, high in AGE_BANDS:
        rows[f"Frisch, age {low} to {high}"] = _response(
            lives, raised, (low <= AGE) & (high >= AGE)
        )
    for q in range(4):
        rows[f"Frisch, wealth quartile {q + 1}"] = _response(lives, raised, wealth == q)
    # Each quarter of a recession takes one quarterly s.d. off both permanent wages.
    for name, quarters in [("first", 1), ("fourth", 4)]:
        lower = inputs._replace(
            her_level=inputs.her_level - quarters * inputs.her_shock / 2,
            his_level=inputs.his_level - quarters * inputs.his_shock / 2,
        )
        slump = Economy(lower, shape)
        rows[f"Frisch, {name} quarter of a recession"] = _response(
            slump.at_states(lives), slump.at_states(lives, RISE), SEEN
        )

    richer = inputs._replace(her_level=inputs.her_level + np.log1p(RISE))
    marshallian = Economy(richer, shape).live(count)
    rows["Marshallian, all"] = _response(lives, marshallian, SEEN)
    for q in range(4):
        rows[f"Marshallian, initial wage quartile {q + 1}"] = _response(
            lives, marshallian, _quartile(lives["wage"][:1]) == q
        )
    # One tax on everyone, in each working year, takes back the rise's value at the old hours.
    worth = (1 + inputs.interest) ** -YEARS
    tax = (
        RISE * (lives["works"] * lives["hours"] * lives["wage"]).mean(axis=1) @ worth / worth.sum()
    )
    rows["Hicksian, all"] = _response(
        lives, Economy(richer._replace(tax=tax), shape).live(count), SEEN
    )
    return pd.DataFrame(rows).T.rename_axis("response")
