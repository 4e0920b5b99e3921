"""The parameter values at which a figure is worked out, and how its values there are summarised."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.errors import listing, warn

_MOVES = 0.1  # In its s.d., how far a figure may move along an undetermined direction.


@dataclass(frozen=True)
class Draws:
    """From a posterior, or from the sampling distribution of a classical estimate.

    Attributes:
        values: The draws.
        estimate: The classical estimate, if that is what they surround.
        probes: Points that fit the data as well as it does.
    """

    values: Sequence[Values]
    estimate: Values | None = None
    probes: Sequence[Values] = ()

    @property
    def points(self) -> list[Values]:
        """Wherever a figure is needed."""
        return [*self.values, *([] if self.estimate is None else [self.estimate]), *self.probes]

    def spread(self, figures: pd.DataFrame) -> "Spread":
        """From a row of figures for each of `points`."""
        if self.estimate is None:
            return Spread(figures)
        count = len(self.values)
        draws, estimate, probes = figures[:count], figures.iloc[count], figures[count + 1 :]
        allowed = _MOVES * draws.std().fillna(0.0) + 1e-9 * (1 + estimate.abs())
        undetermined = ((probes - estimate).abs() > allowed).any().to_numpy()
        return Spread(draws * np.where(undetermined, np.nan, 1.0), estimate)


@dataclass(frozen=True)
class Spread:
    """Attributes:
    draws: A row for each draw and a column for each figure, empty if that is undetermined.
    estimate: The figures at the classical estimate, if there is one.
    """

    draws: pd.DataFrame
    estimate: pd.Series | None = None

    def __getitem__(self, name: str) -> Self:
        return type(self)(self.draws[name], None if self.estimate is None else self.estimate[name])

    def intervals(self) -> pd.DataFrame:
        """The mean or the estimate, the s.d. and the central 90% interval of each figure."""
        draws, estimate = self.draws, self.estimate
        # On average k/(n + 1) of a distribution lies below the k-th of n draws. Their own 5% and
        # 95% points would enclose too little of it.
        tail = max(0.05 * (len(draws) + 1) - 1, 0) / max(len(draws) - 1, 1)
        low, high = draws.quantile(tail), draws.quantile(1 - tail)
        if estimate is None:
            return pd.DataFrame({"mean": draws.mean(), "sd": draws.std(), "q05": low, "q95": high})
        # On or near a boundary nearly all the draws lie to one side of the estimate.
        low, high = np.minimum(low, estimate), np.maximum(high, estimate)
        return pd.DataFrame({"mean": estimate, "sd": draws.std(), "q05": low, "q95": high})

    def named(self, name: str) -> pd.DataFrame:
        """The columns `name`, `name_q05` and `name_q95`."""
        return (
            self.intervals()
            .drop(columns="sd")
            .set_axis([name, f"{name}_q05", f"{name}_q95"], axis=1)
        )

    def warn_if_undetermined(self) -> Self:
        if self.estimate is None:
            return self
        lost = self.estimate.index[self.draws.isna().all() & self.estimate.notna()]
        if len(lost):
            warn(
                f"{len(lost)} of these figures, such as {listing([str(lost[0])])}, move with "
                "parameters that the data do not determine, so they have no interval. Fix those "
                "parameters (see the estimate's warnings), or use the posterior."
            )
        return self
