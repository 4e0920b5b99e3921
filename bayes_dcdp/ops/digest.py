"""A name for a graph that changes with its operations and its numbers, and with nothing else."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.traversal import graph_inputs, toposort


def _leaf(variable: Any) -> str:
    if not hasattr(variable, "dtype"):
        return type(variable.type).__name__  # The state of a random generator is left out.
    value = variable.get_value() if hasattr(variable, "get_value") else getattr(variable, "data", 0)
    array = np.asarray(value)
    return f"{array.dtype}{array.shape}{array.tobytes().hex()}"


def digest(outputs: Sequence[Any]) -> str:
    names = {variable: _leaf(variable) for variable in graph_inputs(outputs)}
    for node in toposort(outputs):
        inner = digest(node.op.inner_outputs) if hasattr(node.op, "inner_outputs") else ""
        text = repr([type(node.op).__name__, str(node.op), inner, *map(names.get, node.inputs)])
        name = hashlib.sha256(text.encode()).hexdigest()
        names |= {output: f"{name}.{i}" for i, output in enumerate(node.outputs)}
    return hashlib.sha256(repr([names[output] for output in outputs]).encode()).hexdigest()
