"""Where a function is evaluated, so that its table is no larger than what it reads requires."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayes_dcdp.engine.functions import Reads
from bayes_dcdp.engine.numbering import combine, first_of_each
from bayes_dcdp.engine.rules import describe
from bayes_dcdp.engine.states import States
from bayes_dcdp.engine.tabulation.groups import Groups


@dataclass(frozen=True)
class Rows:
    """A table has a row for each set of *places* that its function cannot tell apart.

    A place is a state in which the function applies, or a choice made there. Elsewhere the function
    may be undefined, so an entry of the table that no one uses copies one that someone does.
    """

    space: States
    groups: Groups
    reads: Reads
    state: np.ndarray  # [places]
    choice: np.ndarray | None  # [places]
    of_place: np.ndarray  # [places]: its row.
    count: int

    @classmethod
    def at(
        cls,
        space: States,
        groups: Groups,
        reads: Reads,
        state: np.ndarray,
        choice: np.ndarray | None = None,
    ) -> Self:
        names = [name for name in [*space.model.states, space.model.time] if name in reads]
        keys = [space.position(state, name) for name in names]
        if choice is not None and "choice" in reads:
            keys.append(choice)
        row = combine(*keys, rows=len(state))
        return cls(space, groups, reads, state, choice, row, int(row.max(initial=-1)) + 1)

    def only(self, applies: np.ndarray) -> Self:
        """The same rows, for a function that applies in only some of the states."""
        return replace(self, state=self.state[applies], of_place=self.of_place[applies])

    @property
    def width(self) -> int:
        """The table has a column for each group only if the function tells people apart."""
        return len(self.groups) if self.reads.intersection(self.groups.traits) else 1

    @cached_property
    def _examples(self) -> tuple[np.ndarray, np.ndarray]:
        """A place for each row, and the group that stands for each entry as [rows or 1, groups]."""
        place, first = np.zeros(self.count, dtype=np.int64), first_of_each(self.of_place)
        place[self.of_place[first]] = first
        group = np.arange(len(self.groups))[None, :]
        if self.space.regimes == 1 or self.width == 1:
            return place, group
        regime = self.space.regime_of(self.state)
        reached = np.zeros((self.count, self.space.regimes), dtype=bool)
        reached[self.of_place, regime] = True
        stand_in = np.searchsorted(self.groups.regime, regime[place])
        return place, np.where(reached[:, self.groups.regime], group, stand_in[:, None])

    def columns(self) -> dict[str, np.ndarray]:
        """The variables, which broadcast to [rows, groups]. Those not read have just one value."""
        place, group = self._examples
        by_row = self.space.columns(self.state[place])
        if self.choice is not None:
            by_row["choice"] = self.choice[place]
        columns = {name: column[:, None] for name, column in by_row.items()}
        columns |= {name: trait[group] for name, trait in self.groups.traits.items()}
        return {name: own if name in self.reads else own[:1, :1] for name, own in columns.items()}

    def where(self, row: int, column: int) -> str:
        """The state and covariates of an entry, for an error."""
        place, group = self._examples
        shown = [name for name in self.space.model.person_columns if name in self.reads]
        traits = {name: self.groups.traits[name] for name in shown}
        person = describe(traits, group[min(row, len(group) - 1), column])
        return ", ".join(filter(None, [self.space.describe(self.state[place[row]]), person]))
