"""The settings of a run of the sampler, checked once."""

from dataclasses import dataclass, field
from typing import Any

from bayes_dcdp.data.arguments import check_count, check_option, make_plain
from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.sampling.checkpoint import Checkpoint
from bayes_dcdp.runtime.progress import Progress

DRAWS, TUNE, CHAINS, TARGET_ACCEPT = 500, 150, 4, 0.85


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`dc.sample` documents them."""

    seed: int
    draws: int | None = None
    tune: int = TUNE
    chains: int = CHAINS
    target_accept: float = TARGET_ACCEPT
    neutral: bool = True
    compile: bool = False
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    executor: Any = None
    status: Progress = field(default_factory=lambda: Progress(False))

    def __post_init__(self) -> None:
        make_plain(self, *self.record(), "compile")
        for name in ("neutral", "compile"):
            check_option(name, getattr(self, name), [True, False, 1, 0])
        check_count("draws", DRAWS if self.draws is None else self.draws, 4)
        for name, least in [("tune", 10), ("chains", 1), ("seed", 0)]:
            check_count(name, getattr(self, name), least)
        accept = self.target_accept
        if not isinstance(accept, float) or not 0.5 <= accept < 1:
            raise InputError(f"target_accept must be from 0.5 to under 1, not {accept!r}.")

    def record(self) -> dict[str, Any]:
        """Those that decide the draws."""
        names = ["neutral", "draws", "tune", "chains", "target_accept", "seed"]
        return {name: getattr(self, name) for name in names}
