"""The life cycle by brute force: value functions, and a global search over work and consumption.

It uses no Euler equation or envelope condition, and shares only an `Economy`'s wages and families.
"""

import numpy as np
from scipy.special import boxcox, expit

from bayes_dcdp.models.labour_supply.life_cycle import environment as env

LOG_CONSUMPTION = np.linspace(np.log(40), np.log(15_000), 48)
UNIT, LOWEST, STEP, NODES = 600.0, -3.8, 0.14, 64
ASSETS = UNIT * np.sinh(LOWEST + STEP * np.arange(NODES))


def interpolate(table, node, assets):
    """Parabolas in asinh(assets), from [nodes, ASSETS]. Debts past the grid's end are ruinous."""
    place = (np.arcsinh(assets / UNIT) - LOWEST) / STEP
    k = np.clip(place.astype(int), 1, NODES - 3)
    t = np.clip(place, 0, NODES - 1) - k
    a, b, c, d = (table.ravel()[node * NODES + k + i] for i in (-1, 0, 1, 2))
    # The harmonic mean of the two bends, since a cubic would overshoot at the edge of ruin.
    left, right = a - 2 * b + c, b - 2 * c + d
    bend = (left * abs(right) + right * abs(left)) / (abs(left) + abs(right) + 1e-300)
    return b + t * (c - b) - t * (1 - t) * bend / 2 + np.minimum(assets - ASSETS[0], 0)


class BruteForce:
    def __init__(self, economy, kind):
        self.economy, self.kind, self.inputs = economy, kind, economy.inputs
        self.hers, self.his = len(economy.initial) // economy.his_nodes, economy.his_nodes
        node = np.repeat(np.arange(self.hers * self.his), NODES)
        assets = np.tile(ASSETS, self.hers * self.his)
        value = np.minimum(assets, 0) * 100 * 1000.0**-self.inputs.phi  # Debts must be repaid.
        self.ahead = {}
        for year in range(env.WORKING + env.RETIRED - 1, -1, -1):
            self.ahead[year] = self._expected(value.reshape(self.hers, self.his, NODES), year)
            value = self.best(year, node, assets)["value"]

    def _expected(self, value, year):
        """Next year's value after an idle year and after a year of work."""
        *shocks, fall, rise = self.economy.moves
        for axis, chance in enumerate(shocks if year < env.WORKING - 1 else []):
            size = value.shape[axis]
            up, down = (value.take(np.arange(size) + i, axis, mode="clip") for i in (1, -1))
            value = value + chance * (up + down - 2 * value)
        if year >= env.WORKING - 1:
            return value, value
        lower, upper = (value.take(np.arange(self.hers) + i, 0, mode="clip") for i in (-1, 1))
        return value + fall * (lower - value) + rise * (upper - value), value

    def _option(self, year, node, assets, works, log_c):
        p, economy, last = self.inputs, self.economy, min(year, env.WORKING - 1)
        log_alpha, weight, cost = economy.families[last, self.kind, :3]
        income = economy.earnings[last, node % self.his] * (1 if year == last else p.pension)
        c, wage = np.exp(log_c), np.exp(economy.log_wage[last, node])
        leisure = (np.exp(log_alpha) * c**p.phi / wage) ** (1 / p.theta)
        hours = works * (100 - np.clip(leisure, 1, 100 - p.least_hours))
        index = boxcox(c, 1 - p.phi) + np.exp(log_alpha) * boxcox(100 - hours, 1 - p.theta)
        utility = np.exp(weight) * p.usual_index() * boxcox(index / p.usual_index(), 1 - p.gamma)
        spending = c + works * cost - wage * hours
        saved = (1 + p.interest) * (assets + income - spending)
        if year == env.WORKING + env.RETIRED - 1:
            future = np.minimum(saved, 0) * 100 * 1000.0**-p.phi
        else:
            future = interpolate(self.ahead[year][works], node, saved)
        return {"value": utility + p.discount * future, "hours": hours, "spending": spending}

    def best(self, year, node, assets):
        options = []
        for works in range(2 if year < env.WORKING else 1):
            log_c, step = LOG_CONSUMPTION[:, None] + 0 * assets, np.diff(LOG_CONSUMPTION)[0]
            for _ in range(4):  # The whole range first, and then ever closer around the best.
                values = self._option(year, node, assets, works, log_c)["value"]
                chosen = np.take_along_axis(log_c, values.argmax(axis=0)[None], 0)[0]
                step /= 3
                log_c = chosen + step * np.arange(-2, 3)[:, None]
            options.append(self._option(year, node, assets, works, chosen))
        home, work = options[0], options[-1]
        if year >= env.WORKING:
            return home
        scale = self.economy.families[year, self.kind, 3]  # Of the logistic taste for work.
        return {
            "value": scale * np.logaddexp(home["value"] / scale, work["value"] / scale),
            "works": expit((work["value"] - home["value"]) / scale),
            "hours": work["hours"],
            "spent_if_idle": home["spending"],
            "spent_if_working": work["spending"],
        }
