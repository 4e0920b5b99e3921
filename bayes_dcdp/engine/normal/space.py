"""The states at which Emax is worked out: all that can be reached, or a lattice of them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.normal import NormalShocks
from bayes_dcdp.engine.normal.lattice import Lattice, Stage
from bayes_dcdp.engine.rules import Columns, Disagreement, Packing, Rules
from bayes_dcdp.errors import InputError

MAX_STATES = 5_000_000


@dataclass(frozen=True)
class Situations:
    """States with their times. `targets` holds codes, or -1 where nothing follows."""

    time: np.ndarray
    code: np.ndarray
    feasible: np.ndarray  # [states, choices]
    targets: np.ndarray  # [states, choices]


class Laws:
    """Feasibility and the laws of motion, which must be the same for everyone."""

    def __init__(self, model: Declaration, people: pd.DataFrame) -> None:
        self.model, self.packing = model, Packing(model)
        distinct = pd.DataFrame(model.traits(people)).drop_duplicates()
        kind, row = np.indices((model.type_count, max(len(distinct), 1))).reshape(2, -1)
        traits: Columns = {name: distinct[name].to_numpy()[row] for name in distinct}
        no_draws = np.zeros((1, 0), dtype=np.int64)
        self._rules = Rules(model, self.packing, no_draws, {**traits, "type": kind})
        self.last = (model.periods or [0])[-1]

    def moves(self, time: int, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            found = self._rules.moves(int(time), codes, last=time == self.last)
        except Disagreement:
            raise InputError(
                "With normal shocks, feasibility and laws of motion cannot depend on covariates "
                "or type. Make the covariate a State without `next`."
            ) from None
        return found.feasible, found.targets[:, :, 0]

    def situations(self, time: np.ndarray, code: np.ndarray) -> Situations:
        feasible = np.zeros((len(code), len(self.model.utility)), dtype=bool)
        targets = np.zeros(feasible.shape, dtype=np.int64)
        for now in np.unique(time):
            feasible[time == now], targets[time == now] = self.moves(now, code[time == now])
        return Situations(time, code, feasible, targets)


@dataclass(frozen=True)
class Period:
    time: int
    codes: np.ndarray
    lattice: Lattice | None

    def find(self, codes: np.ndarray) -> tuple[np.ndarray, list[Stage]]:
        """Positions among this period's states, and after them among those that the stages add."""
        if self.lattice is None:
            return pd.Index(self.codes).get_indexer(codes), []
        return self.lattice.fill(self.codes, codes)


class Space:
    """Attributes:
    periods: From the earliest entry to the horizon.
    feasible, following: For each period, [states, choices]. The latter holds positions in the
        next period, or -1.
    stages: For each period, the interpolation that the previous one needs.
    """

    def __init__(self, laws: Laws, shocks: NormalShocks, time: np.ndarray, code: np.ndarray):
        self.laws, self._shocks = laws, shocks
        self.periods: list[Period] = []
        self.feasible: list[np.ndarray] = []
        self.following: list[np.ndarray] = []
        self.stages: list[list[Stage]] = []
        arriving = code[:0]
        for now in range(time.min(), laws.last + 1):
            position, codes = pd.factorize(np.concatenate([arriving, code[time == now]]))
            period = self._period(now, codes)
            stages: list[Stage] = []
            if period.lattice is not None:
                position, stages = period.find(arriving)
            if self.following:
                self.following[-1][self.following[-1] >= 0] = position[: len(arriving)]
            feasible, targets = laws.moves(now, period.codes)
            arriving = targets[targets >= 0]
            self.periods.append(period)
            self.stages.append(stages)
            self.feasible.append(feasible)
            self.following.append(np.where(targets >= 0, 0, -1).astype(np.int32))

    @property
    def interpolates(self) -> bool:
        return any(period.lattice is not None for period in self.periods)

    def at(self, time: int) -> int:
        return time - self.periods[0].time

    def _period(self, time: int, codes: np.ndarray) -> Period:
        knots = self._shocks.knots_at(time) if len(codes) else {}
        before = self.periods[-1].lattice if self.periods and len(codes) else None
        dropped = [axis.name for axis in before.axes if axis.name not in knots] if before else []
        if dropped:
            raise InputError(
                f"The state {dropped[0]!r} has knots at time {time - 1} and none at {time}. Once "
                "interpolation has begun it must go on to the last period."
            )
        lattice = Lattice(self.laws.packing, knots, codes) if knots else None
        if lattice and not before and lattice.size >= len(codes):
            lattice = None  # The full solution is no dearer yet.
        count = sum(len(period.codes) for period in self.periods)
        count += lattice.size if lattice else len(codes)
        if count > MAX_STATES:
            raise InputError(
                f"The model is too large: {count:,} states by time {time} of {self.laws.last}, "
                f"against a limit of {MAX_STATES:,}. Cap or coarsen a state, use fewer periods, or "
                "interpolate between fewer `knots`."
            )
        return Period(time, lattice.codes() if lattice else codes, lattice)
