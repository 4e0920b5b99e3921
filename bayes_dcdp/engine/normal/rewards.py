"""Utilities and mean log wages, each tabulated over only the variables that it reads."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core.parameters import Tensors, Values, as_tensors, shapes_of
from bayes_dcdp.declare import namespace
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.normal import NormalShocks
from bayes_dcdp.engine import dependence
from bayes_dcdp.engine.rules import Columns, Packing, describe
from bayes_dcdp.engine.state_space import combine, first_of_each
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.evaluate import evaluate

INFEASIBLE = -1e30  # A utility.
MAX_ENTRIES = 50_000_000


class _Watched(dict[str, Any]):
    def __init__(self, entries: Mapping[str, Any]) -> None:
        super().__init__(entries)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return super().__getitem__(name)


class Rewards:
    """The two functions of each choice. One that pays no wage has a mean log wage of zero."""

    def __init__(self, model: Declaration, shocks: NormalShocks, sample: Columns) -> None:
        """`sample` has one value of every variable."""
        self.model = model
        self._functions = [
            {
                f"the utility of {choice!r}": model.utility[choice],
                f"the mean log wage of {choice!r}": shocks.wages.get(choice, 0.0),
            }
            for choice in model.choices
        ]
        shapes = shapes_of(model.all_parameters)
        params = {name: pt.tensor(dtype="float64", shape=shape) for name, shape in shapes.items()}
        self.reads = []
        for j in range(len(model.choices)):
            watched = _Watched({name: np.reshape(value, (1, 1)) for name, value in sample.items()})
            for tensor in self.symbolic(j, params, watched):
                if tensor.ndim > 2 or any(size not in (1, None) for size in tensor.type.shape):
                    raise InputError(
                        f"The rewards of {model.choices[j]!r} must be one number for each state. "
                        "Take single elements of a vector parameter, as in p.cost[0]."
                    )
            self.reads.append(watched.read)

    def _results(self, j: int, params: Mapping[str, Any], columns: Columns) -> dict[str, Any]:
        x = namespace.Variables("variable", columns)
        p = namespace.parameters(self.model, params, columns["type"])
        found = {what: namespace.call(what, f, x, p) for what, f in self._functions[j].items()}
        for what in (what for what, result in found.items() if result is None):
            raise InputError(f"Expected numbers from {what} and found None.")
        return found

    def symbolic(self, j: int, params: Tensors, columns: Columns) -> list[Any]:
        return [dependence.tensor(*item) for item in self._results(j, params, columns).items()]

    def numeric(self, j: int, values: Values, columns: Columns) -> list[np.ndarray]:
        """Functions mostly run on plain arrays too, which spares a simulation building graphs."""
        try:
            found = list(self._results(j, values, columns).values())
        except Exception:
            found = self.symbolic(j, as_tensors(self.model.all_parameters, values), columns)
        return [evaluate(part)[0] if hasattr(part, "owner") else part for part in found]


class RewardTable:
    """Rewards as [entries, groups]. Entry 0 stands for a choice that is not feasible.

    Attributes:
        entry: [states, choices].
    """

    def __init__(
        self,
        rewards: Rewards,
        packing: Packing,
        groups: Columns,
        time: np.ndarray,
        code: np.ndarray,
        feasible: np.ndarray,
    ) -> None:
        self.rewards, self.model, self.groups = rewards, rewards.model, groups
        self.entry = np.zeros(feasible.shape, dtype=np.int32)
        self._states: list[dict[str, np.ndarray]] = []
        self.size, self.width = 1, len(groups["type"])
        state, distinct = pd.factorize(code)
        digits = packing.digits(distinct)
        for j, reads in enumerate(rewards.reads):
            used = [digits[:, i] for i, name in enumerate(self.model.states) if name in reads]
            is_open = np.flatnonzero(feasible[:, j])
            row = combine(np.zeros(len(distinct), dtype=int), *used)[state[is_open]]
            row = combine(row, time[is_open]) if self.model.time in reads else pd.factorize(row)[0]
            example = np.zeros(row.max(initial=-1) + 1, dtype=np.int64)
            example[row] = is_open
            self._states.append(packing.values(code[example]) | {self.model.time: time[example]})
            self.entry[is_open, j] = self.size + row
            self.size += len(example)
        if self.size * self.width > MAX_ENTRIES:
            raise InputError(
                f"The model is too large: its rewards need {self.size * self.width:,} entries for "
                f"{self.width:,} groups, against a limit of {MAX_ENTRIES:,}. Round continuous "
                "covariates, or interpolate between `knots`."
            )

    def build(self, params: Tensors) -> list[Any]:
        """Utilities, and mean log wages."""
        parts = [[np.full((1, self.width), INFEASIBLE), np.zeros((1, self.width))]]
        for j, states in enumerate(self._states):
            zeros = np.zeros((len(states[self.model.time]), self.width))
            if len(zeros):
                columns = {name: column[:, None] for name, column in states.items()}
                columns |= {name: column[None, :] for name, column in self.groups.items()}
                parts.append([zeros + part for part in self.rewards.symbolic(j, params, columns)])
        shape = (self.size, self.width)
        return [pt.specify_shape(pt.concatenate(table), shape) for table in zip(*parts)]

    def validate(self, utility: np.ndarray, log_wage: np.ndarray) -> None:
        ends = np.cumsum([len(states[self.model.time]) for states in self._states])
        for what, table, most in [("utility", utility, 1e25), ("mean log wage", log_wage, 50)]:
            sound = (table[1:] > -1e25) & (table[1:] < most)
            for entry, group in np.argwhere(~sound)[:1]:
                j = int(np.searchsorted(ends, entry, side="right"))
                states = {k: v for k, v in self._states[j].items() if k in self.rewards.reads[j]}
                raise InputError(
                    f"The {what} of {self.model.choices[j]!r} is {table[1 + entry, group]:g} in "
                    f"the state ({describe(states, entry - ends[j])}). Keep it finite and below "
                    f"{most:g}, or rule the choice out with `feasible`."
                )


def group_people(
    model: Declaration, people: pd.DataFrame, reads: set[str]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each type and person's group, and the groups' traits, which only read covariates tell apart."""
    traits, types = model.traits(people), model.type_count
    codes = [pd.factorize(trait)[0] for name, trait in traits.items() if name in reads]
    alike = combine(np.zeros(len(people), dtype=int), *codes)
    example = np.repeat(first_of_each(alike), types)
    groups = {name: trait[example] for name, trait in traits.items()}
    group = alike * types + np.arange(types)[:, None]
    return group, groups | {"type": np.arange(len(example)) % types}
