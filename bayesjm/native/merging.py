"""Compute each repeated subexpression once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import toposort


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
