"""A declared model's Bellman equation under normal shocks, laid out for some people.

    V(s) = Σ_menus P(menu) · E max_{j in menu} [reward_j(s, e_j) + discount · E(V(s′) | s, j)]

The reward is the utility plus the shock e_j, or plus the wage exp(mean log wage + e_j), or else the
utility of that wage. The inner expectation is over survival, the shocks and the processes.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors, Values
from bayes_dcdp.declare import namespace
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.functions import (
    Evaluator,
    expected_bias,
)
from bayes_dcdp.engine.normal.covariance import Covariance
from bayes_dcdp.engine.normal.functions import Functions
from bayes_dcdp.engine.normal.layout import Indices, Layout
from bayes_dcdp.engine.normal.quadrature import Quadrature
from bayes_dcdp.engine.normal.space import Listed, NormalSpace
from bayes_dcdp.engine.normal.tables import Primitives, Tables
from bayes_dcdp.engine.numbering import combine
from bayes_dcdp.engine.solver import Entrants
from bayes_dcdp.engine.tabulation.groups import group_people
from bayes_dcdp.ops.normal_shocks import INDUCTION, FixedPoint
from bayes_dcdp.solvers.lanes import WIDTH
from bayes_dcdp.solvers.normal_shocks.curves import REACH
from bayes_dcdp.solvers.normal_shocks.fixed_point import Arguments
from bayes_dcdp.solvers.normal_shocks.packs import WIDE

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
    """The states, groups, tables and index arrays that the kernels need, built once."""

    def __init__(self, model: Declaration, entrants: Entrants) -> None:
        assert model.normal_shocks is not None
        self.model, self.shocks = model, model.normal_shocks
        self.covariance = Covariance(model, self.shocks)
        self.space = space = NormalSpace(model, self.shocks, entrants)
        traits = model.traits(entrants.people)
        self.functions = Functions(model, self.shocks, space.sample(traits))
        self.curved = bool(self.functions.reads_wage.any())
        read = [trait for name, trait in traits.items() if name in self.functions.reads]
        alike = combine(*read, rows=len(entrants.people))
        groups = group_people(traits, alike, space.regime_of(space.entries))
        self.groups = groups.in_tiles(WIDE if len(groups) > 2 * space.regimes else 1)
        self.tables = Tables(self.functions, space, self.groups, space.solved)
        nodes = self.shocks.emax_nodes
        self._quadrature = Quadrature(space, self.functions.pays, nodes, entrants.last_time)
        self.layout = Layout(space, self.groups, self.tables, self._quadrature)
        self._evaluate = Evaluator(model, self._tensors)

    def tables_for(self, listed: Listed) -> Tables:
        if listed is self.space.solved:
            return self.tables
        return Tables(self.functions, self.space, self.groups, listed)

    def common(self, params: Tensors) -> Common[TensorVariable]:
        p = namespace.parameters(self.model, params, self.groups.traits)
        discount = acting = expected = p.discount + np.zeros(len(self.groups))
        if self.model.agent != "exponential":
            acting, expected = p.present_bias * discount, expected_bias(self.model, p) * discount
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

    def _tensors(self, params: Tensors) -> list[Sequence[TensorVariable]]:
        common = self.common(params)
        primitives = self.tables.build(params, common.sd)
        return [common, primitives, self._inputs(common, primitives)]

    @cached_property
    def _indices(self) -> Indices:
        nothing = np.zeros(0, dtype=np.int64)
        return self.layout.asking(nothing, nothing)

    def checked(self, values: Values) -> Evaluated:
        """Everything as numbers, or an error that says why they make no sense."""
        self.model.check_values(values)
        common, primitives, inputs = self._evaluate(values)
        arguments = Arguments._make([*inputs, *self._indices])
        evaluated = Evaluated(Common(*common), Primitives(*primitives), arguments)
        self.covariance.check(evaluated.common.covariance, values)
        self.tables.validate(evaluated.primitives, values)
        return evaluated
