"""What each choice is worth, before its shock, to given groups in given situations."""

from typing import Any

import numpy as np

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.engine.normal.engine import NormalEngine
from bayes_dcdp.engine.normal.rewards import RewardTable
from bayes_dcdp.engine.normal.space import Situations
from bayes_dcdp.engine.state_space import combine, first_of_each


class Prospects:
    """Attributes:
    point: Numbers the distinct pairs of a situation and a group among those given.
    """

    def __init__(
        self, engine: NormalEngine, seen: Situations, situation: np.ndarray, group: np.ndarray
    ) -> None:
        self.point = combine(situation, group)
        situation, group = (part[first_of_each(self.point)] for part in (situation, group))
        self.engine, self._group, self.size = engine, group, len(group)
        self._table = RewardTable(
            engine.rewards, engine.laws.packing, engine.groups, seen.time, seen.code, seen.feasible
        )
        self._entry = self._table.entry[situation].T.astype(np.int64) * engine.width + group
        time, code = np.repeat(seen.time + 1, seen.targets.shape[1]), seen.targets.ravel()
        state = np.unique(np.column_stack([time, code]), axis=0, return_inverse=True)[1]
        self._ahead = time[first_of_each(state)], code[first_of_each(state)]
        place = state.reshape(seen.targets.shape)[situation].T * engine.width + group
        self._used, self._place = np.unique(place, return_inverse=True)
        self.later_size = len(self._used)

    def later(self, params: Tensors) -> Any:
        """The value of each distinct pair of a state and a group that a choice leads to."""
        return self.engine.values(params, *self._ahead).ravel()[self._used]

    def values(self, params: Tensors, later: Any) -> tuple[Any, Any]:
        """Values less the shock or wage, and mean log wages, as [choices, points]."""
        utility, log_wage = (table.ravel()[self._entry] for table in self._table.build(params))
        return utility + self.engine.rates(params)[0][self._group] * later[self._place], log_wage
