"""Feasibility and laws of motion, applied for people who may differ in covariates and type."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.data.numeric import positions
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.namespace import call, variables
from bayes_dcdp.declare.parts import State
from bayes_dcdp.engine.records import Columns, Records
from bayes_dcdp.errors import InputError

_CHUNK = 4_000_000  # The most results that one call of a rule is asked for.


class Disagreement(Exception):
    """A rule treats some people differently; those with equal `labels` still agree."""

    def __init__(self, labels: np.ndarray) -> None:
        self.labels = labels


class Packing:
    """A state's *code*: the positions of all its variables in their grids, as one integer."""

    def __init__(self, model: Declaration) -> None:
        self.grids = {name: state.grid for name, state in model.states.items()}
        sizes = [len(grid) for grid in self.grids.values()]
        if math.prod(sizes) >= 2**62:
            raise InputError(f"The states have {math.prod(sizes):.1e} combinations. Use fewer.")
        self.count = math.prod(sizes)
        self._sizes = np.array(sizes, dtype=np.int64)
        self.strides = np.array([math.prod(sizes[i + 1 :]) for i in range(len(sizes))], np.int64)
        self._order = {name: np.argsort(grid) for name, grid in self.grids.items()}
        self._sorted = {name: np.sort(grid).astype(float) for name, grid in self.grids.items()}

    def positions(self, codes: np.ndarray) -> np.ndarray:
        return codes[..., None] // self.strides % self._sizes

    def position(self, codes: np.ndarray, name: str) -> np.ndarray:
        """The same for one variable."""
        place = list(self.grids).index(name)
        return codes // self.strides[place] % self._sizes[place]

    def values(self, codes: np.ndarray) -> dict[str, np.ndarray]:
        return {name: grid[self.position(codes, name)] for name, grid in self.grids.items()}

    def position_of(self, name: str, values: np.ndarray) -> np.ndarray:
        """-1 off the grid. Only neighbours are searched, so that a long grid costs no more."""
        grid = self._sorted[name]
        if len(grid) > max(values.size, 1000):
            above = np.searchsorted(grid, values.ravel())
            near = np.unique(np.clip([above - 1, above], 0, len(grid) - 1))
        else:
            near = np.arange(len(grid))
        place = positions(grid[near], values)
        return np.where(place < 0, -1, self._order[name][near][place])


@dataclass(frozen=True)
class Moves(Records):
    """What the rules say of some states."""

    feasible: np.ndarray  # [states, choices]
    needs: np.ndarray  # [states, offers]
    targets: np.ndarray  # [states, choices, draws]: codes with every process at position 0, or -1


