"""`AR1`: an autoregressive state, made discrete by Tauchen's or Rouwenhorst's method."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from bayes_dcdp.core.parameters import Parameter, Tensor, Tensors, Values
from bayes_dcdp.data.arguments import check_option
from bayes_dcdp.declare.added import Added
from bayes_dcdp.declare.process import MAX_POINTS, Process
from bayes_dcdp.errors import InputError

MOST_NODES = 100
REACH = 4.0  # The standard deviations of an AR(1) that its points should cover.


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

    def transitions(self, name: str, params: Tensors) -> Tensor:
        return self._rouwenhorst(name, params) if self.has_nodes else self.moves(name, params)

    def moves(self, name: str, params: Tensors) -> Tensor:
        return self.bins_after(name, params, np.array(self.values, dtype=float))

    def bins_after(self, name: str, params: Tensors, now: np.ndarray) -> Tensor:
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

    def _outermost(self, name: str, params: Tensors) -> Tensor:
        """From the mean to the outermost node."""
        _, persistence, sd = self.law(name, params)
        return sd * ((self.node_count - 1) / (1 - persistence**2)) ** 0.5

    def levels(self, name: str, params: Tensors) -> Tensor:
        """The value at each position of `grid`."""
        import pytensor.tensor as pt

        steps = np.linspace(-1, 1, self.node_count)
        nodes = self.law(name, params)[0] + self._outermost(name, params) * steps
        return pt.concatenate([np.array(self.values, dtype=float), nodes])

    def _rouwenhorst(self, name: str, params: Tensors) -> Tensor:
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
