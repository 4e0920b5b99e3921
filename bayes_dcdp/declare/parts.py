"""The pieces from which a `DynamicModel` is declared.

Functions receive `x`, whose attributes are NumPy arrays that broadcast against each other, and
some also `p`, whose attributes are the parameters as PyTensor tensors.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.frozen import FrozenDict, Portable, by_name
from bayes_dcdp.data.arguments import check_count, check_has_order, check_option, make_plain, plain
from bayes_dcdp.data.numeric import positions
from bayes_dcdp.declare.ordering import in_order
from bayes_dcdp.errors import InputError

MAX_GRID = 10_000_000


def as_grid(values: Any) -> tuple[float, ...]:
    if isinstance(values, Sized) and _longer(values, MAX_GRID):
        raise InputError(f"More than {MAX_GRID:,} values are too large a grid. Use coarser units.")
    listed = isinstance(values, Iterable) and getattr(values, "ndim", 1) == 1
    grid = np.asarray(list(values) if listed else [])
    numbers = grid.ndim == 1 and grid.dtype.kind in "biuf" and np.isfinite(grid).all()
    if not (numbers and 0 < len(pd.unique(grid)) == len(grid)):
        raise InputError(f"Values must be distinct numbers, such as range(10), not {values!r:.80}.")
    return tuple((grid + 0).tolist())


def _longer(values: Sized, most: int) -> bool:
    return len(values[: most + 1] if isinstance(values, range) else values) > most


def as_names(what: str, names: Any) -> tuple[Any, ...]:
    """One name stands for a list of it. A dictionary is refused, since its values would be lost."""
    names = plain(names)
    if isinstance(names, str | int):
        return (names,)
    if isinstance(names, Mapping) or not isinstance(names, Iterable):
        raise InputError(f"{what} must be a list of names, not {names!r}.")
    return tuple(names)


def as_entries(what: str, given: Any) -> FrozenDict:
    """A dictionary by name, of plain values."""
    return FrozenDict((plain(name), plain(entry)) for name, entry in by_name(what, given).items())


def as_start(values: Sequence[float], start: Any) -> float | None:
    start = plain(start)
    if start is None:
        return None
    at = int(positions(np.array(values), np.array(start))) if isinstance(start, int | float) else -1
    if at < 0:
        raise InputError(f"The start {start!r} is not among the state's values.")
    return values[at]


@dataclass(frozen=True)
class State(Portable):
    """Something the agent knows when choosing.

    Attributes:
        values: Every value it can take; only reachable combinations are solved.
        next: `next(x)` is next period's value, from the states, time, choice, shocks,
            covariates and type.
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
        object.__setattr__(self, "values", as_grid(self.values))
        object.__setattr__(self, "start", as_start(self.values, self.start))
        make_plain(self, "next", "hidden")

    @property
    def grid(self) -> np.ndarray:
        return np.array(self.values)

    @property
    def origins(self) -> list[int]:
        """The places in its grid at which a life can begin; none if the model does not say."""
        return [] if self.start is None else [self.values.index(self.start)]


@dataclass(frozen=True)
class Shock(Portable):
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
        check_has_order("A shock's values", self.values)
        object.__setattr__(self, "values", as_grid(self.values))
        ordered = in_order("The list of probabilities", self.probabilities, self.values)
        object.__setattr__(self, "probabilities", ordered)
        make_plain(self, "probabilities", "observed")


@dataclass(frozen=True)
class Offer(Portable):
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

    def __post_init__(self) -> None:
        object.__setattr__(self, "choices", as_names("An offer's choices", self.choices))
        make_plain(self, "probability", "needed")


@dataclass(frozen=True)
class Outcome(Portable):
    """An outcome, such as a wage or a test passed, whose noise the agent does not act on.

    Attributes:
        mean: `mean(x, p)`, of the outcome or, if lognormal, of its logarithm. A binary
            outcome's mean is its probability.
        sd: `sd(x, p)`, likewise. A binary outcome has none.
        when: The reported choices with which it can be seen; by default all.
        distribution: `"normal"`, `"lognormal"` or `"binary"`.
    """

    mean: Callable[..., Any]
    sd: Callable[..., Any] | None = None
    _: KW_ONLY
    when: Sequence[str] | None = None
    distribution: str = "normal"

    def __post_init__(self) -> None:
        check_option("distribution", self.distribution, ["normal", "lognormal", "binary"])
        if (self.sd is None) != (self.distribution == "binary"):
            raise InputError(
                "A normal or lognormal outcome needs an sd, and a binary one has none."
            )
        make_plain(self, "mean", "sd", "distribution")
        if self.when is not None:
            object.__setattr__(self, "when", as_names("when", self.when))


@dataclass(frozen=True)
class Types:
    """Permanent unobserved types.

    Attributes:
        count: How many.
        covariates: Columns on which the shares depend, by a multinomial logit. A state, or the
            time, stands for its value in a person's first row.
        ordered_by: The `by_type` parameter that increases with the type, so that labels cannot
            switch; by default the first.
    """

    count: int
    _: KW_ONLY
    covariates: Sequence[str] = ()
    ordered_by: str | None = None

    def __post_init__(self) -> None:
        check_count("The number of types", self.count, 2, 32)
        make_plain(self, "count", "ordered_by")
        object.__setattr__(self, "covariates", as_names("covariates", self.covariates))