class Rules:
    """The rules for people with the given traits, who must all be treated alike.

    `draws` is [draws, shocks]: each shock's position among its values.
    """

    def __init__(
        self, model: Declaration, packing: Packing, draws: np.ndarray, traits: Columns
    ) -> None:
        self.model, self.packing, self.draws = model, packing, draws
        self.count = max(map(len, traits.values()), default=1)
        self._withheld = {
            name: "moves between Rouwenhorst nodes, so rules cannot use it; use method='tauchen'"
            for name, process in model.processes.items()
            if process.has_nodes
        }
        reason = "is interpolated, so rules cannot use it; drop `interpolate`"
        self._withheld |= dict.fromkeys(model.interpolated, reason)
        self.traits = {name: trait for name, trait in traits.items() if name not in self._withheld}

    def idle(self, count: int) -> Moves:
        """For states in which life has ended: one nominal choice, which leads nowhere."""
        choices = len(self.model.utility)
        return Moves(
            np.tile(np.arange(choices) == 0, (count, 1)),
            np.zeros((count, len(self.model.offers)), dtype=bool),
            np.full((count, choices, len(self.draws)), -1, dtype=np.int64),
        )

    def moves(self, time: int, codes: np.ndarray, last: bool) -> Moves:
        """In the `last` period nothing follows, so the laws of motion are not asked."""
        model, moves = self.model, self.idle(len(codes))
        if not len(codes):
            return moves
        columns = self.packing.values(codes)
        columns = {name: column for name, column in columns.items() if name not in self._withheld}
        if model.periods is not None:
            columns[model.time] = np.full(len(codes), time)
        moves.feasible[:], moves.needs[:] = True, True
        for name, rule in model.feasible.items():
            what = f"the feasibility of {name!r}"
            is_open = self._apply(what, rule, columns, codes.shape, bool)
            moves.feasible[:, model.index_of(name)] = is_open
        for i, offer in enumerate(model.offers):
            if offer.needed is not None:
                what = f"offer {i + 1}"
                moves.needs[:, i] = self._apply(what, offer.needed, columns, codes.shape, bool)
        for stuck in np.flatnonzero(~moves.feasible.any(axis=1))[:1]:
            raise InputError(
                f"No choice is feasible in the state ({describe_state(model, columns, stuck)}){self._whose()}. "
                "Leave at least one open in every state."
            )
        state, choice = np.nonzero(moves.feasible & ~model.stops)
        if len(state) and not last:
            before = {name: column[state, None] for name, column in columns.items()}
            before["choice"] = choice[:, None]
            for i, (name, shock) in enumerate(model.shocks.items()):
                before[name] = np.array(shock.values)[self.draws[None, :, i]]
            moves.targets[state, choice] = self._advance(before, (len(state), len(self.draws)))
        return moves

    def _apply(
        self,
        what: str,
        rule: Callable[..., Any] | Any,
        columns: Columns,
        shape: tuple[int, ...],
        dtype: type,
    ) -> np.ndarray:
        """People lie on a leading axis, which a result has only if the rule looks at them."""
        step, fingerprints = max(_CHUNK // math.prod(shape), 1), []
        for first in range(0, self.count, step):
            people = {
                name: trait[first : first + step].reshape(-1, *(1 for _ in shape))
                for name, trait in self.traits.items()
            }
            x = variables(self.model, {**columns, **people}, withheld=self._withheld)
            result: np.ndarray = _numeric(what, call(what, rule, x), shape).astype(dtype)
            if result.ndim <= len(shape):
                return result
            result = np.broadcast_to(result, (min(step, self.count - first), *result.shape[1:]))
            fingerprints += [hashlib.blake2b(own.tobytes()).digest() for own in result]
        labels = pd.factorize(np.array(fingerprints, dtype=object))[0]
        if labels.any():
            raise Disagreement(labels)
        return result[0]

    def _advance(self, before: Columns, shape: tuple[int, int]) -> np.ndarray:
        model, code = self.model, np.zeros(shape, dtype=np.int64)
        for stride, (name, state) in zip(self.packing.strides, model.states.items()):
            if not isinstance(state, State):
                continue
            law = before[name] if state.next is None else state.next
            after = self._apply(f"the law of motion of {name!r}", law, before, shape, float)
            place = self.packing.position_of(name, np.atleast_2d(after))
            if (place < 0).any():
                row, draw = np.argwhere(np.broadcast_to(place, shape) < 0)[0]
                here = {k: np.broadcast_to(v, shape)[row, draw, None] for k, v in before.items()}
                here["choice"] = np.array(model.choices, dtype=object)[here["choice"]]
                raise InputError(
                    f"From ({describe_state(model, here, 0)}){self._whose()} the state {name!r} moves to "
                    f"{np.broadcast_to(after, shape)[row, draw]:.15g}, which is not among its "
                    "values. Extend its values, or cap it with np.minimum."
                )
            code += place * stride
        return code

    def _whose(self) -> str:
        named = {n: trait for n, trait in self.traits.items() if n in self.model.person_columns}
        return f" of someone with ({describe(named, 0)})" if named else ""


def _numeric(what: str, result: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The value of a rule that should use NumPy but may have used PyTensor."""
    if hasattr(result, "owner"):
        from bayes_dcdp.ops.evaluate import evaluate

        (result,) = evaluate(result)
    values = np.asarray(result)
    fits = all(size in (1, full) for size, full in zip(values.shape[::-1], shape[::-1]))
    is_numeric = result is not None and values.dtype.kind in "biufO"
    if not (is_numeric and fits and values.ndim <= len(shape) + 1):
        raise InputError(f"Expected a number for each state from {what} and found {result!r:.80}.")
    return values


def describe(columns: Columns, row: int) -> str:
    return ", ".join(f"{name}={column[row]}" for name, column in columns.items())


def describe_state(model: Declaration, columns: Columns, row: int) -> str:
    """Likewise, with names and levels for the processes whose columns hold positions."""
    shown = {name: column[row, None] for name, column in columns.items()}
    for name, process in model.processes.items():
        if name in shown and (process.has_nodes or process.is_named):
            nodes = (f"node {k + 1}" for k in range(len(process.values)))
            shown[name] = np.array([*process.values, *nodes], dtype=object)[shown[name]]
    return describe(shown, 0)
