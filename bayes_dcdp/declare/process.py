"""States that move by themselves, whatever the agent does."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from bayes_dcdp.core.frozen import Portable
from bayes_dcdp.core.parameters import Parameter, Tensor, Tensors
from bayes_dcdp.data.arguments import check_count, check_option, is_finite_number, make_plain
from bayes_dcdp.declare.added import Added
from bayes_dcdp.declare.parts import as_grid, as_start
from bayes_dcdp.errors import InputError

MAX_POINTS = 1_000
RANDOM_STARTS = ("stationary", "estimated")


@dataclass(frozen=True)
class Process(Portable, ABC):
    """What the engine needs of an exogenous state."""

    values: Sequence[Any]
    _: KW_ONLY
    start: Any = None
    hidden: bool = False
    binned: bool = False
    market: str | None = None

    def __post_init__(self) -> None:
        make_plain(self, "start", "hidden", "binned", "market")
        object.__setattr__(self, "values", self._checked_values())
        check_count("The number of a process's values", len(self.values), 2, MAX_POINTS)
        if self.binned and (self.is_named or (np.diff(self.values) < 0).any()):
            raise InputError("The values of a binned process must be numbers that increase.")
        if self.market is not None and (self.hidden or not isinstance(self.market, str)):
            raise InputError("market must name a column, and the process must not be hidden.")
        if self.start == "estimated" and self.starts_at_random and not self.hidden:
            raise InputError(
                "Only a hidden process has an estimated start; a seen one has its own."
            )
        if self.start is None or self.starts_at_random:
            return
        if self.is_named:
            check_option("start", self.start, self.values)
        elif not self.continuous:
            object.__setattr__(self, "start", as_start(self.values, self.start))
        elif not is_finite_number(self.start):
            raise InputError(f"The start must be a number or 'stationary', not {self.start!r}.")

    def _checked_values(self) -> tuple[Any, ...]:
        return as_grid(self.values)

    @property
    def is_named(self) -> bool:
        """Whether its values are names; `grid` then holds their positions."""
        return isinstance(self.values[0], str)

    @property
    def continuous(self) -> bool:
        """Whether the data move between the values, so that their moves have a density."""
        return False

    @property
    def has_nodes(self) -> bool:
        """Whether its future values move with the parameters; `grid` then holds positions."""
        return False

    @property
    def grid(self) -> np.ndarray:
        return np.arange(len(self.values)) if self.is_named else np.array(self.values)

    @property
    def support(self) -> np.ndarray:
        """[from, to] the moves that the agent thinks possible at some parameter values."""
        return np.ones((len(self.grid), len(self.grid)), dtype=bool)

    @property
    def starts_at_random(self) -> bool:
        return self.start in RANDOM_STARTS and self.start not in self.values

    @property
    def origins(self) -> list[int]:
        """The places in its grid at which a life can begin; none if the model does not say."""
        if self.starts_at_random:
            return list(range(len(self.values)))
        if self.start is None:
            return []
        return [int(self.nearest(self.start)) if self.continuous else self.values.index(self.start)]

    @property
    def labels(self) -> list[str]:
        if self.is_named:
            return list(self.values)
        short = [f"{value:g}" for value in self.values]
        return short if len(set(short)) == len(short) else list(map(repr, self.values))

    def nearest(self, levels: Any) -> np.ndarray:
        values = np.array(self.values)
        return np.searchsorted((values[1:] + values[:-1]) / 2, levels)

    def parameters(self, name: str) -> dict[str, Added]:
        if not (self.starts_at_random and self.start == "estimated"):
            return {}
        description = f"Where {name} starts"
        return {f"{name}_start": Added(self._probabilities(description))}

    def _probabilities(self, description: str) -> Parameter:
        # However many values there are, the prior weighs no more than four observations.
        prior = f"Dirichlet({min(1, 4 / len(self.values)):.3g})"
        return Parameter(prior, labels=self.labels, description=description)

    @abstractmethod
    def transitions(self, name: str, params: Tensors) -> Tensor:
        """The symbolic matrix [from, to] over `grid`, by which the agent forms expectations."""

    def moves(self, name: str, params: Tensors) -> Tensor:
        """The matrix over `values` by which the state really moves."""
        return self.transitions(name, params)

    def initial(self, name: str, params: Tensors) -> Tensor:
        """The probability of each value in the first period, for a random start.

        The stationary one solves π (I − P + 11′) = 1′, which says that πP = π and π1 = 1.
        """
        import pytensor.tensor as pt

        if self.start == "estimated":
            return params[f"{name}_start"]
        count = len(self.values)
        system = np.eye(count) - self.moves(name, params) + 1
        return pt.maximum(pt.linalg.solve(system.T, np.ones(count)), 0)
