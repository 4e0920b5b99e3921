"""Turning a graph into a straight run of NumPy calls, which threads can share.

The graph is run once. Whatever does not depend on the inputs' values is done then and for all,
which includes every shape that cannot change.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.op import Op, _NoPythonOp
from pytensor.graph.traversal import toposort
from pytensor.link.c.op import COp

from bayes_dcdp.ops.steps import apply
from bayes_dcdp.ops.traced import Traced, steps_behind

_ORDINARY_THUNKS = (Op.make_thunk, COp.make_thunk)


def can_trace(outputs: Sequence[Any]) -> bool:
    """Not if an op decides what to compute, as `ifelse` and `scan` do, or has no Python code."""
    for node in toposort(outputs):
        op = getattr(node.op, "core_op", node.op)
        if isinstance(node.op, OpFromGraph):
            if not can_trace(op.fgraph.outputs):
                return False
        elif isinstance(op, _NoPythonOp) or type(op).make_thunk not in _ORDINARY_THUNKS:
            return False
    return True


class Tracer:
    def __init__(self, inputs: Sequence[Any], arrays: Sequence[np.ndarray]) -> None:
        self.arguments = [Traced(array, known=False) for array in arrays]
        self.traced = dict(zip(inputs, self.arguments))
        self._seen: dict[Any, Any] = {}

    def run(self, outputs: Sequence[Any]) -> list[Traced]:
        for node in list(toposort(outputs, blockers=self.traced)):
            given = [self._of(variable) for variable in node.inputs]
            key = (node.op, *given)
            if key not in self._seen:
                if isinstance(node.op, OpFromGraph):
                    self._seen[key] = self.run(node.op.fgraph.bind(node.inputs))
                else:
                    self._seen[key] = [self._merged(result) for result in apply(node, given)]
            self.traced.update(zip(node.outputs, self._seen[key]))
        return [self._of(output) for output in outputs]

    def _of(self, variable: Any) -> Traced:
        if variable not in self.traced:
            data = variable.data if isinstance(variable, Constant) else variable.get_value()
            self.traced[variable] = self._merged(Traced(data, known=True))
        return self.traced[variable]

    def _merged(self, traced: Traced) -> Traced:
        """Equal constants are one object, so that what is computed from them is computed once."""
        data = traced.value
        if not (self.arguments and traced.known and isinstance(data, np.ndarray | np.generic)):
            return traced
        return self._seen.setdefault((data.dtype, data.shape, data.tobytes()), traced)


def as_function(arguments: list[Traced], results: list[Traced]) -> Callable[..., list[Any]]:
    """Python source with a line for each step that the results need."""
    scope: dict[str, Any] = {}

    def names(*items: Traced) -> str:
        scope.update({f"v{item.serial}": item.value for item in items if item.known})
        return ", ".join(f"v{item.serial}" for item in items)

    # Written backwards, to free each array after its last use.
    alive, lines = set(results), [f"return [{names(*results)}]"]
    for step in reversed(steps_behind(results)):
        scope[f"f{step.serial}"] = step.function
        lines += [
            f"del {names(source)}" for source in set(step.sources) - alive if not source.known
        ]
        lines.append(f"{names(step)} = f{step.serial}({names(*step.sources)})")
        alive.update(step.sources)
    header = f"def program({names(*arguments)}):"
    exec("\n ".join([header, *reversed(lines)]), scope)  # Only names that we made up.
    return scope["program"]
