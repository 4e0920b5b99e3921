"""States that move by themselves, whatever the agent does."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.frozen import Portable
from bayes_dcdp.core.parameters import Parameter, Tensors, Values
from bayes_dcdp.data.arguments import check_count, check_option, make_plain, plain
from bayes_dcdp.data.frames import as_frame, is_table
from bayes_dcdp.declare.added import Added
from bayes_dcdp.declare.parts import as_grid, as_start
from bayes_dcdp.errors import InputError

MAX_POINTS, MAX_ESTIMATED_POINTS, MAX_ROUWENHORST_POINTS = 1_000, 50, 100


@dataclass(frozen=True)
class Process(Portable, ABC):
    """What the solver needs of an exogenous state."""

    values: Sequence[float]
    _: KW_ONLY
    start: float | None = None
    hidden: bool = False
    binned: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", as_grid(self.values))
        make_plain(self, "start", "hidden", "binned")
        check_count("The number of a process's values", len(self.values), 2, MAX_POINTS)
        if self.binned and (np.diff(self.values) < 0).any():
            raise InputError("The values of a binned process must increase.")
        if not self.continuous:
            object.__setattr__(self, "start", as_start(self.values, self.start))
        elif self.start is not None and not (
            isinstance(self.start, int | float) and math.isfinite(self.start)
        ):
            raise InputError(f"The start must be a number, not {self.start!r}.")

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
        return np.array(self.values)

    @property
    def support(self) -> np.ndarray:
        """[from, to] the moves that the agent thinks possible at some parameter values."""
        return np.ones((len(self.grid), len(self.grid)), dtype=bool)

    def nearest(self, levels: Any) -> np.ndarray:
        values = np.array(self.values)
        return np.searchsorted((values[1:] + values[:-1]) / 2, levels)

    @abstractmethod
    def parameters(self, name: str) -> dict[str, Added]: ...

    @abstractmethod
    def transitions(self, name: str, params: Tensors) -> Any:
        """The symbolic matrix [from, to] over `grid`."""


@dataclass(frozen=True)
class Markov(Process):
    """A state that follows a Markov chain of its own.

    Attributes:
        values: Every value it can take.
        matrix: P(next value | this value), with this period's values as rows. Without it each
            row is a parameter, such as `demand_from_2`, estimated jointly with the rest.
        start: Its value in the first period, for data without its column.
        hidden: The analyst sees it in a person's first row at most.
        binned: The column is continuous, and each cell counts as the nearest of the values.
    """

    matrix: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.matrix is None:
            count = len(self.values)
            check_count("The number of an estimated chain's values", count, 2, MAX_ESTIMATED_POINTS)
        else:
            object.__setattr__(self, "matrix", plain(self._checked_matrix()))

    def _checked_matrix(self) -> np.ndarray:
        count, given = len(self.values), self.matrix
        if is_table(given):
            given = self._by_label(as_frame(given))
        try:
            matrix = np.array(plain(np.asarray(given)), dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"The matrix must be {count} rows of {count} numbers.") from None
        if matrix.shape != (count, count):
            raise InputError(f"Expected a {count} by {count} matrix and found {matrix.shape}.")
        for value, row in zip(self.values, matrix):
            if not ((row >= 0).all() and abs(row.sum() - 1) < 1e-6):
                raise InputError(
                    f"The matrix's row for {value} is {row.round(4).tolist()}, summing to "
                    f"{row.sum():.6g}. Each row must be non-negative and sum to 1."
                )
        return matrix / matrix.sum(axis=1, keepdims=True)

    def _by_label(self, table: pd.DataFrame) -> pd.DataFrame:
        for axis, labels in enumerate(table.axes):
            if labels.is_unique and set(labels) == set(self.values):
                table = table.reindex(list(self.values), axis=axis)  # type: ignore[call-overload]
            elif list(labels) != list(range(len(labels))):
                raise InputError(
                    f"The matrix is labelled {list(labels)}. Label it by the values "
                    f"{list(self.values)}, or pass an array."
                )
        return table

    @property
    def support(self) -> np.ndarray:
        return super().support if self.matrix is None else np.array(self.matrix) > 0

    def _labels(self) -> list[str]:
        short = [f"{value:g}" for value in self.values]
        return short if len(set(short)) == len(short) else list(map(repr, self.values))

    def parameters(self, name: str) -> dict[str, Added]:
        if self.matrix is not None:
            return {}
        # However many values there are, the prior weighs no more than four moves a row.
        prior, labels = f"Dirichlet({min(1, 4 / len(self.values)):.3g})", self._labels()
        return {
            f"{name}_from_{label}": Added(
                Parameter(prior, labels=labels, description=f"Where {name} goes from {label}")
            )
            for label in labels
        }

    def transitions(self, name: str, params: Tensors) -> Any:
        import pytensor.tensor as pt

        if self.matrix is not None:
            return pt.constant(np.array(self.matrix))
        return pt.stack([params[f"{name}_from_{label}"] for label in self._labels()])


@dataclass(frozen=True)
class AR1(Process):
    """A state with next = mean + persistence × (now − mean) + sd × a standard normal draw.

    The three are parameters, such as `price_persistence`, estimated jointly with the rest.

    Attributes:
        values: The increasing points at which choices are worked out.
        method: How the agent's expectations are made discrete: `"tauchen"`, on those points, or
            `"rouwenhorst"`, on as many nodes that move with the parameters.
        start: Its first value when simulating people who have no such column.
        hidden: The analyst sees it in a person's first row at most; needs `binned=False`.
        binned: The column is continuous: its moves enter the likelihood by their exact density,
            and choices are those of the nearest point. Otherwise it is Tauchen's chain itself.
    """

    _: KW_ONLY
    method: str = "tauchen"
    binned: bool = True

    def __post_init__(self) -> None:
        if isinstance(self.values, int | np.integer):
            raise InputError(
                "An AR1 needs its points, as in np.linspace(data['price'].min(), "
                f"data['price'].max(), {self.values})."
            )
        super().__post_init__()
        check_option("method", self.method, ["tauchen", "rouwenhorst"])
        if (np.diff(self.values) < 0).any():
            raise InputError("The values of an AR1 must increase.")
        if self.has_nodes:
            count = len(self.values)
            check_count("The number of Rouwenhorst nodes", count, 2, MAX_ROUWENHORST_POINTS)
        if (self.hidden and self.binned) or (self.has_nodes and not self.binned):
            raise InputError(
                "A hidden AR1 needs binned=False, and binned=False needs method='tauchen'."
            )

    @property
    def continuous(self) -> bool:
        return self.binned

    @property
    def has_nodes(self) -> bool:
        return self.method == "rouwenhorst"

    @property
    def grid(self) -> np.ndarray:
        """With nodes: first the points, where people are seen, and then the nodes they look to."""
        return np.arange(2 * len(self.values)) if self.has_nodes else super().grid

    @property
    def support(self) -> np.ndarray:
        support = super().support
        if self.has_nodes:
            support[:, : len(self.values)] = False
        return support

    def parameters(self, name: str) -> dict[str, Added]:
        middle, width = (self.values[0] + self.values[-1]) / 2, self.values[-1] - self.values[0]
        mean = Parameter(
            f"Normal({middle}, {width})", widen=False, description=f"Long-run mean of {name}"
        )
        persistence = Parameter("Uniform(-1, 1)", start=0.5, description="Autocorrelation")
        sd = Parameter(f"HalfNormal({width / 2})", start=width / 8, description="Of one innovation")
        return {
            f"{name}_mean": Added(mean),
            f"{name}_persistence": Added(persistence, (-1.0, 1.0)),
            f"{name}_sd": Added(sd, (0.0, math.inf)),
        }

    def finer(self) -> "AR1":
        """With a further point between each two, or as many as Rouwenhorst's method allows."""
        count = len(self.values)
        most = MAX_ROUWENHORST_POINTS if self.has_nodes else MAX_POINTS
        steps = np.linspace(0, count - 1, min(2 * count - 1, most))
        return replace(self, values=np.interp(steps, range(count), self.values).tolist())

    @staticmethod
    def law(name: str, params: Tensors | Values) -> tuple[Any, Any, Any]:
        return params[f"{name}_mean"], params[f"{name}_persistence"], params[f"{name}_sd"]

    def forecast(self, name: str, params: Tensors | Values, now: np.ndarray) -> tuple[Any, Any]:
        """The mean and standard deviation of next period's value."""
        mean, persistence, sd = self.law(name, params)
        return mean + persistence * (now - mean), sd

    def transitions(self, name: str, params: Tensors) -> Any:
        return self._rouwenhorst(name, params) if self.has_nodes else self._tauchen(name, params)

    def _tauchen(self, name: str, params: Tensors) -> Any:
        import pytensor.tensor as pt

        values = np.array(self.values, dtype=float)
        mean, sd = self.forecast(name, params, values[:, None])
        edge = ((values[1:] + values[:-1]) / 2 - mean) / (sd * math.sqrt(2))
        zeros = np.zeros((len(values), 1))
        below = pt.concatenate([zeros, pt.erfc(-edge) / 2, zeros + 1], axis=1)
        above = pt.concatenate([zeros + 1, pt.erfc(edge) / 2, zeros], axis=1)
        # Each cell is measured from its nearer tail, where differences keep their digits.
        upper_half = pt.concatenate([zeros - 1, edge], axis=1) > 0
        return pt.switch(upper_half, above[:, :-1] - above[:, 1:], below[:, 1:] - below[:, :-1])

    def _reach(self, name: str, params: Tensors) -> Any:
        """From the mean to the outermost node."""
        _, persistence, sd = self.law(name, params)
        return sd * ((len(self.values) - 1) / (1 - persistence**2)) ** 0.5

    def levels(self, name: str, params: Tensors) -> Any:
        """The value at each position of `grid`."""
        import pytensor.tensor as pt

        steps = np.linspace(-1, 1, len(self.values))
        nodes = self.law(name, params)[0] + self._reach(name, params) * steps
        return pt.concatenate([np.array(self.values, dtype=float), nodes])

    def _rouwenhorst(self, name: str, params: Tensors) -> Any:
        """A node counts how many of n − 1 two-state chains are up. A point lies between nodes."""
        import pytensor.tensor as pt

        count = len(self.values)
        mean, persistence, _ = self.law(name, params)
        flips = np.arange(count, dtype=float)
        chances = ((1 + persistence) / 2) ** flips[::-1] * ((1 - persistence) / 2) ** flips
        chain = (_ways_to_flip(count).reshape(-1, count) @ chances).reshape((count, count))
        scaled = (np.array(self.values, dtype=float) - mean) / self._reach(name, params)
        position = (pt.clip(scaled, -1, 1) + 1) * (count - 1) / 2
        shares = pt.maximum(1 - abs(position[:, None] - flips), 0)
        to_nodes = pt.concatenate([shares @ chain, chain])
        return pt.concatenate([np.zeros((2 * count, count)), to_nodes], axis=1)


def _ways_to_flip(count: int) -> np.ndarray:
    """[up now, up next, flips] among count − 1 two-state chains."""
    ways = np.zeros((count, count, count))
    for up in range(count):
        for falls in range(up + 1):
            for rises in range(count - up):
                number = math.comb(up, falls) * math.comb(count - 1 - up, rises)
                ways[up, up - falls + rises, falls + rises] = number
    return ways
