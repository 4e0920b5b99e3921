"""The options of `Giving`, which documents them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from bayes_dcdp.data.arguments import check_count, check_option
from bayes_dcdp.data.cells import tidy_name
from bayes_dcdp.models.base import Model
from bayes_dcdp.models.giving.menu import checked_menu, invented_menu


def _names(given: str | Sequence[str]) -> list[str]:
    return [
        tidy_name(name) for name in (given.split(",") if isinstance(given, str) else given) if name
    ]


@dataclass(frozen=True, kw_only=True, eq=False)
class GivingOptions(Model):
    name = "giving"
    title = "Charitable giving with perks"
    citation = (
        "Sieg, H. and J. Zhang (2007). The joy of giving and the greater joy of receiving: "
        "estimating a multiple-discrete choice model of philanthropic behavior. Working paper."
    )

    tiers: Any = None
    occasions: int = 4
    donors_only: bool | None = None
    covariates: str | Sequence[str] | None = None
    interactions: str | Sequence[str] = ()
    types: int = 1
    free_discount: bool = False
    excess: str = "error"
    recursion: bool = False

    def __post_init__(self) -> None:
        check_count("occasions", self.occasions, 1, 365)
        check_count("types", self.types, 1, 8)
        check_option("donors_only", self.donors_only, [None, True, False])
        check_option("excess", self.excess, ["error", "largest"])
        for name in ("free_discount", "recursion"):
            check_option(name, getattr(self, name), [True, False])
        if self.tiers is not None:
            object.__setattr__(self, "tiers", checked_menu(self.tiers))

    @cached_property
    def menu(self) -> pd.DataFrame:
        return invented_menu() if self.tiers is None else self.tiers.copy()

    @property
    def period_years(self) -> float:  # type: ignore[override]
        return 1 / self.occasions

    @property
    def interacting(self) -> list[str]:
        return _names(self.interactions)

    @property
    def covariate_names(self) -> list[str] | None:
        return None if self.covariates is None else _names(self.covariates)
