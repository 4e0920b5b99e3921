"""A model with normal shocks laid out for the solver, for a given set of people."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core.parameters import Tensors, Values, shapes_of
from bayes_dcdp.declare import namespace
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.normal import NODE_COUNTS
from bayes_dcdp.engine import dependence
from bayes_dcdp.engine.normal.covariance import Covariance
from bayes_dcdp.engine.normal.layout import Layout
from bayes_dcdp.engine.normal.rewards import Rewards, RewardTable, group_people
from bayes_dcdp.engine.normal.space import Laws, Space
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.evaluate import interpret_named
from bayes_dcdp.ops.normal_shocks import CHOLESKY, INDUCTION
from bayes_dcdp.solvers.lanes import WIDTH
from bayes_dcdp.solvers.normal_shocks.packs import WIDE
from bayes_dcdp.solvers.normal_shocks.rules import emax_rule, rounding

MAX_VALUES = 125_000_000  # States × groups; with their cotangents, 2 GB for each chain that runs.
_FEW_VALUES = np.array([250, 500, 1_500])  # A period has twice the nodes for each it is under.
# This many periods after the last one of interest, the nodes are divided by this much.
_DISTANT, _FEWER = [4, 16, 26], np.array([1, 2, 8, 16])
_STEP = 1e-4
_LEAST_WAGE = 1e-100  # The solver divides by wages.


class Tables(NamedTuple):
    utility: Any  # [entries, groups]
    log_wage: Any  # The same.
    covariance: Any
    acting_rate: Any  # [groups]: what next period's value counts for in a choice.


class NormalEngine:
    """People who share covariates share a group, and each type of them is a further group.

    Attributes:
        code: [people] where each starts.
        group: [types, people].
        until: The last time whose choices are of interest. Later ones get fewer nodes.
    """

    def __init__(
        self, model: Declaration, people: pd.DataFrame, digits: np.ndarray, until: int
    ) -> None:
        assert model.normal_shocks is not None
        self.model, self.shocks, self.people, self.until = model, model.normal_shocks, people, until
        self.nodes, self.covariance = self.shocks.emax_nodes, Covariance(model, self.shocks)
        self.laws = Laws(model, people)
        self.time, self.code = people[model.time].to_numpy(), digits @ self.laws.packing.strides
        self.space = Space(self.laws, self.shocks, self.time, self.code)
        sample = self.laws.packing.values(self.code[:1]) | model.traits(people[:1])
        sample |= {model.time: self.time[:1], "type": np.zeros(1, dtype=int)}
        self.rewards = Rewards(model, self.shocks, sample)
        self.group, groups = group_people(model, people, set().union(*self.rewards.reads))
        count = len(groups["type"])
        self.pack = WIDE if count > 2 else 1
        padded = np.minimum(np.arange(count + -count % self.pack), count - 1)
        self.groups, self.width = {k: trait[padded] for k, trait in groups.items()}, len(padded)
        self._check_size()
        self.table = self._tabulate()
        # The last shock that is additive is integrated exactly, and so joins the maximum last.
        additive = np.flatnonzero(~self.covariance.pays)[-1:]
        self._order = np.r_[np.delete(np.arange(len(model.choices)), additive), additive]
        self._closed = len(additive)
        self._counts = self._node_counts()
        self.layout = Layout(self.space, self.table.entry, self._order, self.pack, self._counts)

    def _check_size(self) -> None:
        states = sum(len(period.codes) for period in self.space.periods)
        if states * self.width > MAX_VALUES:
            raise InputError(
                f"The model is too large: {states:,} states for each of {self.width:,} groups of "
                f"people, against a limit of {MAX_VALUES:,} in all. Round continuous covariates "
                "to merge groups, or interpolate between `knots`."
            )

    def _tabulate(self) -> RewardTable:
        parts = [
            (np.full(len(period.codes), period.time), period.codes, feasible)
            for period, feasible in zip(self.space.periods, self.space.feasible)
        ]
        time, code, feasible = map(np.concatenate, zip(*parts))
        return RewardTable(self.rewards, self.laws.packing, self.groups, time, code, feasible)

    def _node_counts(self) -> np.ndarray:
        counts = np.array([self.nodes] * len(self.space.periods))
        for t, period in enumerate(self.space.periods):
            counts[t] //= _FEWER[np.searchsorted(_DISTANT, period.time - self.until, "right")]
            if period.lattice is None and counts[t] == self.nodes:
                counts[t] <<= (len(period.codes) * self.model.type_count <= _FEW_VALUES).sum()
        # Mirrored nodes can match a covariance only if there are two for each dimension.
        dimensions = len(self._order) - self._closed
        return np.clip(counts, max(8, 2 ** (2 * dimensions - 1).bit_length()), NODE_COUNTS[-1])

    def rates(self, params: Tensors) -> tuple[Any, list[Any], np.ndarray]:
        """The rate that she acts on, and the rates and weights of the solver's terms.

        One who expects to choose by the rate r has the value Emax(r) + (discount − r) Emax′(r).
        Emax is smooth, so a central difference gives its derivative to about eight digits.
        """
        p, agent = namespace.parameters(self.model, params, self.groups["type"]), self.model.agent
        discount = p.discount + np.zeros(self.width)
        acting = discount if agent == "exponential" else p.present_bias * discount
        if agent in ("exponential", "naive"):
            return acting, [discount], np.ones(1)
        expected = acting if agent == "sophisticated" else acting + p.naivety * (discount - acting)
        step = _STEP * (discount - expected)
        return acting, [expected + step, expected - step], 0.5 + np.array([0.5, -0.5]) / _STEP

    def tables(self, params: Tensors) -> Tables:
        utility, log_wage = self.table.build(params)
        return Tables(utility, log_wage, self.covariance.matrix(params), self.rates(params)[0])

    def _shocks(self, covariance: Any) -> list[Any]:
        """The shocks at every period's nodes, and the widths of the maximum's steps."""
        order, counts, choices = self._order, self._counts, len(self._order)
        pays, drawn = self.covariance.pays[order], choices - self._closed
        factor = CHOLESKY.result(covariance[order][:, order][None])[0]
        factor = pt.specify_shape(factor, (choices, choices))
        times = [period.time - (self.model.periods or [0])[0] for period in self.space.periods]
        rules = [emax_rule(int(count), drawn, t) for count, t in zip(counts, times)]
        nodes, weights = map(np.concatenate, zip(*rules))
        shocks = nodes @ factor[:, :drawn].T
        # Wage multipliers are rescaled to their known means, period by period.
        period, multipliers = np.repeat(np.arange(len(counts)), counts), pt.exp(shocks * pays)
        sums = pt.zeros((len(counts), choices))[period].inc(multipliers * weights[:, None])
        means = pt.exp(0.5 * covariance[order, order] * pays)
        multipliers *= (means / sums)[period]
        # A wage's density is narrower at its mode than its s.d. suggests.
        own = factor[np.arange(choices), np.arange(choices)]
        own /= pt.sqrt(1 + (2 * own * pays) ** 2)
        reach = np.where(np.arange(choices) < drawn, rounding(counts)[:, None], 1.0)
        shocks = multipliers * pays + shocks * ~pays
        return [pt.concatenate([shocks, weights[:, None]], axis=1), reach * own]

    def inputs(self, params: Tensors, tables: Tables) -> list[Any]:
        """The solver's, up to its index arrays."""
        tiles, (_, rates, mix) = self.width // self.pack, self.rates(params)
        by_tile = [
            table.reshape((self.table.size, tiles, self.pack)).transpose(1, 0, 2)
            for table in (tables.utility, pt.exp(tables.log_wage) + _LEAST_WAGE)
        ]
        group = np.arange(tiles)[:, None] * self.pack + np.arange(WIDTH) % self.pack
        by_lane = pt.stack([rate[group] for rate in rates], axis=1)
        constants = [pt.constant(mix), pt.constant(np.array([self._closed], dtype=np.int32))]
        return [*by_tile, by_lane, *self._shocks(tables.covariance), *constants]

    def values(self, params: Tensors, time: np.ndarray, code: np.ndarray) -> Any:
        """Emax as [states, groups]; a code of -1 is worth zero."""
        inputs = self.inputs(params, self.tables(params))
        found = INDUCTION.result(*inputs, *self.layout.arrays(time, code))
        return found.transpose(1, 0, 2).reshape((len(code), self.width))

    @cached_property
    def _evaluated(self) -> Callable[[Values], list[np.ndarray]]:
        def build(params: Tensors) -> list[Any]:
            tables = self.tables(params)
            return [*tables, self.covariance.error_sd(params), *self.inputs(params, tables)]

        return interpret_named(shapes_of(self.model.all_parameters), build)

    def checked(self, values: Values) -> tuple[Tables, np.ndarray, list[np.ndarray]]:
        """As numbers: the tables, the s.d. of measurement errors and the solver's inputs."""
        try:
            found = self._evaluated(values)
        except IndexError as error:
            raise dependence.failure(error) from error
        tables, (error_sd, *inputs) = Tables(*found[:4]), found[4:]
        self.covariance.check(tables.covariance, values)
        self.table.validate(tables.utility, tables.log_wage)
        return tables, error_sd, inputs
