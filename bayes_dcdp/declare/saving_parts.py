"""The pieces that only a `SavingModel` has. Each entry is a number or a function of `x` and `p`."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from bayes_dcdp.core.frozen import Portable
from bayes_dcdp.data.arguments import is_finite_number, make_plain, plain
from bayes_dcdp.errors import InputError

Entry = float | Callable[..., Any]


def check_entry(name: str, value: object) -> Entry:
    """A function, or a finite number as a Python one."""
    value = plain(value)
    if callable(value):
        return value
    if not is_finite_number(value):
        raise InputError(f"{name} must be a finite number or a function of x and p, not {value!r}.")
    return value


@dataclass(frozen=True)
class Income(Portable):
    """Lognormal income. It arrives next period, and its shock is drawn after today's decisions.

    Attributes:
        log_mean: The mean of its logarithm.
        log_sd: The standard deviation of its logarithm; shocks are independent over time.
        when: The choices that earn it; by default all. The others earn 0.
    """

    log_mean: Entry
    log_sd: Entry = 0.0
    _: KW_ONLY
    when: Sequence[str] | None = None

    def __post_init__(self) -> None:
        for name in ("log_mean", "log_sd"):
            object.__setattr__(self, name, check_entry(name, getattr(self, name)))
        if isinstance(self.when, str):
            object.__setattr__(self, "when", [self.when])
        make_plain(self, "when")


@dataclass(frozen=True)
class Bequest(Portable):
    """What she leaves when she dies, in any period, is worth `discount × weight × u(shift + saving)`.

    Attributes:
        weight: The strength of the motive; 0 is none.
        shift: The larger it is, the richer she must be to leave anything.
    """

    weight: Entry
    shift: Entry = 0.0

    def __post_init__(self) -> None:
        for name in ("weight", "shift"):
            object.__setattr__(self, name, check_entry(name, getattr(self, name)))
