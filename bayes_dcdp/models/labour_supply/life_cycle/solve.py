"""Solving the life cycle: its nine moments as numbers, as an op, and with their Jacobian."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Values, shapes_of
from bayes_dcdp.core.printing import percent
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.labour_supply.life_cycle import environment as env
from bayes_dcdp.models.labour_supply.life_cycle.environment import SCHEDULE, Inputs, Shape
from bayes_dcdp.models.labour_supply.life_cycle.kernels import discrete, pooled, population
from bayes_dcdp.models.labour_supply.life_cycle.kernels.world import World
from bayes_dcdp.models.labour_supply.life_cycle.moments import read_off, share_at_edges
from bayes_dcdp.models.labour_supply.options import LabourSupplyOptions
from bayes_dcdp.models.labour_supply.parameters import parameters_of, validate
from bayes_dcdp.models.labour_supply.targets import MOMENTS
from bayes_dcdp.solvers.kernel import Kernel

GRIDS: dict[str, Shape] = {
    "rough": (13, 5, 16),
    "coarse": (19, 7, 16),
    "default": (27, 7, 24),
    "fine": (39, 11, 32),
    "finest": (45, 21, 72),
}
MAX_AT_EDGES = 0.01  # The share of households that may be at the ends of the grid of assets.
_WIDER = 8  # How much further that grid reaches when they are more.
_MOST_COTANGENT_BYTES = 2e8
_NO_SOLUTION = (
    "The life cycle has no usable solution at these values: nobody works, no woman over 24 has "
    "an infant, or the wage shocks are too large for the grid. Check the parameters' units."
)


def _solver(inputs: Inputs | LabourSupplyOptions) -> tuple[Kernel, Kernel]:
    if inputs.experience:
        return discrete.solve_discrete, discrete.pull_back_discrete
    return pooled.solve_pooled, pooled.pull_back_pooled


class Solution:
    """The policy at some inputs and, when they are asked for, the moments under it."""

    def __init__(self, inputs: Inputs, shape: Shape) -> None:
        self.inputs, self.shape = inputs, shape
        with np.errstate(all="ignore"):
            world, self.assets = env.build_world(inputs, shape)
        self.world: World = world
        self._vector, self._grids = env.as_vector(world), (self.assets, SCHEDULE, shape)
        self._solved = _solver(inputs)[0](self._vector, *self._grids)
        self.policy = self._solved[0].reshape(len(SCHEDULE), -1, np.prod(shape))

    @cached_property
    def _pushed(self) -> tuple[np.ndarray, ...]:
        return population.push_forward(self._vector, self._solved[0], *self._grids)

    @property
    def tallies(self) -> np.ndarray:
        return self._pushed[0]

    @cached_property
    def moments(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return read_off(self.inputs, self.world, self.tallies, self.shape)

    @property
    def at_edges(self) -> float:
        return share_at_edges(self.tallies, self.shape)

    def pull_back(self, tallies_bars: np.ndarray) -> np.ndarray:
        """Rows of cotangents of the kernels' vector, from rows of the tallies'."""
        batches = int(np.ceil(len(tallies_bars) * self.policy.nbytes / _MOST_COTANGENT_BYTES))
        found = []
        for bars in np.array_split(tallies_bars, min(batches, len(tallies_bars))):
            direct, policy_bars = population.pull_back_population(
                self._vector, self._solved[0], *self._grids, *self._pushed, bars.ravel()
            )
            adjoint = _solver(self.inputs)[1]
            (through_policy,) = adjoint(self._vector, *self._grids, *self._solved, policy_bars)
            found.append(direct + through_policy)
        return np.concatenate(found).reshape(len(tallies_bars), -1)


def checked_solution(inputs: Inputs, shape: Shape) -> Solution:
    """On a wider grid of assets, if households would reach the ends of the usual one."""
    if inputs.gamma < 0:
        raise InputError(
            "The life cycle needs intertemporal_curvature of at least 0, for utility to be concave."
        )
    wider = inputs._replace(asset_unit=_WIDER * inputs.asset_unit), (*shape[:2], 2 * shape[2])
    for grid in ((inputs, shape), wider):
        solution = Solution(*grid)
        if not np.isfinite(solution.moments).all():
            raise InputError(_NO_SOLUTION)
        if solution.at_edges <= MAX_AT_EDGES:
            return solution
    raise off_the_grid(solution.at_edges)


def off_the_grid(share: float) -> InputError:
    return InputError(
        f"At these values {percent(share)} of households would borrow or save past the ends of the "
        "life cycle's grid of assets. Bring discount × (1 + interest_rate) nearer to 1."
    )


@dataclass(frozen=True)
class LifeCycle:
    """`shifters` names the elements of `taste_shifters` after its constant."""

    model: LabourSupplyOptions
    shifters: Sequence[str]

    @property
    def shape(self) -> Shape:
        return GRIDS[self.model.life_cycle_grid]

    def inputs(self, params: Mapping[str, Any], xp: Any = np) -> Inputs:
        return env.inputs_of(self.model, params, self.shifters, xp)

    def solve(self, values: Values, grid: str | None = None) -> Solution:
        return Solution(self.inputs(values), GRIDS[grid] if grid else self.shape)

    def moments(self, values: Values, grid: str | None = None) -> pd.Series:
        validate(values)
        found = checked_solution(self.inputs(values), GRIDS[grid] if grid else self.shape).moments
        return pd.Series(found, pd.Index(MOMENTS, name="moment"), name="value")

    def symbolic_moments(self, params: Mapping[str, Any]) -> Any:
        import pytensor.tensor as pt

        from bayes_dcdp.ops.kernel_op import KernelOp

        inputs = self.inputs(params, pt)
        world, assets = env.build_world(inputs, self.shape, pt)
        vector, grids = env.as_vector(world, pt), (assets, SCHEDULE, np.array(self.shape))
        policy = KernelOp(*_solver(self.model)).result(vector, *grids)
        push = KernelOp(population.push_forward, population.pull_back_population)
        return read_off(inputs, world, push.result(vector, policy, *grids), self.shape, pt)

    def linearised(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The moments, and their Jacobian by every element of every parameter.

        The op would solve the model again for each moment. This calls its adjoints once for all.
        """
        solution, (to_tallies, to_parameters) = self.solve(values), self._pullbacks
        given = [*(values[name] for name in self._shapes), solution.tallies]
        rows = np.eye(len(MOMENTS))
        vector_bars = solution.pull_back(np.array([to_tallies(*given, row)[0] for row in rows]))
        jacobian = [to_parameters(*given, row, bar)[0] for row, bar in zip(rows, vector_bars)]
        return solution.moments, np.array(jacobian)

    @cached_property
    def _shapes(self) -> Mapping[str, tuple[int, ...]]:
        return shapes_of(parameters_of(self.model, self.shifters))

    @cached_property
    def _pullbacks(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        """Through what comes after the kernels, and through all that surrounds them."""
        import pytensor.tensor as pt

        from bayes_dcdp.ops.evaluate import interpret

        params = {name: pt.tensor(dtype="float64", shape=s) for name, s in self._shapes.items()}
        tallies, moments_bar, vector_bar = pt.dvector(), pt.dvector(), pt.dvector()
        inputs = self.inputs(params, pt)
        world, _ = env.build_world(inputs, self.shape, pt)
        after = (moments_bar * read_off(inputs, world, tallies, self.shape, pt)).sum()
        before = (vector_bar * env.as_vector(world, pt)).sum()
        slopes = pt.grad(before + after, list(params.values()), disconnected_inputs="ignore")
        given = [*params.values(), tallies, moments_bar]
        flat = pt.concatenate([pt.atleast_1d(slope) for slope in slopes])
        to_tallies = interpret(given, [pt.grad(after, tallies)])
        return to_tallies, interpret([*given, vector_bar], [flat])
