"""Running graphs without compiling them.

The kernels do the heavy work and are cached on disk. Compiling the few hundred small nodes around
them takes over a minute for each new model, and most of that again for each new data set, to save
a fraction of a millisecond a gradient. So the first call traces the graph, does all that does not
depend on the inputs' values, and leaves a straight run of NumPy calls, which threads can share.
"""

import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs, toposort

from bayes_dcdp.ops.steps import Traced, plan, shapes_follow_values


class _Tracer:
    def __init__(self, inputs: Sequence[Any], arrays: Sequence[np.ndarray]) -> None:
        self.arguments = [Traced(array, known=False) for array in arrays]
        self.traced = dict(zip(inputs, self.arguments))
        self.steps: list[tuple[Callable[..., Any], list[Traced], list[Traced]]] = []
        self._seen: dict[Any, Any] = {}

    def of(self, variable: Any) -> Traced:
        if variable not in self.traced:
            data = variable.data if isinstance(variable, Constant) else variable.get_value()
            self.traced[variable] = self._known(data)
        return self.traced[variable]

    def _known(self, data: Any) -> Traced:
        """Equal constants are one object, so that repeated subgraphs merge."""
        if not isinstance(data, np.ndarray):
            return Traced(data, known=True)
        return self._seen.setdefault(
            (data.dtype, data.shape, data.tobytes()), Traced(data, known=True)
        )

    def run(self, outputs: Sequence[Any]) -> list[Traced]:
        nodes = list(toposort(outputs, blockers=list(self.traced)))
        static = not any(map(shapes_follow_values, nodes))
        for node in nodes:
            given = [self.of(variable) for variable in node.inputs]
            key = (node.op, *given)
            if key not in self._seen:
                self._seen[key] = self._apply(node, given, static)
            self.traced.update(zip(node.outputs, self._seen[key]))
        return [self.of(output) for output in outputs]

    def _apply(self, node: Any, given: list[Traced], static: bool) -> list[Traced]:
        function, sources = plan(node, given, static)
        if function is None:
            return sources
        found = function(*(source.value for source in sources))
        values = found if len(node.outputs) > 1 else [found]
        if all(source.known for source in sources):
            return [self._known(value) for value in values]
        results = [Traced(value, known=False) for value in values]
        self.steps.append((function, sources, results))
        return results

    def as_function(self, results: list[Traced]) -> Callable[..., list[Any]]:
        scope: dict[str, Any] = {}

        def name(traced: Traced) -> str:
            if traced.known:
                scope[f"v{id(traced)}"] = traced.value
            return f"v{id(traced)}"

        # Built backwards, to drop unused steps and free each array after its last use.
        needed, lines = set(results), [f"return [{', '.join(map(name, results))}]"]
        for i, (function, sources, targets) in reversed(list(enumerate(self.steps))):
            if needed.intersection(targets):
                scope[f"f{i}"] = function
                lines += [f"del {name(s)}" for s in set(sources) - needed if not s.known]
                lines.append(
                    f"{', '.join(map(name, targets))} = f{i}({', '.join(map(name, sources))})"
                )
                needed.update(sources)
        header = f"def program({', '.join(map(name, self.arguments))}):"
        exec("\n ".join([header, *reversed(lines)]), scope)  # Only names that we made up.
        return scope["program"]


def interpret(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., list[np.ndarray]]:
    """A thread-safe function of arrays. Overflow gives NaN quietly; callers check for it."""
    outputs = [pt.as_tensor_variable(output) for output in outputs]
    programs: dict[Any, Callable[..., list[Any]]] = {}
    tracing = threading.Lock()

    def call(*given: Any) -> list[np.ndarray]:
        arrays = [np.asarray(array, dtype=x.dtype) for array, x in zip(given, inputs, strict=True)]
        shapes = tuple(array.shape for array in arrays)
        with np.errstate(all="ignore"):
            if shapes not in programs:
                with tracing:
                    if shapes not in programs:
                        tracer = _Tracer(inputs, arrays)
                        programs[shapes] = tracer.as_function(tracer.run(outputs))
            return [np.array(result) for result in programs[shapes](*arrays)]

    return call


def is_constant(variable: Any) -> bool:
    return all(isinstance(root, Constant) for root in graph_inputs([variable]))


def evaluate(*outputs: Any) -> list[np.ndarray]:
    """The values of graphs that have no inputs."""
    with np.errstate(all="ignore"):
        results = _Tracer([], []).run([pt.as_tensor_variable(output) for output in outputs])
    return [np.array(result.value) for result in results]


def interpret_named(
    shapes: Mapping[str, tuple[int, ...]], build: Callable[[dict[str, Any]], Sequence[Any]]
) -> Callable[[Mapping[str, Any]], list[np.ndarray]]:
    """`interpret` for a graph that `build` makes from named inputs."""
    inputs = {name: pt.tensor(name, dtype="float64", shape=shape) for name, shape in shapes.items()}
    function = interpret(list(inputs.values()), build(inputs))
    return lambda values: function(*(values[name] for name in inputs))
