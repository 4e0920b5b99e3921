"""A dynamic game solved the slow, obvious way, and small games to try the engine on."""

import itertools

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from scipy.stats import norm

import bayes_dcdp as dc


def plain_equilibrium(states, choices, payoff, moves, discount, periods=None, normal=False):
    """By damped best responses: for each period, {(state, player): (probabilities, values)}.

    `choices(state)` lists each player's, `payoff(state, profile)` has a number for each player,
    and `moves(state, profile)` is {next state: probability}.
    """

    def behave(values):
        if not normal:
            return np.exp(values - logsumexp(values)), logsumexp(values)
        gap = values[1] - values[0]
        return norm.cdf([-gap, gap]), values[0] + gap * norm.cdf(gap) + norm.pdf(gap)

    def sweep(beliefs, ahead):
        table, value = {}, {}
        for state in states:
            options = choices(state)
            values = [np.zeros(len(own)) for own in options]
            for places in itertools.product(*(range(len(own)) for own in options)):
                profile = [own[j] for own, j in zip(options, places)]
                future = sum(p * ahead[s] for s, p in moves(state, profile).items())
                total = payoff(state, profile) + discount * future
                for i, own in enumerate(values):
                    others = [beliefs[state, k][0][j] for k, j in enumerate(places) if k != i]
                    own[places[i]] += np.prod(others) * total[i]
            value[state] = np.array([behave(own)[1] for own in values])
            for i, own in enumerate(values):
                table[state, i] = 0.8 * behave(own)[0] + 0.2 * beliefs[state, i][0], own
        return table, value

    beliefs = {
        (state, i): (np.full(len(own), 1 / len(own)), np.zeros(len(own)))
        for state in states
        for i, own in enumerate(choices(state))
    }
    ahead, solved = dict.fromkeys(states, np.zeros(len(choices(states[0])))), []
    for _ in range(periods or 1):
        change = 1.0
        while change > 1e-10:
            new, value = sweep(beliefs, ahead)
            change = max(np.abs(np.subtract(new[key], beliefs[key])).max() for key in new)
            beliefs, ahead = new, ahead if periods else value
        solved.insert(0, beliefs)
        ahead = value
    return solved


RACE = {"prize": 1.1, "cost": 0.6, "spoil": 0.5, "skill": 0.4, "discount": 0.6}
DEMAND = np.array([[0.7, 0.3], [0.4, 0.6]])


def race(**changes):
    """A leader with three choices, one not always open, and a follower with two; success is random."""

    def leader(effort):
        return lambda x, p: (
            p.prize * x.lead * x.demand - effort * (p.cost * x.wage + p.spoil * x.follower)
        )

    def success(x, p):
        probability = p.skill * (x.leader + 0.2) / 2.2 * (1 - 0.5 * x.chose("follower", "copy"))
        return [1 - probability, probability]

    parts = {
        "players": {
            "leader": dc.Player(
                {"rest": leader(0), "try": leader(1), "push": leader(2)},
                feasible={"push": lambda x: x.lead == 0},
            ),
            "follower": {"wait": 0, "copy": lambda x, p: x.lead - p.cost + 0.2 * x.leader},
        },
        "states": {
            "lead": dc.State(
                [0, 1], start=0, next=lambda x: np.maximum(x.lead * (1 - x.follower), x.success)
            ),
            "demand": dc.Markov([1, 2], DEMAND, start=1),
        },
        "shocks": {"success": dc.Shock([0, 1], success)},
        "covariates": ["wage"],
        "parameters": dict.fromkeys(["prize", "cost", "spoil"], "Normal(0, 2)")
        | {"skill": "Beta(2, 2)"},
        "periods": None,
    }
    return dc.Game(**parts | changes)


def plain_race(values, wage, periods):
    def payoff(state, profile):
        (lead, demand), (effort, copies) = state, profile
        spent = effort * (values["cost"] * wage + values["spoil"] * copies)
        copied = copies * (lead - values["cost"] + 0.2 * effort)
        return np.array([values["prize"] * lead * demand - spent, copied])

    def moves(state, profile):
        (lead, demand), (effort, copies) = state, profile
        ahead = (
            1 if lead and not copies else values["skill"] * (effort + 0.2) / 2.2 * (1 - copies / 2)
        )
        return {
            (new, d): (ahead if new else 1 - ahead) * DEMAND[demand - 1, d - 1] for new, d in states
        }

    def choices(state):
        return [range(3 - state[0]), range(2)]

    states = list(itertools.product([0, 1], [1, 2]))
    return plain_equilibrium(states, choices, payoff, moves, values["discount"], periods)


def race_markets(n):
    return pd.DataFrame({"wage": 1 + np.arange(n) % 2 / 2})


CROWD = {"profit": -0.6, "market_size": 0.7, "rivalry": 1.2, "entry_cost": 1.4, "discount": 0.9}


def crowd(count, **changes):
    """The built-in entry game with identical firms."""

    def active(x, p):
        earned = p.profit + p.market_size * x.size - p.rivalry * np.log(x.firms_active)
        return earned - p.entry_cost * (x.before == 0)

    parts = {
        "players": {"firms": dc.Player({"out": 0, "active": active}, count=count)},
        "states": {"size": dc.Markov([1, 2], DEMAND)},
        "parameters": {name: "Normal(0, 3)" for name in CROWD if name != "discount"},
        "periods": None,
        "time": "year",
        "fit_transitions": False,
    }
    return dc.Game(**parts | changes)
