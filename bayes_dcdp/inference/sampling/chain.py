"""What a chain is asked for and what it returns, whichever sampler runs it."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

Draws = dict[str, np.ndarray]  # "standard" and the sampler's statistics, by draw.
STATISTICS = ("diverging", "n_steps", "energy", "step_size", "depth", "mean_tree_accept")
SAVE_SECONDS = 3.0


@dataclass(frozen=True, kw_only=True)
class Request:
    """Each chain has its own seed, so its draws do not depend on where or beside what it runs."""

    seed: list[int]
    draws: int
    tune: int
    accept: float
    earlier: Draws = field(default_factory=dict)  # It goes on from the last of these.
    watch: Callable[[int], None] = lambda finished: None
    save: Callable[[Draws], None] | None = None  # Given the new draws every `SAVE_SECONDS`.
    stop: threading.Event = field(default_factory=threading.Event)

    @property
    def start(self) -> np.ndarray | None:
        return self.earlier["standard"][-1] if self.earlier else None
