"""The nodes at which each period's Emax is worked out."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.declare.normal import NODE_COUNTS
from bayes_dcdp.engine.normal.space import NormalSpace
from bayes_dcdp.ops.normal_shocks import CHOLESKY
from bayes_dcdp.solvers.normal_shocks.rules import emax_rule, rounding

_FEW_VALUES = np.array([250, 500, 1_500])  # A period has twice the nodes for each it is under.
# This many periods after the last one of interest, the nodes are divided by this much.
_DISTANT, _FEWER = [4, 16, 26], np.array([1, 2, 8, 16])


class Quadrature:
    """The rule of each period, as the solver takes it.

    Attributes:
        order: The order in which the choices join the maximum.
        closed: Whether the last of them has an additive shock, which is integrated exactly.
        counts: [periods] the number of nodes.
    """

    def __init__(self, space: NormalSpace, pays: np.ndarray, nodes: int, last_time: int) -> None:
        """Periods long after `last_time` matter little, and get fewer than `nodes`."""
        additive = np.flatnonzero(~pays)[-1:]
        self.order = np.r_[np.delete(np.arange(len(pays)), additive), additive]
        self.closed, self._pays = len(additive), pays[self.order]
        self._dimensions = len(pays) - self.closed
        times = space.times[: space.living]
        self._variants = times - space.model.first_time

        shape = space.regimes, len(space.times)
        states = np.diff(space.start).reshape(shape).max(axis=0)[: space.living]
        lattices = np.reshape([lattice is not None for lattice in space.lattices], shape)
        counts = nodes // _FEWER[np.searchsorted(_DISTANT, times - last_time, "right")]
        doublings = (states[:, None] * space.model.type_count <= _FEW_VALUES).sum(axis=1)
        counts <<= doublings * ((counts == nodes) & ~lattices.any(axis=0)[: space.living])
        # Mirrored nodes can match a covariance only if there are two for each dimension.
        fewest = max(8, 2 ** (2 * self._dimensions - 1).bit_length())
        self.counts = np.clip(counts, fewest, NODE_COUNTS[-1])

    def build(self, covariance: TensorVariable, curved: bool) -> list[TensorVariable]:
        """The solver's `shocks` and `widths`. Curves take shocks in units of their s.d."""
        order, counts, pays, choices = self.order, self.counts, self._pays, len(self.order)
        factor = CHOLESKY.result(covariance[order][:, order][None])[0]
        factor = pt.specify_shape(factor, (choices, choices))
        rules = [emax_rule(int(n), self._dimensions, t) for n, t in zip(counts, self._variants)]
        nodes, weights = map(np.concatenate, zip(*rules))
        shocks, variance = nodes @ factor[:, : self._dimensions].T, covariance[order, order]
        # A wage's density is narrower at its mode than its s.d. suggests.
        own_sd = factor[np.arange(choices), np.arange(choices)]
        own_sd /= pt.sqrt(1 + (2 * own_sd * pays) ** 2)
        is_drawn = np.arange(choices) < self._dimensions
        widths = np.where(is_drawn, rounding(counts)[:, None], 1.0) * own_sd
        if curved:
            shocks, widths = shocks / pt.sqrt(variance), widths / pt.sqrt(variance)
        else:  # Wages' multipliers, rescaled to their known means period by period.
            period, multipliers = np.repeat(np.arange(len(counts)), counts), pt.exp(shocks * pays)
            sums = pt.zeros((len(counts), choices))[period].inc(multipliers * weights[:, None])
            multipliers *= (pt.exp(0.5 * variance * pays) / sums)[period]
            shocks = multipliers * pays + shocks * ~pays
        return [pt.concatenate([shocks, weights[:, None]], axis=1), widths]
