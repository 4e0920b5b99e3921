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

MAX_POINTS, MAX_ESTIMATED_POINTS, MOST_NODES = 1_000, 50, 100
RANDOM_STARTS = ("stationary", "estimated")
REACH = 4.0  # The standard deviations of an AR(1) that its points should cover.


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
        elif not (isinstance(self.start, int | float) and math.isfinite(self.start)):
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
    def transitions(self, name: str, params: Tensors) -> Any:
        """The symbolic matrix [from, to] over `grid`, by which the agent forms expectations."""

    def moves(self, name: str, params: Tensors) -> Any:
        """The matrix over `values` by which the state really moves."""
        return self.transitions(name, params)

    def initial(self, name: str, params: Tensors) -> Any:
        """The probability of each value in the first period, for a random start.

        The stationary one solves π (I − P + 11′) = 1′, which says that πP = π and π1 = 1.
        """
        import pytensor.tensor as pt

        if self.start == "estimated":
            return params[f"{name}_start"]
        count = len(self.values)
        system = np.eye(count) - self.moves(name, params) + 1
        return pt.maximum(pt.linalg.solve(system.T, np.ones(count)), 0)


@dataclass(frozen=True)
class Markov(Process):
    """A state that follows a Markov chain of its own.

    Attributes:
        values: Every value it can take: numbers, or names such as `"boom"`.
        matrix: P(next value | this value), with this period's values as rows. Without it each
            row is a parameter, such as `demand_from_2`, estimated jointly with the rest.
        start: Its value in the first period, for data without its column. `"stationary"` draws it
            from the chain's long-run distribution, and `"estimated"` from the parameter `NAME_start`.
        hidden: The analyst sees it in a person's first row at most.
        binned: The column is continuous, and each cell counts as the nearest of the values.
        market: A column that says which people share its moves, so that each counts once.
    """

    matrix: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.matrix is None:
            count = len(self.values)
            check_count("The number of an estimated chain's values", count, 2, MAX_ESTIMATED_POINTS)
        else:
            object.__setattr__(self, "matrix", plain(self._checked_matrix()))
        if self.start == "stationary" and self.starts_at_random and self.matrix is not None:
            count = len(self.values)
            if np.linalg.matrix_rank(np.eye(count) - self.matrix) < count - 1:
                raise InputError(
                    "The chain has several stationary distributions, as some of its values never "
                    "lead to the others. Give a value as its start, or start='estimated'."
                )

    def _checked_values(self) -> tuple[Any, ...]:
        names = plain(self.values)
        if not (isinstance(names, tuple) and names and all(isinstance(n, str) for n in names)):
            return super()._checked_values()
        if len(set(names)) < len(names) or not all(name and name == name.strip() for name in names):
            raise InputError(
                f"Names must be distinct, with no blank at either end, unlike {names}."
            )
        return names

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

    def parameters(self, name: str) -> dict[str, Added]:
        rows = {
            f"{name}_from_{label}": Added(self._probabilities(f"Where {name} goes from {label}"))
            for label in (self.labels if self.matrix is None else ())
        }
        return rows | super().parameters(name)

    def transitions(self, name: str, params: Tensors) -> Any:
        import pytensor.tensor as pt

        if self.matrix is not None:
            return pt.constant(np.array(self.matrix))
        return pt.stack([params[f"{name}_from_{label}"] for label in self.labels])


