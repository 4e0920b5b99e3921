"""The rows and columns of the solver's tables: states down, groups of people across."""

from dataclasses import dataclass

import numpy as np

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.declare import namespace
from bayes_dcdp.declare.namespace import Namespace
from bayes_dcdp.engine.dependence import Dependence, Uses
from bayes_dcdp.engine.numbering import combine
from bayes_dcdp.engine.rules import describe
from bayes_dcdp.engine.state_space import StateSpace


@dataclass(frozen=True)
class Places:
    """Where a function is evaluated; the arrays broadcast to [rows, groups]."""

    uses: Uses
    state: np.ndarray
    group: np.ndarray
    choice: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.state)


class Layout:
    """Each table has one row per distinct combination of the state variables that it uses."""

    def __init__(
        self, space: StateSpace, uses: Dependence, groups: dict[str, np.ndarray], regime: np.ndarray
    ) -> None:
        self.space, self.model, self.uses = space, space.model, uses
        self.groups, self.regime, self.width = groups, regime, len(regime)

    def rows(self, uses: Uses, states: np.ndarray) -> np.ndarray:
        """The row of each of these states."""
        positions = self.space.positions(states)
        columns = [positions[:, i] for i, name in enumerate(self.model.states) if name in uses]
        if self.model.time in uses:
            columns.append(self.space.period[states])
        return combine(np.zeros(len(states), dtype=int), *columns)

    def places(
        self,
        uses: Uses,
        count: int,
        row: np.ndarray,
        states: np.ndarray,
        choice: np.ndarray | None = None,
    ) -> Places:
        """A place for each of `count` rows, taken from the `states` in which a function applies.

        Elsewhere it may be undefined, so an entry that no one uses copies one that someone does.
        """
        group = np.arange(self.width)[None, :]
        if self.space.regimes > 1 and uses & self.uses.personal and len(states):
            pick = np.full((count, self.space.regimes), -1)
            pick[row, self.space.regime[states]] = np.arange(len(states))
            pick = pick[:, self.regime]
            group = np.where(
                pick < 0, np.argmax(self.regime == self.space.regime[states[0]]), group
            )
            pick = np.maximum(pick, 0)
        else:
            pick = np.zeros((count, 1), dtype=int)
            pick[row[::-1], 0] = np.arange(len(states))[::-1]
        return Places(uses, states[pick], group, None if choice is None else choice[pick])

    def arguments(self, params: Tensors, at: Places) -> tuple[Namespace, Namespace]:
        """`x` and `p` over [rows, groups], with unused variables cut down to one value."""
        columns = self.space.columns(at.state.ravel())
        arrays = {name: column.reshape(at.state.shape) for name, column in columns.items()}
        arrays |= {name: column[at.group] for name, column in self.groups.items()}
        if at.choice is not None:
            arrays["choice"] = at.choice
        arrays = {name: a if name in at.uses else a[:1, :1] for name, a in arrays.items()}
        p = namespace.parameters(self.model, params, arrays)
        return namespace.variables(self.model, arrays, params), p

    def where(self, at: Places, row: int, column: int) -> str:
        shape = (len(at), self.width)
        state, group = (np.broadcast_to(part, shape)[row, column] for part in (at.state, at.group))
        shown = [name for name in self.uses.covariates if name in self.model.person_columns]
        personal = {name: self.groups[name] for name in shown}
        return ", ".join(filter(None, [self.space.describe(state), describe(personal, group)]))
