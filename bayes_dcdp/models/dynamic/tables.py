"""Utilities and probabilities as the solver's tables: symbolic functions of the parameters."""

import itertools
from functools import reduce
from operator import mul
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.errors import InputError
from bayes_dcdp.models.dynamic import dependence, namespace
from bayes_dcdp.models.dynamic.dependence import Dependence, Uses
from bayes_dcdp.models.dynamic.state_space import (
    StateSpace,
    combine,
    describe,
    first_of_each,
    numeric,
)
from bayes_dcdp.models.parameters import Tensors

MAX_TABLE_ENTRIES = 50_000_000


class Tables:
    """Each table has one row per distinct combination of the state variables that it uses.

    The rows of `chance` are: ones; then each shock row's draws; then each offer row's arrivals.
    """

    def __init__(self, space: StateSpace, uses: Dependence, groups: dict[str, np.ndarray]) -> None:
        self.space, self.uses, self.groups, self.model = space, uses, groups, space.model
        self.width = len(groups["type"])
        terms = [term for choice in uses.utility for term in choice]
        self.group_uses = frozenset().union(*(t for t in terms if t & uses.personal))
        self.state_uses = frozenset().union(*(t for t in terms if not t & uses.personal))
        everything = np.arange(len(space))
        self.group_row = self._rows(self.group_uses, everything)
        self.state_row = self._rows(self.state_uses, everything)

        state, choice = np.nonzero(space.target[:, :, 0] >= 0)
        row = combine(self._rows(uses.shocks, state), choice * ("choice" in uses.shocks))
        first = first_of_each(row)
        self._shock_state, self._shock_choice = state[first], choice[first]
        self.shock_row = np.zeros(space.feasible.shape, dtype=np.int64)
        if self.model.shocks:
            self.shock_row[state, choice] = 1 + row * len(space.draws)
        self._shock_rows = len(first) * len(space.draws) if self.model.shocks else 0
        self._lay_out_offers()

        entries = self.width * max(
            (self.group_row.max() + 1) * len(self.model.utility), self.chance_rows
        )
        if entries > MAX_TABLE_ENTRIES:
            raise InputError(
                f"The model is too large: its tables need {entries:,} entries for {self.width:,} "
                f"groups, against a limit of {MAX_TABLE_ENTRIES:,}. Round continuous covariates, "
                "and write terms that mix covariates with states as separate summands."
            )

    def _rows(self, uses: Uses, states: np.ndarray) -> np.ndarray:
        digits = self.space.digits(states)
        columns = [digits[:, i] for i, name in enumerate(self.model.states) if name in uses]
        return combine(self.space.period[states] * (self.model.time in uses), *columns)

    def _lay_out_offers(self) -> None:
        """`needs` is [states, offers]; states that need any get a row of arrival patterns."""
        model, space = self.model, self.space
        self.arrivals = np.array(list(itertools.product([1, 0], repeat=len(model.offers))))
        self.needs = np.ones((len(space), len(model.offers)), dtype=bool)
        for i, offer in enumerate(model.offers):
            if offer.needed is not None:
                x = namespace.variables(model, space.columns(np.arange(len(space))))
                self.needs[:, i] = numeric(namespace.call(f"offer {i + 1}", offer.needed, x))
        waiting = np.flatnonzero(self.needs.any(axis=1))
        row = self._rows(self.uses.offers, waiting)
        self._offer_state = waiting[first_of_each(row)]
        self.offer_row = np.zeros(len(space), dtype=np.int64)
        self.offer_row[waiting] = 1 + self._shock_rows + row * len(self.arrivals)
        self.chance_rows = 1 + self._shock_rows + len(self._offer_state) * len(self.arrivals)

    def _arguments(
        self, params: Tensors, states: np.ndarray, uses: Uses, choice: np.ndarray | None = None
    ) -> tuple[Any, Any]:
        """`x` and `p` over [rows, groups], with unused variables cut down to one value."""
        columns = self.space.columns(states) | ({} if choice is None else {"choice": choice})
        arrays = {name: column[:, None] for name, column in columns.items()}
        arrays |= {name: column[None, :] for name, column in self.groups.items()}
        arrays = {name: a if name in uses else a[:1, :1] for name, a in arrays.items()}
        p = namespace.parameters(self.model, params, arrays["type"])
        return namespace.variables(self.model, arrays), p

    def _representatives(self, row: np.ndarray, choice: int) -> np.ndarray:
        """A state for each row, in which the choice is feasible: elsewhere it may be undefined."""
        open_states = np.flatnonzero(self.space.feasible[:, choice])
        states = np.full(row.max() + 1, open_states[0] if len(open_states) else 0)
        states[row[open_states]] = open_states
        return states

    def _utility(self, params: Tensors, personal: bool) -> Any:
        row, uses = (
            (self.group_row, self.group_uses) if personal else (self.state_row, self.state_uses)
        )
        shape = (row.max() + 1, self.width if personal else 1)
        columns = []
        for j, choice in enumerate(self.model.choices):
            wanted = [bool(term & self.uses.personal) == personal for term in self.uses.utility[j]]
            total = pt.constant(np.zeros(shape))
            if any(wanted) and self.space.feasible[:, j].any():
                x, p = self._arguments(params, self._representatives(row, j), uses)
                terms = dependence.utility_terms(self.model, choice, x, p)
                for sign, term in (t for t, keep in zip(terms, wanted, strict=True) if keep):
                    total = total + term if sign > 0 else total - term
            columns.append(total)
        return pt.stack(columns, axis=1) if personal else pt.concatenate(columns, axis=1)

    def _shocks(self, params: Tensors) -> list[list[Any]]:
        x, p = self._arguments(params, self._shock_state, self.uses.shocks, self._shock_choice)
        return [dependence.shock_probabilities(self.model, n, x, p) for n in self.model.shocks]

    def _offers(self, params: Tensors) -> list[list[Any]]:
        x, p = self._arguments(params, self._offer_state, self.uses.offers)
        count = len(self.model.offers)
        return [
            [1 - (q := dependence.offer_probability(self.model, i, x, p)), q] for i in range(count)
        ]

    def _joint(self, marginals: list[list[Any]], combinations: np.ndarray, rows: int) -> Any:
        zeros = np.zeros((rows, self.width))
        products = [zeros + reduce(mul, (m[k] for m, k in zip(marginals, c))) for c in combinations]
        return pt.stack(products, axis=1).reshape((rows * len(combinations), self.width))

    def _rates(self, params: Tensors) -> Any:
        p = namespace.parameters(self.model, params, self.groups["type"])
        rates = [p.discount]
        if self.model.agent != "exponential":
            naivety = {"sophisticated": 0, "naive": 1}.get(self.model.agent)
            blind = p.naivety if naivety is None else naivety
            expected = p.present_bias + blind * (1 - p.present_bias)
            rates = [
                expected * p.discount,
                (1 - expected) * p.discount,
                p.present_bias * p.discount,
            ]
        return pt.stack([rate + np.zeros(self.width) for rate in rates])

    def build(self, params: Tensors) -> list[Any]:
        """The solver's four tables, with the shapes that its index arrays assume."""
        chance = [pt.constant(np.ones((1, self.width)))]
        if self._shock_rows:
            chance.append(
                self._joint(self._shocks(params), self.space.draws, len(self._shock_state))
            )
        if len(self._offer_state):
            chance.append(self._joint(self._offers(params), self.arrivals, len(self._offer_state)))
        choices = len(self.model.utility)
        shaped = [
            (self._utility(params, True), (self.group_row.max() + 1, choices, self.width)),
            (self._utility(params, False), (self.state_row.max() + 1, choices)),
            (pt.concatenate(chance), (self.chance_rows, self.width)),
            (self._rates(params), (None, self.width)),
        ]
        return [pt.specify_shape(table, shape) for table, shape in shaped]

    def validate(self, tables: list[np.ndarray]) -> None:
        """Raise an error that names the first state at which evaluated tables make no sense."""
        group_utility, state_utility, chance, _ = tables
        for utility, row in [
            (group_utility, self.group_row),
            (state_utility[..., None], self.state_row),
        ]:
            for r, j, group in np.argwhere(~np.isfinite(utility))[:1]:
                where = self._where(self._representatives(row, j)[r], group)
                raise InputError(
                    f"The utility of {self.model.choices[j]!r} is {utility[r, j, group]} in the "
                    f"state ({where}). Keep it finite, or rule the choice out with `feasible`."
                )
        blocks = [
            ("shocks", chance[1 : 1 + self._shock_rows], self._shock_state, len(self.space.draws)),
            ("offers", chance[1 + self._shock_rows :], self._offer_state, len(self.arrivals)),
        ]
        for kind, block, states, count in blocks:
            block = block.reshape(-1, count, self.width)
            sums = block.sum(axis=1)
            for r, group in np.argwhere(~((np.abs(sums - 1) < 1e-6) & (block >= 0).all(axis=1)))[
                :1
            ]:
                raise InputError(
                    f"In the state ({self._where(states[r], group)}) the probabilities of the "
                    f"{kind} are {np.round(block[r, :, group], 4).tolist()}, summing to "
                    f"{sums[r, group]:.6g}. They must be non-negative and sum to 1."
                )

    def _where(self, state: int, group: int) -> str:
        personal = {k: v for k, v in self.groups.items() if k in self.uses.covariates}
        return ", ".join(filter(None, [self.space.describe(state), describe(personal, group)]))
