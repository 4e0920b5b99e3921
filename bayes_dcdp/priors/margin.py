"""One number of a carried prior: its map to the real line and its regression on earlier ones."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Term = tuple[str, ...]  # Factors such as ("z1", "t2"); empty for the constant.


@dataclass(frozen=True, kw_only=True)
class Margin:
    """One number. `share_of` names the last share of its simplex, which has no margin.

    The carried value is the original one raised to `power`, which changes a period's length.
    """

    name: str
    centre: float
    scale: float
    lower: float = -math.inf
    upper: float = math.inf
    share_of: str = ""
    power: float = 1.0
    offset: float = 0.0
    skew: float = 0.0
    tail: float = 1.0
    mean: dict[Term, float] = field(default_factory=dict)
    log_sd: dict[Term, float] = field(default_factory=dict)

    def to_line(self, value: Any, last_share: Any, xp: Any = np) -> tuple[Any, Any]:
        """The value on the real line, and the log of that map's derivative."""
        if self.share_of:
            return xp.log(value / last_share), -xp.log(value)
        log_jacobian = 0.0
        if self.power != 1:
            log_jacobian = (1 / self.power - 1) * xp.log(value) - math.log(self.power)
            value = value ** (1 / self.power)
        above = xp.log(value - self.lower) if self.lower > -math.inf else None
        below = xp.log(self.upper - value) if self.upper < math.inf else None
        if above is not None and below is not None:
            return above - below, log_jacobian + math.log(self.upper - self.lower) - above - below
        line = above if below is None else below
        return (value, log_jacobian) if line is None else (line, log_jacobian - line)

    def from_line(self, line: Any, xp: Any) -> Any:
        if self.share_of:
            return xp.exp(line)  # Relative to the last share.
        if self.lower > -math.inf and self.upper < math.inf:
            line = self.lower + (self.upper - self.lower) / (1 + xp.exp(-line))
        elif self.lower > -math.inf or self.upper < math.inf:
            line = (
                self.lower + xp.exp(line) if self.lower > -math.inf else self.upper - xp.exp(line)
            )
        return line if self.power == 1 else line**self.power


def term_values(terms: list[Term], z: Any, xp: Any = np) -> Any:
    """[..., terms] from z as [..., margins]."""
    count = z.shape[-1] if xp is np else z.type.shape[-1]
    factors = xp.concatenate([xp.ones_like(z[..., :1]), z, 3 * xp.tanh(z / 3)], axis=-1)
    at = np.zeros((max(map(len, terms), default=0) or 1, len(terms)), dtype=int)
    for j, term in enumerate(terms):
        at[: len(term), j] = [int(factor[1:]) + count * (factor[0] == "t") for factor in term]
    product = factors[..., at[0]]
    for row in at[1:]:
        product = product * factors[..., row]
    return product


def shock_log_density(e: Any, skew: Any, tail: Any, xp: Any = np) -> Any:
    inner = tail * xp.arcsinh(e) - skew
    normal = -0.5 * xp.sinh(inner) ** 2 - 0.5 * math.log(2 * math.pi)
    return normal + xp.log(tail * xp.cosh(inner)) - 0.5 * xp.log1p(e**2)
