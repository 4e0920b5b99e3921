"""One op class for every forward and adjoint pair of kernels.

A forward kernel takes its differentiable arrays first and returns its result followed by
whatever the adjoint needs. The adjoint takes all of those inputs and outputs and then the
result's cotangent, and returns a cotangent for each differentiable array. A model's arrays are
always inputs, never properties, so two models cannot share a cached compilation by mistake.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayes_dcdp.solvers.kernel import Kernel


class KernelOp(Op):
    __props__ = ("forward", "adjoint")
    adjoint_op: "type[KernelOp] | None" = None  # For an adjoint that has its own way to `run`.

    def __init__(self, forward: Kernel, adjoint: Kernel | None = None) -> None:
        self.forward = forward
        self.adjoint = adjoint

    def __str__(self) -> str:
        return self.forward.name

    def make_node(self, *arrays: Any) -> Apply:
        inputs = []
        for array, (dtype, ndim) in zip(arrays, self.forward.inputs, strict=True):
            tensor = pt.as_tensor_variable(array)
            if tensor.ndim != ndim:
                raise TypeError(f"{self} expected {ndim} dimensions and found {tensor.ndim}.")
            inputs.append(tensor.astype(dtype))
        outputs = [pt.tensor(dtype=dtype, shape=(None,) * n) for dtype, n in self.forward.outputs]
        return Apply(self, inputs, outputs)

    def result(self, *arrays: Any) -> pt.TensorVariable:
        """The one differentiable output."""
        return self.make_node(*arrays).outputs[0]

    def run(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        return self.forward(*arrays)

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        for cell, array in zip(storage, self.run(*inputs)):
            cell[0] = array

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False  # It would paste the whole solution into the compiled graph.

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        varying = len(self.adjoint.outputs) if self.adjoint else len(node.inputs)
        return [
            [i < varying and (o == 0 or not self.adjoint) for o in range(len(node.outputs))]
            for i in range(len(node.inputs))
        ]

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        if self.adjoint is None:
            raise NotImplementedError(
                "The solvers have exact first derivatives only. Take second derivatives by "
                "finite differences of the gradient, as dc.mle does."
            )
        backward = (self.adjoint_op or KernelOp)(self.adjoint)
        adjoints = backward.make_node(*inputs, *outputs, cotangents[0]).outputs
        shaped = [pt.specify_shape(bar, x.type.shape) for bar, x in zip(adjoints, inputs)]
        return [*shaped, *(DisconnectedType()() for _ in inputs[len(adjoints) :])]


@register_funcify_and_cache_key(KernelOp)
def _to_numba(op: KernelOp, node: Apply, **_: Any) -> tuple[Callable[..., Any], str]:
    names = [f"a{i}" for i in range(len(node.inputs))]
    call = f"kernel({', '.join(f'contiguous({name})' for name in names)})"
    unpack = "[0]" if len(node.outputs) == 1 else ""
    function = compile_numba_function_src(
        f"def {op}({', '.join(names)}): return {call}{unpack}",
        function_name=str(op),
        global_env={"kernel": op.forward.compiled, "contiguous": np.ascontiguousarray},
    )
    return numba_njit(function), f"bayes_dcdp_{op.forward.fingerprint}"
