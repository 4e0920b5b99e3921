"""Random small models with any mix of features, each declared and also solved the plain way."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import plain_solver
import pytensor.tensor as pt
from scipy.interpolate import make_interp_spline
from scipy.special import expit, logit
from scipy.stats import norm

import bayes_dcdp as dc

STATES, CHOICES = np.arange(3), np.arange(4)
POINTS = np.array([-1.0, 0.0, 1.5])
BANDED = np.array([[0.7, 0.3, 0], [0.2, 0.5, 0.3], [0, 0.4, 0.6]])
PROCESSES = {
    "given": dc.Markov(POINTS, BANDED, start=0),
    "hidden": dc.Markov(POINTS, BANDED, hidden=True, start="stationary"),
    "estimated": dc.Markov(POINTS, start="stationary", market="id"),
    "chain": dc.AR1(POINTS, binned=False, start=0, market="id"),
    "tauchen": dc.AR1(POINTS, start=0, market="id"),
    "rouwenhorst": dc.AR1(POINTS, method="rouwenhorst", start=0, market="id"),
}
NODES, NODE_WEIGHTS = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6
COLUMNS = ("s", "m", "z", "tax", "period", "y", "cohort")
NAMES = (*COLUMNS, "e", "a", "b", "c0", "c1", "c2", "c3")


@dataclass(frozen=True)
class Design:
    """A state `s` moved by the choice and a shock `e`, a process `m`, and a covariate `z`."""

    seed: int = 0
    periods: int | None = 4
    agent: str = "exponential"
    process: str = "given"
    types: bool = False
    nested: bool = False
    terminal: bool = False
    offers: bool = False
    personal_rules: bool = False
    misreports: bool = False
    mortal: bool = False
    heterogeneous: bool = False  # `b` is random, and the discount factor varies with `z`.
    steady: bool = False  # This needs lives without end.
    bequest: bool = False  # These two need a horizon.
    foreseen: bool = False

    @cached_property
    def arrays(self):
        """Two utilities; next states and feasibility by the rules' class; taxes by cohort."""
        rng = np.random.default_rng(self.seed)
        base, slope = rng.normal(size=(2, 3, 4))
        feasible = (rng.random((3, 3, 4)) < 0.8) | (CHOICES == 0)
        return base, slope, rng.integers(3, size=(3, 3, 4, 2)), feasible, rng.normal(size=(2, 9))

    def people(self, count):
        rng = np.random.default_rng(self.seed)
        draws = {"z": np.arange(11) / 5, "cohort": ["old", "young"]}
        return pd.DataFrame({name: rng.choice(values, count) for name, values in draws.items()})

    def states(self, count):
        rng = np.random.default_rng(self.seed)
        draws = {"s": STATES, "m": POINTS, "period": range(self.periods or 1)}
        return self.people(count).assign(**{k: rng.choice(v, count) for k, v in draws.items()})

    def thinned(self, data):
        """With late entrants, skipped periods and empty cells."""
        rng = np.random.default_rng(self.seed)
        first = ~data["id"].duplicated()
        lost = rng.random(len(data)) < 0.3
        data = data[~lost | (first & (self.periods is None and not self.steady))].copy()
        for name in ("choice", "s", "m", "y"):
            data[name] = data[name].mask(rng.random(len(data)) < 0.25)
        return data

    @property
    def values(self):
        values = {"a": 0.7, "b": -0.4, "move": 0.3, "discount": 0.85}
        if self.agent != "exponential":
            values["present_bias"] = 0.7
        if self.agent == "partly_naive":
            values["naivety"] = 0.4
        if self.types:
            values |= {"a": [-0.5, 0.7], "type_shares": [0.4, 0.6]}
        if self.misreports:
            values |= {"slip": -1.5} | ({"attrition": 0.2} if self.terminal else {})
        if self.heterogeneous:
            values |= {"b_sd": 0.5, "discount_effect": [0.4]}
        if self.nested:
            values |= {"near_nesting": [0.4, 0.8] if self.types else 0.5}
        if self.process == "estimated":
            values |= {f"m_from_{m:g}": row for m, row in zip(POINTS, 0.1 + 0.7 * BANDED)}
        if isinstance(PROCESSES[self.process], dc.AR1):
            values |= {"m_mean": 0.2, "m_persistence": 0.6, "m_sd": 0.7}
        return values

    def _rules(self, z, kind):
        return (z > 1) + kind if self.personal_rules else 0

    def declared(self, names=None, order=CHOICES):
        """`names` renames any of NAMES; an odd `order` of choices also reverses the states."""
        n = dict(zip(NAMES, NAMES)) | (names or {})
        base, slope, target, feasible, taxes = self.arrays
        choices = [n[f"c{j}"] for j in CHOICES]

        def rules(x):
            return self._rules(x[n["z"]], x.type)

        def chosen(x):
            return sum(j * x.chose(name) for j, name in enumerate(choices))

        def utility(j):
            def function(x, p):
                s, a, b = x[n["s"]], p[n["a"]], p[n["b"]]
                # Undefined wherever the choice is ruled out.
                defined = np.where(feasible[rules(x), s, j], 1, np.nan)
                total = a * base[s, j] + b * x[n["z"]] * slope[s, j] * defined + 0.3 * j * x[n["m"]]
                return total + b * j * x[n["tax"]] if self.foreseen else total

            return function

        def odds(x, p):
            chance = pt.sigmoid(p.move * x[n["z"]] + slope[x[n["s"]], chosen(x)])
            return [1 - chance, chance]

        def bequest(x, p):
            return p[n["a"]] * x[n["s"]] * x[n["z"]] - p[n["b"]] * x[n["m"]]

        law = lambda x: target[rules(x), x[n["s"]], chosen(x), x[n["e"]]]  # noqa: E731
        states = [(n["s"], dc.State(STATES, next=law, start=0)), (n["m"], PROCESSES[self.process])]
        parameters = {n["a"]: dc.Parameter(by_type=self.types), n["b"]: "Normal(0, 1)"}
        parameters["move"] = "Normal(0, 1)"
        if self.misreports:
            parameters["slip"] = "Normal(0, 1)"
        if self.nested and self.types:
            parameters["near_nesting"] = dc.Parameter("Beta(2, 1)", by_type=True)
        table = pd.DataFrame(
            {
                n["cohort"]: np.repeat(["old", "young"], 9),
                n["period"]: np.tile(range(9), 2),
                n["tax"]: taxes.ravel(),
            }
        )
        offer = dc.Offer(
            choices[1],
            lambda x, p: pt.sigmoid(p[n["b"]] + x[n["z"]]),
            needed=lambda x: x[n["s"]] != rules(x),
        )
        wage = dc.Outcome(
            lambda x, p: p[n["a"]] * x[n["m"]] + x.probability(choices[0]), 0.8, when=choices[0]
        )

        def reports(x, p):
            rate = pt.sigmoid(p.slip + x[n["z"]])
            return [
                [1 - rate if true == told else rate / 3 for told in CHOICES] for true in CHOICES
            ]

        return dc.DynamicModel(
            periods=self.periods and range(self.periods),
            time=n["period"],
            covariates=[n["z"]],
            states=dict(states[:: -1 if order[0] % 2 else 1]),
            shocks={n["e"]: dc.Shock([0, 1], odds)},
            utility={choices[j]: utility(j) for j in order},
            feasible={choices[j]: lambda x, j=j: feasible[rules(x), x[n["s"]], j] for j in CHOICES},
            offers=[offer] if self.offers else [],
            outcomes={n["y"]: wage},
            parameters=parameters,
            agent=self.agent,
            types=dc.Types(2) if self.types else None,
            nests={"near": choices[1:3]} if self.nested else {},
            terminal=choices[3:] if self.terminal else [],
            misclassification=self.misreports and reports,
            survival=(lambda x, p: 0.95 - 0.1 * x[n["z"]]) if self.mortal else None,
            random_coefficients=dc.RandomCoefficients([n["b"]], nodes=3)
            if self.heterogeneous
            else None,
            varies={"discount": dc.Varies(covariates={n["z"]: 1})} if self.heterogeneous else {},
            steady_state=self.steady,
            terminal_value=bequest if self.bequest else None,
            foreseen={n["tax"]: dc.Foreseen(table, by=n["cohort"])} if self.foreseen else {},
        )

    def _chain(self, values):
        """The levels of `m` and its matrix; the first three are where people are seen."""
        if self.process in ("given", "hidden"):
            return POINTS, BANDED
        if self.process == "estimated":
            return POINTS, np.array([values[f"m_from_{m:g}"] for m in POINTS])
        law = values["m_mean"], values["m_persistence"], values["m_sd"]
        if self.process != "rouwenhorst":
            return POINTS, plain_solver.tauchen(POINTS, *law)
        nodes, matrix = plain_solver.rouwenhorst(3, *law)
        between = make_interp_spline(nodes, matrix, k=1)(POINTS)
        return np.r_[POINTS, nodes], np.pad(np.vstack([between, matrix]), [(0, 0), (3, 0)])

    def _alive(self, z):
        return 0.95 - 0.1 * z if self.mortal else 1

    def classes(self, values, z):
        """Each type at each node: its share, its type and its own values."""
        if not self.heterogeneous:
            return [(share, k, values) for k, share in enumerate(values.get("type_shares", [1]))]
        discount = expit(logit(values["discount"]) + values["discount_effect"][0] * (z - 1))
        return [
            (
                share * weight,
                k,
                values | {"b": values["b"] + values["b_sd"] * node, "discount": discount},
            )
            for k, share in enumerate(values.get("type_shares", [1]))
            for node, weight in zip(NODES, NODE_WEIGHTS)
        ]

    def _own_moves(self, values, z, kind):
        """[s, choice, next s]."""
        _, slope, target, _, _ = self.arrays
        chance, target = expit(values["move"] * z + slope), target[self._rules(z, kind)]
        return sum(
            weight[..., None] * (target[..., e, None] == STATES)
            for e, weight in enumerate([1 - chance, chance])
        )

    def solved(self, values, person, kind):
        """Probabilities and values [s, m, choice] and lifetime utility [s, m], in her period."""
        base, slope, _, feasible, taxes = self.arrays
        z, b, rules = person.z, values["b"], self._rules(person.z, kind)
        a, scale = (np.resize(values.get(name, 1), 2)[kind] for name in ("a", "near_nesting"))
        levels, chain = self._chain(values)
        s, m = np.repeat(STATES, len(levels)), np.tile(levels, 3)
        transition = np.einsum("sjt,mn->smjtn", self._own_moves(values, z, kind), chain)
        transition = transition.reshape(len(s), 4, len(s))
        if self.terminal:
            transition[:, 3] = 0
        transition *= self._alive(z)
        arrives = np.where((s != rules) & self.offers, expit(b + z), 1.0)
        is_open = feasible[rules, s]
        menus = [(arrives, is_open), (1 - arrives, is_open & (CHOICES != 1))]
        flow = a * base[s] + b * z * slope[s] + 0.3 * CHOICES * m[:, None]
        tax = taxes[int(person.cohort == "young")] if self.foreseen else np.zeros(300)
        bias = values.get("present_bias", 1)
        found = plain_solver.solve(
            lambda t: (flow + b * CHOICES * tax[t], transition, menus),
            self.periods,
            (a * s * z - b * m) if self.bequest else np.zeros(len(s)),
            [([0], 1), ([1, 2], scale), ([3], 1)],
            values["discount"],
            bias,
            bias + values.get("naivety", self.agent == "naive") * (1 - bias),
        )
        return [
            [part.reshape(3, len(levels), *part.shape[1:])[:, :3] for part in period]
            for period in (found if self.periods else found[:1] * 9)
        ]

    def plain_loglik(self, values, data):
        """log P(seen) − log P(entry), from dense distributions over (s, m)."""
        logliks = []
        for _, rows in data.groupby("id"):
            rows = {row.period: row for row in rows.itertuples()}
            z = next(iter(rows.values())).z
            seen, entry = sum(
                share * np.array(self._history(own, rows, k, data["period"].max()))
                for share, k, own in self.classes(values, z)
            )
            logliks.append(np.log(seen / entry))
        return np.array(logliks)

    def _history(self, values, rows, kind, panel_end):
        first, last = min(rows), max(rows)
        person = rows[first]
        solved, own_moves = (
            self.solved(values, person, kind),
            self._own_moves(values, person.z, kind),
        )
        own_moves = own_moves * ((CHOICES != 3) | (not self.terminal))[:, None]
        law = [values.get(f"m_{part}") for part in ("mean", "persistence", "sd")]
        continuous = self.process in ("tauchen", "rouwenhorst")
        chain = plain_solver.tauchen(POINTS, *law) if continuous else self._chain(values)[1]

        def step(period):
            return np.einsum("smj,sjt,mn->smtn", solved[period][0], own_moves, chain).reshape(9, 9)

        stationary = PROCESSES[self.process].start == "stationary"
        start = np.linalg.matrix_power(chain, 500)[0] if stationary else POINTS == 0
        belief = np.outer(STATES == 0, start).ravel()
        if self.steady:
            belief = belief @ np.linalg.matrix_power((step(0) + np.eye(9)) / 2, 2**14)
        for period in range(0 if self.steady else first):
            belief = belief @ step(period)
        belief, a = belief.reshape(3, 3), np.resize(values["a"], 2)[kind]
        nothing = person._replace(s=np.nan, m=np.nan, y=np.nan, choice=np.nan)
        for period in range(first, last + 1):
            row, odds = rows.get(period, nothing), solved[period][0]
            if not np.isnan(row.s):
                belief = belief * (row.s == STATES)[:, None]
            if not np.isnan(row.m):
                belief = belief * (np.arange(3) == np.abs(POINTS - row.m).argmin())
            if period == first:
                entry = belief.sum()
            level = np.full(3, row.m) if continuous and not np.isnan(row.m) else POINTS
            told = np.ones(4) if pd.isna(row.choice) else int(row.choice[1]) == CHOICES
            weight = belief[..., None] * odds
            if not np.isnan(row.y):
                told = told * (CHOICES == 0)
                weight = weight * norm.pdf(row.y, a * level + odds[..., 0], 0.8)[..., None]
            rate = expit(values["slip"] + person.z) if self.misreports else 0
            weight = weight * (np.where(np.eye(4), 1 - rate, rate / 3) @ told)
            leaves = values.get("attrition")
            leaves = leaves and 1 - (1 - leaves) * self._alive(person.z)
            if period == last:
                ends = (
                    1 if leaves is None or last == panel_end else np.where(CHOICES == 3, 1, leaves)
                )
                return (weight * ends).sum(), entry
            moved = np.einsum("smj,sjt->tm", weight, own_moves) * (1 - (leaves or 0))
            after = rows.get(period + 1, nothing).m
            if not continuous:
                belief = moved @ chain
                continue
            mean = law[0] + law[1] * (level - law[0])
            edges = norm.cdf(np.r_[-np.inf, -0.5, 0.75, np.inf], mean[:, None], law[2])
            belief = moved @ (
                np.diff(edges)
                if np.isnan(after)
                else np.outer(norm.pdf(after, mean, law[2]), np.ones(3))
            )
