"""The pieces from which a `DynamicModel` is declared.

Functions receive `x`, whose attributes are NumPy arrays that broadcast against each other, and
some also `p`, whose attributes are the parameters as PyTensor tensors.
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from bayes_dcdp.data.arguments import check_count, check_option
from bayes_dcdp.errors import InputError


def _grid(values: Sequence[float]) -> tuple[float, ...]:
    grid = np.asarray(list(values))
    if grid.ndim != 1 or grid.dtype.kind not in "biuf" or not 0 < len(set(grid)) == len(grid):
        raise InputError(f"Values must be distinct numbers, such as range(10), not {values!r}.")
    return tuple((grid + 0).tolist())


@dataclass(frozen=True)
class State:
    """Something the agent knows when choosing.

    Attributes:
        values: Every value it can take; only reachable combinations are solved.
        next: `next(x)` is next period's value, from the states, time, choice and shocks.
            Without it the state never changes.
        start: Its value in the first period, for data without its column.
        hidden: The analyst sees it in a person's first row at most.
    """

    values: Sequence[float]
    _: KW_ONLY
    next: Callable[..., Any] | None = None
    start: float | None = None
    hidden: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", _grid(self.values))
        if self.start is not None and self.start not in self.values:
            raise InputError(f"The start {self.start!r} is not among the state's values.")


@dataclass(frozen=True)
class Shock:
    """A random draw after the choice, which laws of motion may use.

    Attributes:
        values: Its possible values.
        probabilities: `probabilities(x, p)` gives a list, or vector, with one per value.
        observed: The data have a column of this name, holding the draw that led to each row.
    """

    values: Sequence[float]
    probabilities: Callable[..., Any]
    _: KW_ONLY
    observed: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", _grid(self.values))


@dataclass(frozen=True)
class Offer:
    """Choices that are open only if an offer, which the analyst does not see, arrives.

    Attributes:
        choices: The choices that need it.
        probability: `probability(x, p)` of arrival.
        needed: `needed(x)` marks the states that need an offer; by default all.
    """

    choices: Sequence[str]
    probability: Callable[..., Any]
    _: KW_ONLY
    needed: Callable[..., Any] | None = None


@dataclass(frozen=True)
class Outcome:
    """A continuous outcome, such as a wage, whose noise the agent does not act on.

    Attributes:
        mean: `mean(x, p)`, of the outcome or, if lognormal, of its logarithm.
        sd: `sd(x, p)`, likewise.
        when: The reported choices with which it can be seen; by default all.
        distribution: `"normal"` or `"lognormal"`.
    """

    mean: Callable[..., Any]
    sd: Callable[..., Any]
    _: KW_ONLY
    when: Sequence[str] | None = None
    distribution: str = "normal"

    def __post_init__(self) -> None:
        check_option("distribution", self.distribution, ["normal", "lognormal"])


@dataclass(frozen=True)
class Types:
    """Permanent unobserved types.

    Attributes:
        count: How many.
        covariates: Columns on which the shares depend, by a multinomial logit.
        ordered_by: The `by_type` parameter that increases with the type, so that labels cannot
            switch; by default the first.
    """

    count: int
    _: KW_ONLY
    covariates: Sequence[str] = ()
    ordered_by: str | None = None

    def __post_init__(self) -> None:
        check_count("The number of types", self.count, 2, 32)
