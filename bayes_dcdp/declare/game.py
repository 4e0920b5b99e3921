"""The players of a game, and the profiles of choices that they can make together."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from bayes_dcdp.core.frozen import Portable
from bayes_dcdp.data.arguments import check_count, make_plain
from bayes_dcdp.declare.namespace import Namespace
from bayes_dcdp.declare.parts import State, as_entries
from bayes_dcdp.declare.whole import whole_if_exact
from bayes_dcdp.errors import InputError, unknown

MAX_PROFILES = 5_000


@dataclass(frozen=True)
class Player(Portable):
    """A player of a `Game`, or several who are exchangeable.

    Attributes:
        utility: For each choice, `utility(x, p)` or a number. The keys name the choices.
        count: The number of identical players that this stands for. They differ only in their
            last choice, `x.before`, and the state holds how many made each.
        feasible: For some choices, `feasible(x)`, from the states and the time.
    """

    utility: Mapping[str, Any]
    _: KW_ONLY
    count: int | None = None
    feasible: Mapping[str, Callable[..., Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for part in ("utility", "feasible"):
            object.__setattr__(self, part, as_entries(f"A player's {part}", getattr(self, part)))
        make_plain(self, "count")
        check_count("The number of a player's choices", len(self.utility), 2, MAX_PROFILES)
        if self.count is not None:
            check_count("count", self.count, 1, MAX_PROFILES)
        for choice in self.feasible.keys() - self.utility.keys():
            raise unknown("choice", choice, self.utility)

    @property
    def choices(self) -> list[str]:
        return list(self.utility)


class Role(NamedTuple):
    """Those who decide alike: one player, or the identical players who last chose `before`."""

    player: str
    before: int | None


class Cast:
    """A *profile* says how many in each role make each choice but the first. The rest make that.

    Attributes:
        profiles: [profiles, roles, choices], with 0 for the first choice.
        chosen: By player, [profiles, choices]: how many make each choice.
        columns: By data column, its value in each profile.
        variables: Those of the columns that the game's functions can read, and that data must have.
        next_role: [roles, choices].
    """

    def __init__(self, players: Mapping[str, Player]) -> None:
        self.players = players
        self.roles = [
            Role(name, before)
            for name, player in players.items()
            for before in (range(len(player.utility)) if player.count else [None])
        ]
        self.width = max(len(player.utility) for player in players.values())
        self.profiles = self._every_profile()
        self.next_role = np.repeat(np.arange(len(self.roles))[:, None], self.width, axis=1)
        self.chosen, self.columns, self.variables = {}, {}, {}
        for name, player in players.items():
            own = self._roles_of(name)
            chosen = self.profiles[:, own].sum(axis=1)
            chosen[:, 0] = (player.count or 1) - chosen.sum(axis=1)
            self.chosen[name] = chosen
            if not player.count:
                self.variables[name] = self.columns[name] = chosen.argmax(axis=1)
                continue
            self.next_role[own, : len(own)] = own
            for j, choice in list(enumerate(player.choices))[1:]:
                column = f"{name}_{choice}"
                self.variables[column] = self.columns[column] = chosen[:, j]
                for role, before in zip(own, player.choices):
                    if before != choice:
                        self.columns[f"{column}_from_{before}"] = self.profiles[:, role, j]

    def _roles_of(self, player: str) -> list[int]:
        return [r for r, role in enumerate(self.roles) if role.player == player]

    def _every_profile(self) -> np.ndarray:
        options = {
            name: [None, *itertools.product(self._roles_of(name), range(1, len(player.utility)))]
            for name, player in self.players.items()
        }
        sizes = {name: player.count or 1 for name, player in self.players.items()}
        total = math.prod(math.comb(len(options[name]) + n - 1, n) for name, n in sizes.items())
        if total > MAX_PROFILES:
            raise InputError(
                f"The game is too large: its players' choices have over {MAX_PROFILES:,} "
                "combinations, in each of its states. Use fewer players or choices, or declare "
                "identical players together, as in dc.Player(..., count=20)."
            )
        ways = [itertools.combinations_with_replacement(options[k], n) for k, n in sizes.items()]
        profiles = np.zeros((total, len(self.roles), self.width), dtype=np.int32)
        for profile, picks in zip(profiles, itertools.product(*ways)):
            for place in filter(None, itertools.chain(*picks)):
                profile[place] += 1
        return profiles

    @property
    def outline(self) -> list[tuple[str, list[str], int | None]]:
        """Casts with one outline have the same roles and profiles."""
        return [(name, player.choices, player.count) for name, player in self.players.items()]

    def choices_of(self, role: int) -> list[str]:
        return self.players[self.roles[role].player].choices

    def sizes(self, states: Any) -> list[Any]:
        """How many stand in each role, given the states' values by name."""
        sizes: list[Any] = []
        for name, player in self.players.items():
            others = [states[f"{name}_{c}_before"] for c in player.choices[1:] if player.count]
            sizes += [(player.count or 1) - sum(others), *others]
        return sizes

    def memories(self) -> dict[str, State]:
        """The states that count identical players by their last choices."""
        return {
            f"{name}_{choice}_before": State(
                range(player.count + 1), next=itemgetter(f"{name}_{choice}")
            )
            for name, player in self.players.items()
            if player.count
            for choice in player.choices[1:]
        }

    def seeing(self, function: Any, before: int | None = None) -> Any:
        """A function of `x`, with the players' choices added to what it can read there."""
        if not callable(function):
            return function
        return lambda x, *p: function(Namespace(partial(self._variable, x, before)), *p)

    def _variable(self, x: Namespace, before: int | None, name: str) -> Any:
        """The engine's own `x` holds the profile as its `choice`."""
        if name in self.variables:
            return _in_profile(x, self.variables[name])
        if name == "before" and before is not None:
            return whole_if_exact([before])
        if name == "choice":
            raise InputError(f"A game has no one choice. Use {', '.join(self.variables)}.")
        return partial(self._chose, x) if name == "chose" else x[name]

    def _chose(self, x: Namespace, player: str, *choices: str) -> np.ndarray:
        if player not in self.players or not choices:
            raise InputError("In a game, name a player and a choice: x.chose('north', 'active').")
        known = self.players[player].choices
        for choice in set(choices).difference(known):
            raise unknown(f"choice of {player}", choice, known)
        places = [known.index(choice) for choice in choices]
        return _in_profile(x, self.chosen[player][:, places].sum(axis=1))

    def payoffs(self) -> dict[tuple[int, int], Any]:
        """By role and choice."""
        return {
            (r, j): self.seeing(utility, role.before)
            for r, role in enumerate(self.roles)
            for j, utility in enumerate(self.players[role.player].utility.values())
        }

    def feasibility(self) -> dict[int, Callable[[Namespace], Any]]:
        """By profile, unless all are always feasible."""
        if not any(player.count or player.feasible for player in self.players.values()):
            return {}
        return {a: partial(self._is_feasible, profile) for a, profile in enumerate(self.profiles)}

    def _is_feasible(self, profile: np.ndarray, x: Namespace) -> Any:
        feasible: Any = True
        for role, size, counts in zip(self.roles, self.sizes(x), profile):
            player, rest = self.players[role.player], size - counts.sum()
            feasible = feasible & (rest >= 0)
            for choice, count in zip(player.choices, [rest, *counts[1:]]):
                rule = self.seeing(player.feasible.get(choice, True), role.before)
                is_open = np.asarray(rule(x) if callable(rule) else rule, dtype=bool)
                feasible = feasible & (is_open | (count == 0))
        return feasible


def _in_profile(x: Namespace, by_profile: np.ndarray) -> np.ndarray:
    """As floats or as whole numbers, like the other variables."""
    profile = np.asarray(x["choice"])
    values = by_profile[profile.astype(int)]
    return values.astype(float) if profile.dtype.kind == "f" else whole_if_exact(values)
