"""A declared model's Bellman equation under normal shocks, laid out for some people.

    V(s) = Σ_menus P(menu) · E max_{j in menu} [reward_j(s, e_j) + discount · E(V(s′) | s, j)]

The reward is the utility plus the shock e_j, or plus the wage exp(mean log wage + e_j), or else the
utility of that wage. The inner expectation is over survival, the shocks and the processes.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors, Values, shapes_of
from bayes_dcdp.declare import namespace
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.functions import (
    failure,
)
from bayes_dcdp.engine.normal.covariance import Covariance
from bayes_dcdp.engine.normal.functions import Functions
from bayes_dcdp.engine.normal.groups import group_people
from bayes_dcdp.engine.normal.layout import Indices, Layout
from bayes_dcdp.engine.normal.quadrature import Quadrature
from bayes_dcdp.engine.normal.space import Listed, NormalSpace
from bayes_dcdp.engine.normal.tables import Primitives, Tables
from bayes_dcdp.engine.solver import Entrants
from bayes_dcdp.ops.evaluate import interpret_named
from bayes_dcdp.ops.normal_shocks import INDUCTION, FixedPoint
from bayes_dcdp.solvers.lanes import WIDTH
from bayes_dcdp.solvers.normal_shocks.curves import REACH
from bayes_dcdp.solvers.normal_shocks.fixed_point import Arguments

_STEP = 1e-4
_LEAST_WAGE = 1e-100  # The solver divides by wages.


class Common[T](NamedTuple):
    """What does not depend on the state, as tensors or arrays."""

    covariance: T  # [choices, choices]
    sd: T  # [choices]
    error_sd: T  # [choices]: of the error in a recorded log wage.
    discount: T  # [groups]
    acting_rate: T  # [groups]: what next period's value counts for in a choice.
    expected_rate: T  # [groups]: what she expects it to count for in her later choices.


class Evaluated(NamedTuple):
    common: Common[np.ndarray]
    primitives: Primitives[np.ndarray]
    arguments: Arguments


class Bellman:
    def __init__(self, model: Declaration, entrants: Entrants) -> None:
        assert model.normal_shocks is not None
        self.model, self.shocks = model, model.normal_shocks
        self.covariance = Covariance(model, self.shocks)
        self.space = space = NormalSpace(model, self.shocks, entrants)
        traits = model.traits(entrants.people)
        sample = space.columns(space.entries[0, :1]) | {"type": np.zeros(1, dtype=int)}
        sample |= {name: trait[:1] for name, trait in traits.items()}
        self.functions = Functions(model, self.shocks, sample)
        self.curved = bool(self.functions.reads_wage.any())
        self.groups = group_people(traits, self.functions.reads, space.regime)
        self.tables = Tables(self.functions, space, self.groups, space.solved)
        nodes = self.shocks.emax_nodes
        self._quadrature = Quadrature(space, self.functions.pays, nodes, entrants.last_time)
        self.layout = Layout(space, self.groups, self.tables, self._quadrature)

    def tables_for(self, listed: Listed) -> Tables:
        if listed is self.space.solved:
            return self.tables
        return Tables(self.functions, self.space, self.groups, listed)

    def common(self, params: Tensors) -> Common[TensorVariable]:
        p = namespace.parameters(self.model, params, self.groups.traits)
        agent, discount = self.model.agent, p.discount + np.zeros(len(self.groups))
        acting = discount if agent == "exponential" else p.present_bias * discount
        expected = acting if agent == "sophisticated" else discount
        if agent == "partly_naive":
            expected = acting + p.naivety * (discount - acting)
        covariance, choices = self.covariance.matrix(params), np.arange(len(self.model.choices))
        sd, error_sd = pt.sqrt(covariance[choices, choices]), self.covariance.error_sd(params)
        return Common(covariance, sd, error_sd, discount, acting, expected)

    def _rates(self, common: Common[TensorVariable]) -> tuple[TensorVariable, np.ndarray]:
        """The solver's `rates` and `mix`.

        One who expects to choose by the rate r has the value Emax(r) + (discount − r) Emax′(r).
        Emax is smooth, so a central difference gives its derivative to about eight digits.
        """
        rates, mix = [common.expected_rate], np.ones(1)
        if self.model.agent in ("sophisticated", "partly_naive"):
            step = _STEP * (common.discount - common.expected_rate)
            rates = [common.expected_rate + step, common.expected_rate - step]
            mix = 0.5 + np.array([0.5, -0.5]) / _STEP
        pack = self.groups.pack
        group = np.arange(self.groups.tiles)[:, None] * pack + np.arange(WIDTH) % pack
        return pt.stack([rate[group] for rate in rates], axis=1), mix

    def _by_tile(self, table: TensorVariable) -> TensorVariable:
        """From [..., groups] to [tiles, ..., pack]."""
        shape = (*table.type.shape[:-1], self.groups.tiles, self.groups.pack)
        return pt.moveaxis(table.reshape(shape), -2, 0)

    def _inputs(
        self, common: Common[TensorVariable], primitives: Primitives[TensorVariable]
    ) -> list[TensorVariable]:
        """The solver's arguments, up to its index arrays."""
        shape = (self.groups.tiles, 0, self.tables.entries, self.groups.pack)
        scale, curves = pt.exp(primitives.log_wage) + _LEAST_WAGE, pt.constant(np.zeros(shape))
        if self.curved:  # The scale is then about what one s.d. of the shock is worth.
            middle = len(self.functions.shock_grid) // 2
            one_sd = round(middle / REACH)
            below, above = primitives.curves[middle - one_sd], primitives.curves[middle + one_sd]
            scale = pt.sqrt(-below * above)
            curves = self._by_tile(primitives.curves / scale)
        rates, mix = self._rates(common)
        return [
            *map(self._by_tile, (primitives.given, primitives.utility, scale)),
            curves,
            rates,
            *self._quadrature.build(common.covariance, self.curved),
            pt.constant(mix),
            pt.constant(np.array([self._quadrature.closed], dtype=np.int32)),
        ]

    def values(
        self, common: Common[TensorVariable], primitives: Primitives[TensorVariable], at: Indices
    ) -> TensorVariable:
        """Those that `at` asks for."""
        inputs = [*self._inputs(common, primitives), *at]
        if self.space.stationary:
            asked = FixedPoint().make_node(*inputs, self.layout.feedback).outputs[0]
        else:
            asked = INDUCTION.result(*inputs)
        return pt.specify_shape(asked, len(at.asked))

    @cached_property
    def _evaluate(self) -> Callable[[Values], list[np.ndarray]]:
        def build(params: Tensors) -> list[TensorVariable]:
            common = self.common(params)
            primitives = self.tables.build(params, common.sd)
            return [*common, *primitives, *self._inputs(common, primitives)]

        return interpret_named(shapes_of(self.model.all_parameters), build)

    @cached_property
    def _indices(self) -> Indices:
        nothing = np.zeros(0, dtype=np.int64)
        return self.layout.asking(nothing, nothing)

    def checked(self, values: Values) -> Evaluated:
        """Everything as numbers, or an error that says why they make no sense."""
        self.model.check_values(values)
        try:
            arrays = iter(self._evaluate(values))
        except IndexError as error:
            raise failure(error) from error
        common = Common(*(next(arrays) for _ in Common._fields))
        primitives = Primitives(*(next(arrays) for _ in Primitives._fields))
        self.covariance.check(common.covariance, values)
        self.tables.validate(primitives)
        return Evaluated(common, primitives, Arguments._make([*arrays, *self._indices]))
