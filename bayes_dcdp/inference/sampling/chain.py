"""What a chain is asked for and what it returns, whichever sampler runs it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

Draws = dict[str, np.ndarray]  # "standard" and the sampler's statistics, by draw.
STATISTICS = ("diverging", "n_steps", "energy", "step_size", "depth", "mean_tree_accept")
SAVE_SECONDS = 3.0


class Tuning(NamedTuple):
    """What a warm-up found. A chain's draws keep one for each of its stretches, as a row."""

    accept: float
    has_given_axes: bool
    step: float
    scales: np.ndarray  # The diagonal of the axes.

    @classmethod
    def of_row(cls, row: np.ndarray) -> "Tuning":
        return cls(row[0], bool(row[1]), row[2], row[3:])

    @classmethod
    def no_rows(cls, size: int) -> np.ndarray:
        return np.empty((0, len(cls._fields) - 1 + size))


def _nothing(*news: object) -> None:
    pass


@dataclass(frozen=True, kw_only=True)
class Request:
    """Each chain has its own seed, so its draws do not depend on where or beside what it runs."""

    seed: list[int]
    draws: int
    tune: int
    accept: float
    earlier: Draws = field(default_factory=dict)  # It goes on from the last of these.
    watch: Callable[[int], None] = _nothing  # Given the count of iterations.
    save: Callable[[Draws], None] = _nothing  # Given the new draws every `SAVE_SECONDS`.
    stopped: Callable[[], bool | None] = _nothing  # Whether to return what there is.

    @property
    def start(self) -> np.ndarray | None:
        return self.earlier["standard"][-1] if self.earlier else None
