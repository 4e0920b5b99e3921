"""The options of `Giving`, which documents them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import pandas as pd

from bayes_dcdp.core.base import Model
from bayes_dcdp.data.arguments import check_count, check_option, make_plain, plain
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.giving.menu import checked_menu, invented_menu

MOST_NODES = 201
ONCE_EACH_IS_UNDISCOUNTED = (
    "With repeat_gifts=False the model is solved in closed form, which needs a discount factor of "
    "1. Leave out discount, free_discount and recursion, or allow repeat gifts."
)
_SWITCHES = ("free_discount", "recursion", "log_amount", "repeat_gifts", "random_generosity")


def _items(given: Any) -> list[Any]:
    """From a collection, a single value, or text with commas."""
    given = plain(given)
    if given is None:
        return []
    if isinstance(given, str):
        return [item for item in given.split(",") if item.strip()]
    return list(given) if isinstance(given, Iterable) else [given]


def _names(option: str, given: Any) -> tuple[str, ...]:
    items = _items(given)
    if not all(isinstance(item, str) for item in items):
        raise InputError(f"The option {option} takes names, not {given!r}.")
    return tuple(dict.fromkeys(tidy_name(item) for item in items if item))


def _round_sums(given: Any) -> tuple[float, ...]:
    try:
        sums = [math.nan if isinstance(item, bool) else float(item) for item in _items(given)]
    except (TypeError, ValueError):
        sums = [math.nan]
    if not all(0 < dollars < math.inf for dollars in sums):
        raise InputError(
            f"The option heaping lists amounts in dollars, such as [100, 1000], not {given!r}."
        )
    return tuple(sorted({round(dollars, 2) for dollars in sums}))


class _Tiers:
    """Keeps the checked table to itself and hands out copies, so that no edit reaches the model."""

    def __get__(self, model: Any, owner: Any = None) -> pd.DataFrame | None:
        table = None if model is None else vars(model)["_tiers"]
        return None if table is None else table.copy()

    def __set__(self, model: Any, given: Any) -> None:
        vars(model)["_tiers"] = None if given is None else checked_menu(given).copy()


@dataclass(frozen=True, kw_only=True, eq=False)
class GivingOptions(Model):
    name = "giving"
    title = "Charitable giving with perks"
    citation = (
        "Sieg, H. and J. Zhang (2007). The joy of giving and the greater joy of receiving: "
        "estimating a multiple-discrete choice model of philanthropic behavior. Working paper."
    )

    tiers: Any = _Tiers()
    occasions: int = 4
    donors_only: bool | None = None
    covariates: str | Sequence[str] | None = None
    interactions: str | Sequence[str] = ()
    types: int = 1
    free_discount: bool = False
    excess: str = "error"
    recursion: bool = False
    log_amount: bool = False
    by_charity: str | Sequence[str] = ()
    heaping: Any = ()
    repeat_gifts: bool = True
    random_generosity: bool = False
    generosity_nodes: int = 15

    def __post_init__(self) -> None:
        make_plain(
            self, "occasions", "donors_only", "types", "excess", "generosity_nodes", *_SWITCHES
        )
        object.__setattr__(self, "heaping", _round_sums(self.heaping))
        for name in ("interactions", "by_charity"):
            object.__setattr__(self, name, _names(name, getattr(self, name)))
        if self.covariates is not None:
            object.__setattr__(self, "covariates", _names("covariates", self.covariates))

        check_count("occasions", self.occasions, 1, 365)
        check_count("types", self.types, 1, 8)
        check_count("generosity_nodes", self.generosity_nodes, 3, MOST_NODES)
        check_option("donors_only", self.donors_only, [None, True, False])
        check_option("excess", self.excess, ["error", "largest"])
        for name in _SWITCHES:
            check_option(name, getattr(self, name), [True, False])
        for term in self.by_charity:
            check_option("by_charity", term, ["amount", "log_amount"])
        if self.random_generosity and self.types > 1:
            raise InputError(
                "Both types and random_generosity describe unobserved generosity. Choose one."
            )
        if not self.repeat_gifts and (self.free_discount or self.recursion):
            raise InputError(ONCE_EACH_IS_UNDISCOUNTED)

    @cached_property
    def _menu(self) -> pd.DataFrame:
        return invented_menu() if self.tiers is None else self.tiers

    @property
    def menu(self) -> pd.DataFrame:
        """A copy of the tiers in use."""
        return self._menu.copy()

    @property
    def period_years(self) -> float:  # type: ignore[override]
        return 1 / self.occasions

    @property
    def most_gifts(self) -> int:
        if self.repeat_gifts:
            return self.occasions
        return min(self.occasions, self._menu["charity"].nunique())

    def with_more_nodes(self) -> Self:
        if self.generosity_nodes == MOST_NODES:
            raise InputError(
                f"Generosity varies too widely to integrate over {MOST_NODES} nodes, which is the "
                "limit. Use types in place of random_generosity, or narrow generosity_sd's prior."
            )
        return self.with_options(generosity_nodes=min(3 * self.generosity_nodes, MOST_NODES))

    @property
    def interacting(self) -> list[str]:
        return list(self.interactions)

    @property
    def covariate_names(self) -> list[str] | None:
        return None if self.covariates is None else list(self.covariates)
