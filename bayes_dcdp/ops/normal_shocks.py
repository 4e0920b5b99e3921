"""The ops of choices under normal shocks."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op

from bayes_dcdp.ops.kernel_op import KernelOp
from bayes_dcdp.solvers.normal_shocks import fixed_point
from bayes_dcdp.solvers.normal_shocks.cholesky import factorise, pull_back_factors
from bayes_dcdp.solvers.normal_shocks.fixed_point import Arguments
from bayes_dcdp.solvers.normal_shocks.ghk import log_probabilities, pull_back_probabilities
from bayes_dcdp.solvers.normal_shocks.induction import pull_back_normal, solve_normal

CHOLESKY = KernelOp(factorise, pull_back_factors)
INDUCTION = KernelOp(solve_normal, pull_back_normal)
LOG_PROBABILITIES = KernelOp(log_probabilities, pull_back_probabilities)
_VARYING = len(pull_back_normal.outputs)


class _FixedPointAdjoint(Op):
    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [array.type() for array in inputs[:_VARYING]])

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        for cell, bar in zip(storage, fixed_point.pull_back(Arguments(*inputs[:-3]), *inputs[-3:])):
            cell[0] = bar


class FixedPoint(Op):
    """`INDUCTION` with `feedback` as a last input. It calls SciPy, so it is not a kernel."""

    __props__ = ()

    def make_node(self, *arrays: Any) -> Apply:
        node = INDUCTION.make_node(*arrays[:-1])
        outputs = [output.type() for output in node.outputs]
        return Apply(self, [*node.inputs, pt.as_tensor_variable(arrays[-1])], outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        storage[0][0], storage[1][0] = fixed_point.solve(Arguments(*inputs[:-1]), inputs[-1])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i < _VARYING, False] for i in range(len(node.inputs))]

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        bars = _FixedPointAdjoint().make_node(*inputs, outputs[1], cotangents[0]).outputs
        return [*bars, *(DisconnectedType()() for _ in inputs[_VARYING:])]
