"""Running graphs without compiling them, to the results that PyTensor would give.

The kernels do the heavy work and are cached on disk. Compiling the few hundred small nodes around
them takes over a minute for each new model, and most of that again for each new data set, to save
a fraction of a millisecond a gradient. So graphs are stabilised (`rewrites`) and then traced
(`tracing`), and their steps on small arrays are run together (`fusion`). The few graphs that cannot
be traced are run by PyTensor's own Python linker.
"""

import threading
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import graph_inputs
from pytensor.link.vm import VMLinker

from bayes_dcdp.ops.fusion import fused
from bayes_dcdp.ops.rewrites import guarded, split_long_sums, stabilised
from bayes_dcdp.ops.tracing import Tracer, as_function, can_trace
from bayes_dcdp.runtime.settings import entry_point

Function = Callable[..., list[np.ndarray]]

# These rewrites pay only in machine code.
_FOR_COMPILERS = ("fusion", "inplace", "BlasOpt", "cxx_only")
_HABITUAL = 20  # Gradients in a row that needed guards, after which the plain one is not tried.


@entry_point
def _linked(inputs: Sequence[Any], outputs: Sequence[Any], rewrites: str) -> Function:
    query = RewriteDatabaseQuery(include=[rewrites], exclude=_FOR_COMPILERS)
    mode = Mode(VMLinker(use_cloop=False, c_thunks=False, lazy=True), query)
    mode = mode.register((split_long_sums, 49))  # Where fusion would be, before inner graphs.
    function = pytensor.function(inputs, outputs, mode, on_unused_input="ignore", profile=False)
    running = threading.Lock()  # It keeps its values in one place.

    def call(*arrays: np.ndarray) -> list[np.ndarray]:
        with running:
            return function(*arrays)

    return call


def _traced(inputs: Sequence[Any], outputs: Sequence[Any]) -> Function:
    """Traced once for each set of input shapes. Shared variables are read at every call."""
    shared = [
        root
        for root in graph_inputs(outputs)
        if isinstance(root, SharedVariable) and isinstance(root.type, pt.TensorType)
    ]
    programs: dict[Any, Function] = {}
    tracing = threading.Lock()

    def call(*arrays: np.ndarray) -> list[np.ndarray]:
        if shared:
            arrays += tuple(variable.get_value(borrow=True) for variable in shared)
        shapes = tuple([array.shape for array in arrays])
        if shapes not in programs:
            with tracing:
                if shapes not in programs:
                    tracer = Tracer([*inputs, *shared], arrays)
                    programs[shapes] = as_function(tracer.arguments, fused(tracer.run(outputs)))
        return programs[shapes](*arrays)

    return call


def _function(inputs: Sequence[Any], outputs: Sequence[Any]) -> Function:
    if any(variable.owner for variable in inputs):
        raise TypeError("An input must be a placeholder, not the result of an op.")
    run = _traced(inputs, outputs) if can_trace(outputs) else _linked(inputs, outputs, "fast_run")
    dtypes = [np.dtype(variable.dtype) for variable in inputs]

    @np.errstate(all="ignore")
    def call(*given: Any) -> list[np.ndarray]:
        arrays = [np.asarray(array, dtype) for array, dtype in zip(given, dtypes, strict=True)]
        return [np.array(result) for result in run(*arrays)]

    return call


def interpret(inputs: Sequence[Any], outputs: Sequence[Any]) -> Function:
    """A thread-safe function of arrays. Overflow gives NaN quietly; callers check for it."""
    return _function(inputs, stabilised(outputs))


def interpret_gradient(inputs: Sequence[Any], *costs: Any, also: Sequence[Any] = ()) -> Function:
    """`interpret` for scalar costs, then their gradients in the first input, then `also`.

    Use this and not `pt.grad`, which would differentiate the costs before they are stabilised.
    A gradient that is NaN where its cost is finite gets a second, slower try with guards.
    """
    count, stable = len(costs), stabilised([*costs, *also])

    @entry_point
    def differentiated(outputs: list[Any]) -> Function:
        slopes = [pt.grad(c, inputs[0], disconnected_inputs="ignore") for c in outputs[:count]]
        return _function(inputs, [*outputs[:count], *slopes, *outputs[count:]])

    plain = differentiated(stable)
    with_guards = cache(lambda: differentiated(guarded(stable)))
    in_a_row = 0

    def call(*given: Any) -> list[np.ndarray]:
        nonlocal in_a_row
        if in_a_row < _HABITUAL:
            found = plain(*given)
            pairs = zip(found[:count], found[count:])
            if not any(np.isnan(slope).any() and np.isfinite(cost) for cost, slope in pairs):
                in_a_row = 0
                return found
            in_a_row += 1
        return with_guards()(*given)

    return call


def is_constant(variable: Any) -> bool:
    return all(isinstance(root, Constant) for root in graph_inputs([variable]))


def evaluate(*outputs: Any) -> list[np.ndarray]:
    """The values of graphs that have no inputs."""
    stable = stabilised(outputs)
    with np.errstate(all="ignore"):
        if not can_trace(stable):
            return [np.array(result) for result in _linked([], stable, "minimum_compile")()]
        return [np.array(result.value) for result in Tracer([], []).run(stable)]


def interpret_named(
    shapes: Mapping[str, tuple[int, ...]], build: Callable[[dict[str, Any]], Sequence[Any]]
) -> Callable[[Mapping[str, Any]], list[np.ndarray]]:
    """`interpret` for a graph that `build` makes from named inputs."""
    inputs = {name: pt.TensorType("float64", shape)(name) for name, shape in shapes.items()}
    function = interpret(list(inputs.values()), build(inputs))
    return lambda values: function(*(values[name] for name in inputs))
