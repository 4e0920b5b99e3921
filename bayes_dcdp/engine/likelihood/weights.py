"""The log weight of each step of each history: choices, reports, transitions and outcomes."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from bayes_dcdp.core.parameters import Tensors, shapes_of
from bayes_dcdp.engine import outcomes
from bayes_dcdp.engine.likelihood.histories import Histories
from bayes_dcdp.engine.logit.engine import Engine
from bayes_dcdp.engine.panel import Panel
from bayes_dcdp.engine.state_space import combine, first_of_each
from bayes_dcdp.errors import InputError


class Weights:
    """Arrays are [copies, arcs]: a person has a copy for each type and interpolation node."""

    def __init__(self, engine: Engine, panel: Panel, arcs: Histories, data: pd.DataFrame) -> None:
        self.engine = engine
        self.model = engine.model
        self.panel = panel
        self.arcs = arcs
        self.data = data
        self.person_group = engine.group.reshape(-1, len(panel.first))
        self._copy, self._own = self._copies()
        self.group = self.person_group[self._copy, panel.person[arcs.row]]
        self._traits = self.model.traits(data)
        self._levels = {name: data[name].to_numpy(float) for name in self.model.continuous}
        rows = engine.tables.chances.shock_row[arcs.state, arcs.choice] + arcs.draw
        self.chance_row = np.where(arcs.draw < 0, 0, rows)
        seen = {
            name: np.flatnonzero(data[name].notna().to_numpy()[arcs.row])
            for name in self.model.outcomes
        }
        self.seen = {name: at for name, at in seen.items() if len(at)}
        self._distinct = {name: self._alike(at) for name, at in self.seen.items()}

    def _copies(self) -> tuple[np.ndarray, np.ndarray]:
        """An arc in another type's regime has no weight, and is worked out as that type's."""
        space, arcs = self.engine.space, self.arcs
        copy = np.arange(len(self.person_group))[:, None]
        regime = space.regime[space.entries].reshape(self.person_group.shape)
        if (regime == regime[0]).all():
            return copy, np.ones((1, 1), dtype=bool)
        if self.model.interpolate:
            raise InputError("`interpolate` cannot be combined with rules that depend on type.")
        own = regime[:, self.panel.person[arcs.row]] == space.regime[arcs.state]
        return np.where(own, copy, own.argmax(axis=0)), own

    def _alike(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One arc for each set that an outcome's functions cannot tell apart, and each arc's set."""
        arcs = self.arcs
        columns = (self._traits | self._levels).values()
        traits = (pd.factorize(column)[0][arcs.row[at]] for column in columns)
        key = combine(arcs.state[at], arcs.choice[at], *self.group[:, at], *traits)
        return at[first_of_each(key)], key

    def parts(self, params: Tensors, tables: list[Any]) -> dict[str, Any]:
        arcs, engine = self.arcs, self.engine
        choices, probabilities = self._log_probabilities(tables)
        if self.model.misclassification:
            choices += pt.log(
                engine.report_matrix(params)[arcs.choice, self.panel.choice[arcs.row]]
            )
        counted = self.panel.counted[arcs.row]
        parts = {"choices": choices if counted.all() else choices * counted}
        if not self._own.all():
            parts["choices"] += np.where(self._own, 0.0, -np.inf)
        if self.chance_row.any():
            parts["transitions"] = self._transitions(params, tables[2])
        for name, at in self.seen.items():
            some, key = self._distinct[name]
            found = outcomes.moments(
                self.model, name, params, self.columns(some), probabilities.get(name)
            )
            zeros = np.zeros((len(self.group), len(some)))
            mean, sd = ((part + zeros)[:, key] if part.ndim else part for part in found)
            level = self.data[name].to_numpy()[arcs.row[at]] + np.zeros((len(self.group), 1))
            density = outcomes.log_density(self.model.outcomes[name].distribution, level, mean, sd)
            parts[name] = pt.zeros(self.group.shape)[:, at].inc(density)
        return parts

    def _transitions(self, params: Tensors, table: Any) -> Any:
        arcs, tables = self.arcs, self.engine.tables
        if self._levels:
            table = tables.chances.build(params, densities_apart=True)
        used, place = np.unique(self.chance_row * tables.width + self.group, return_inverse=True)
        chance = table.ravel()[used]
        if len(arcs.row) == len(self.data):
            found = pt.log(chance)
        else:  # One history of several may be impossible, which must not spoil the gradient.
            impossible = pt.eq(chance, 0)
            found = pt.switch(impossible, -np.inf, pt.log(chance + impossible))
        found, moves = found[place], arcs.draw >= 0
        for name, process in self.model.continuous.items():
            now, after = self._levels[name][np.array([arcs.row, arcs.row + moves])]
            found += (
                outcomes.log_density("normal", after, *process.forecast(name, params, now)) * moves
            )
        return found

    def _cells(self, at: np.ndarray, choice: np.ndarray) -> np.ndarray:
        return np.array(np.broadcast_arrays(self.arcs.state[at], self.group[:, at], choice))

    def every_choice(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cells as [3, choices, copies, arcs], and which of them are feasible."""
        feasible = self.engine.space.feasible[self.arcs.state[at]].T
        choices = np.where(feasible, np.arange(len(feasible))[:, None], self.arcs.choice[at])
        return np.stack([self._cells(at, choice) for choice in choices], axis=1), feasible[:, None]

    def _log_probabilities(self, tables: list[Any]) -> tuple[Any, dict[str, Any]]:
        """One solve serves the rows' choices and any probabilities that outcomes ask for."""
        own = self._cells(np.arange(len(self.arcs.row)), self.arcs.choice)
        extra = {name: self.every_choice(self._distinct[name][0]) for name in self._asking}
        first, *rest = self.engine.log_probabilities(
            tables, own, *(cells for cells, _ in extra.values())
        )
        return first, {name: pt.exp(logs) * extra[name][1] for name, logs in zip(extra, rest)}

    @cached_property
    def _asking(self) -> list[str]:
        """The outcomes whose mean or scale calls `x.probability`."""
        params = {
            n: pt.tensor(shape=shape) for n, shape in shapes_of(self.model.all_parameters).items()
        }
        asking = []
        for name, at in self.seen.items():
            marker = pt.tensor(shape=(len(self.model.utility), len(self.group), 1))
            found = outcomes.moments(self.model, name, params, self.columns(at[:1]), marker)
            if marker in set(ancestors(found)):
                asking.append(name)
        return asking

    def columns(self, at: np.ndarray) -> dict[str, np.ndarray]:
        """What an outcome's functions may use, at some arcs."""
        arcs, types = self.arcs, self.model.type_count
        columns = self.engine.space.columns(arcs.state[at]) | {"choice": arcs.choice[at]}
        columns |= {n: column[arcs.row[at]] for n, column in (self._traits | self._levels).items()}
        kind = (self._copy if self._own.all() else self._copy[:, at]) // (len(self.group) // types)
        return {name: column[None, :] for name, column in columns.items()} | {"type": kind}

    def entry(self, tables: list[Any]) -> Any:
        """A draw recorded in a first row counts if its odds do not depend on the unseen past."""
        uses, recorded = self.engine.tables.uses, self.panel.shocks[self.panel.first]
        if (
            not (self.model.fit_transitions and (recorded >= 0).any())
            or uses.shocks - uses.personal
        ):
            return None
        draws = self.engine.space.draws
        fits = ((draws == recorded[:, None]) | (recorded[:, None] < 0)).all(axis=2)
        chance = tables[2][1 : 1 + len(draws)][:, self.person_group]
        return pt.log((chance * fits.T[:, None, :]).sum(axis=0))
