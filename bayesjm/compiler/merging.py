"""Recognise equal graphs, and compute each repeated subexpression once."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import toposort

from bayesjm.compiler.runtime import double_precision


def merged(outputs: Sequence[Variable]) -> list[Variable]:
    """Give an equal graph in which no operation is applied twice to the same inputs.

    Merge before differentiating too, or each copy of a subexpression gets a backward pass of its own.
    """
    known: dict[Any, Any] = {}
    twin: dict[Variable, Variable] = {}

    def canonical(variable: Variable) -> Variable:
        if not isinstance(variable, Constant):
            return twin.get(variable, variable)
        data = np.asarray(variable.data)
        return known.setdefault((variable.type, data.shape, data.tobytes()), variable)

    for node in toposort(outputs):
        inputs = [canonical(each) for each in node.inputs]
        key = (node.op, *map(id, inputs))
        if key not in known:
            known[key] = node.clone_with_new_inputs(inputs).outputs
        twin.update(zip(node.outputs, known[key], strict=True))
    return [canonical(each) for each in outputs]


def graph_digest(build: Callable[[], Variable]) -> str:
    """Digest a graph's operations, their order and its constants."""
    with double_precision():
        output = build()
    position: dict[Variable, int] = {}

    def told(variable: Variable) -> Any:
        if isinstance(variable, Constant):
            return np.asarray(variable.data).tolist()
        return position.get(variable, variable.name), str(variable.type)

    described = []
    for node in toposort([output]):
        described.append((str(node.op), [told(each) for each in node.inputs]))
        position.update((each, len(position)) for each in node.outputs)
    return hashlib.sha256(repr((described, told(output))).encode()).hexdigest()[:16]