@dataclass(frozen=True)
class AR1(Process):
    """A state with next = mean + persistence × (now − mean) + sd × a standard normal draw.

    The three are parameters, such as `price_persistence`, estimated jointly with the rest.

    Attributes:
        values: The increasing points at which choices are worked out.
        method: How the agent's expectations are made discrete: `"tauchen"`, on those points, or
            `"rouwenhorst"`, on as many nodes, up to 100, that move with the parameters.
        start: Its first value when simulating people who have no such column, or `"stationary"`.
        hidden: The analyst sees it in a person's first row at most; needs `binned=False`.
        binned: The column is continuous: its moves enter the likelihood by their exact density,
            and choices are those of the nearest point. Otherwise it is Tauchen's chain itself.
        market: A column that says which people share its moves, so that each counts once.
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
    def node_count(self) -> int:
        return min(len(self.values), MOST_NODES)

    @property
    def grid(self) -> np.ndarray:
        """With nodes: first the points, where people are seen, and then the nodes they look to."""
        return np.arange(len(self.values) + self.node_count) if self.has_nodes else super().grid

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
        } | super().parameters(name)

    def finer(self) -> "AR1":
        """With a further point between each two, or as many as are allowed."""
        count = len(self.values)
        if count == MAX_POINTS:
            raise InputError(f"The model is too large: an AR1 has at most {MAX_POINTS:,} points.")
        steps = np.linspace(0, count - 1, min(2 * count - 1, MAX_POINTS))
        return replace(self, values=np.interp(steps, range(count), self.values).tolist())

    def covering(self, lowest: float, highest: float) -> "AR1":
        """With further points, as far apart as its outermost, until they reach these levels."""
        values = np.array(self.values, dtype=float)
        down, up = values[1] - values[0], values[-1] - values[-2]
        below = max(math.ceil((values[0] - lowest) / down - 1e-9), 0)
        above = max(math.ceil((highest - values[-1]) / up - 1e-9), 0)
        if not below + above:
            return self
        if len(values) + below + above > MAX_POINTS:
            # Half of the limit leaves room to refine it, unless it has been refined past that.
            count = max(len(values), MAX_POINTS // 2)
            return replace(self, values=np.linspace(lowest, highest, count).tolist())
        before = values[0] - down * np.arange(below, 0, -1)
        after = values[-1] + up * np.arange(1, above + 1)
        return replace(self, values=np.concatenate([before, values, after]).tolist())

    def through(self, levels: np.ndarray) -> "AR1":
        """With these levels as points, in place of the points nearest to them."""
        kept = np.delete(self.values, self.nearest(levels))
        return replace(self, values=np.union1d(kept, levels).tolist() if len(kept) else self.values)

    def reach(self, name: str, values: Values, now: np.ndarray, steps: int) -> tuple[float, float]:
        """The range within which it stays for so many steps from the levels `now`, bar rare draws."""
        mean, persistence, sd = self.law(name, values)
        decay = persistence ** np.arange(min(steps, 1_000) + 1)
        spread = REACH * sd * np.sqrt(np.cumsum(decay**2) - decay**2)
        centres = mean + decay * (np.array([[now.min()], [now.max()]]) - mean)
        return float((centres - spread).min()), float((centres + spread).max())

    @staticmethod
    def law(name: str, params: Tensors | Values) -> tuple[Any, Any, Any]:
        return params[f"{name}_mean"], params[f"{name}_persistence"], params[f"{name}_sd"]

    def forecast(self, name: str, params: Tensors | Values, now: np.ndarray) -> tuple[Any, Any]:
        """The mean and standard deviation of next period's value."""
        mean, persistence, sd = self.law(name, params)
        return mean + persistence * (now - mean), sd

    def transitions(self, name: str, params: Tensors) -> Any:
        return self._rouwenhorst(name, params) if self.has_nodes else self.moves(name, params)

    def moves(self, name: str, params: Tensors) -> Any:
        return self.bins_after(name, params, np.array(self.values, dtype=float))

    def bins_after(self, name: str, params: Tensors, now: np.ndarray) -> Any:
        """[now, values]: the probability that each point is the nearest to the next value."""
        import pytensor.tensor as pt

        values = np.array(self.values, dtype=float)
        mean, sd = self.forecast(name, params, now[:, None])
        edge = ((values[1:] + values[:-1]) / 2 - mean) / (sd * math.sqrt(2))
        zeros = np.zeros((len(now), 1))
        below = pt.concatenate([zeros, pt.erfc(-edge) / 2, zeros + 1], axis=1)
        above = pt.concatenate([zeros + 1, pt.erfc(edge) / 2, zeros], axis=1)
        # Each cell is measured from its nearer tail, where differences keep their digits.
        upper_half = pt.concatenate([zeros - 1, edge], axis=1) > 0
        return pt.switch(upper_half, above[:, :-1] - above[:, 1:], below[:, 1:] - below[:, :-1])

    def _outermost(self, name: str, params: Tensors) -> Any:
        """From the mean to the outermost node."""
        _, persistence, sd = self.law(name, params)
        return sd * ((self.node_count - 1) / (1 - persistence**2)) ** 0.5

    def levels(self, name: str, params: Tensors) -> Any:
        """The value at each position of `grid`."""
        import pytensor.tensor as pt

        steps = np.linspace(-1, 1, self.node_count)
        nodes = self.law(name, params)[0] + self._outermost(name, params) * steps
        return pt.concatenate([np.array(self.values, dtype=float), nodes])

    def _rouwenhorst(self, name: str, params: Tensors) -> Any:
        """A node counts how many of n − 1 two-state chains are up.

        A point's row is linear in its level, through the two nearest nodes. That keeps its expected
        next value exact, also beyond the nodes, where some of the weights are negative.
        """
        import pytensor.tensor as pt

        count, points = self.node_count, len(self.values)
        mean, persistence, _ = self.law(name, params)
        flips = np.arange(count, dtype=float)
        by_flips = ((1 + persistence) / 2) ** flips[::-1] * ((1 - persistence) / 2) ** flips
        chain = (_ways_to_flip(count).reshape(-1, count) @ by_flips).reshape((count, count))
        scaled = (np.array(self.values, dtype=float) - mean) / self._outermost(name, params)
        position = (scaled[:, None] + 1) * (count - 1) / 2
        inside, unit = pt.clip(position, 0, count - 1), np.eye(count)
        shares = pt.maximum(1 - abs(inside - flips), 0)
        shares += pt.maximum(position - inside, 0) * (unit[-1] - unit[-2])
        shares += pt.maximum(inside - position, 0) * (unit[0] - unit[1])
        to_nodes = pt.concatenate([shares @ chain, chain])
        return pt.concatenate([np.zeros((points + count, points)), to_nodes], axis=1)


def _ways_to_flip(count: int) -> np.ndarray:
    """[up now, up next, flips] among count − 1 two-state chains."""
    ways = np.zeros((count, count, count))
    for up in range(count):
        for falls in range(up + 1):
            for rises in range(count - up):
                number = math.comb(up, falls) * math.comb(count - 1 - up, rises)
                ways[up, up - falls + rises, falls + rises] = number
    return ways
