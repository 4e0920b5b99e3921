"""Random small models with any mix of features, each declared and also solved the plain way."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import plain_solver
import pytensor.tensor as pt
from scipy.special import expit
from scipy.stats import norm

import bayes_dcdp as dc

STATES, CHOICES = np.arange(3), np.arange(4)
POINTS = np.array([-1.0, 0.0, 1.5])
BANDED = np.array([[0.7, 0.3, 0], [0.2, 0.5, 0.3], [0, 0.4, 0.6]])
PROCESSES = {
    "given": dc.Markov(POINTS, BANDED),
    "hidden": dc.Markov(POINTS, BANDED, hidden=True),
    "estimated": dc.Markov(POINTS),
    "chain": dc.AR1(POINTS, binned=False),
    "tauchen": dc.AR1(POINTS),
    "rouwenhorst": dc.AR1(POINTS, method="rouwenhorst"),
}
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
        draws = {"z": np.arange(11) / 5, "s": STATES, "m": POINTS, "cohort": ["old", "young"]}
        draws["period"] = range(self.periods or 1)
        return pd.DataFrame({name: rng.choice(values, count) for name, values in draws.items()})

    @property
    def values(self):
        values = {"a": 0.7, "b": -0.4, "move": 0.3, "discount": 0.85}
        if self.agent != "exponential":
            values["present_bias"] = 0.7
        if self.agent == "partly_naive":
            values["naivety"] = 0.4
        if self.types:
            values |= {"a": [-0.5, 0.7], "type_shares": [0.4, 0.6]}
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
        states = [(n["s"], dc.State(STATES, next=law)), (n["m"], PROCESSES[self.process])]
        parameters = {n["a"]: dc.Parameter(by_type=self.types), n["b"]: "Normal(0, 1)"}
        parameters["move"] = "Normal(0, 1)"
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
        between = np.column_stack([np.interp(POINTS, nodes, column) for column in matrix.T])
        return np.r_[POINTS, nodes], np.pad(np.vstack([between, matrix]), [(0, 0), (3, 0)])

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
        shares = values.get("type_shares", [1])
        people = [list(rows.itertuples()) for _, rows in data.groupby("id")]
        return np.log(
            [
                sum(share * self._history(values, rows, kind) for kind, share in enumerate(shares))
                for rows in people
            ]
        )

    def _history(self, values, rows, kind):
        solved = self.solved(values, rows[0], kind)
        own_moves, chain = self._own_moves(values, rows[0].z, kind), self._chain(values)[1]
        continuous = self.process in ("tauchen", "rouwenhorst")
        belief, a = np.ones(3), np.resize(values["a"], 2)[kind]  # Over the points of m.
        for row, after in zip(rows, [*rows[1:], None]):
            odds, choice = solved[row.period][0][row.s], int(row.choice[1])
            if not np.isnan(row.m):
                belief = belief * (np.arange(3) == np.abs(POINTS - row.m).argmin())
            belief = belief * odds[:, choice]
            if not np.isnan(row.y):
                belief *= norm.pdf(row.y, a * (row.m if continuous else POINTS) + odds[:, 0], 0.8)
            if after is None:
                return belief.sum()
            belief *= own_moves[row.s, choice, after.s]
            if continuous:
                mean = values["m_mean"] + values["m_persistence"] * (row.m - values["m_mean"])
                belief = np.full(3, belief.sum() * norm.pdf(after.m, mean, values["m_sd"]))
            else:
                belief = belief @ chain
