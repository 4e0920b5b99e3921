"""A game as the engine sees it: a market that chooses among the profiles of its players' choices."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from bayes_dcdp.core.printing import MARKET, Noun
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.game import MAX_PROFILES, Cast
from bayes_dcdp.engine.games.frequencies import Frequencies
from bayes_dcdp.engine.games.tables import Payoffs


def before_policy(name: str) -> str:
    return f"{name} before the policy"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Joint(Declaration):
    """What a game adds to a declaration.

    Attributes:
        payoffs: In place of `utility`, whose keys only number the profiles.
        normal: Whether shocks are normal, and not Gumbel.
        near: What selects the equilibrium, if anything does.
        searches: How many starts are tried, to find the nearest.
        origin: Under a policy, the fitted game. Its parameters and covariates are here as well, under
            the names that `before_policy` gives.
    """

    most_choices: ClassVar[int] = MAX_PROFILES
    noun: ClassVar[Noun] = MARKET

    cast: Cast
    payoffs: Payoffs
    normal: bool
    near: Frequencies | None = None
    searches: int = 1
    origin: "Joint | None" = None

    def choice_outcomes(self, choice: pd.Series) -> dict[str, pd.Series]:
        """Each player's choices but the first, and their totals where players share a choice."""
        outcomes, totals = {}, dict[str, list[np.ndarray]]()
        for name, player in self.cast.players.items():
            for option, count in list(zip(player.choices, self.cast.chosen[name].T))[1:]:
                unit = "mean number" if player.count else "share"
                outcomes[f"{unit} choosing {option}: {name}"] = count
                totals.setdefault(option, []).append(count)
        fewest = min(len(self.cast.players), 2)
        shared = {
            f"mean number choosing {k}": sum(v) for k, v in totals.items() if len(v) >= fewest
        }
        profile = choice.to_numpy(int)
        return {k: pd.Series(np.take(count, profile)) for k, count in (shared | outcomes).items()}
