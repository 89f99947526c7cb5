"""Run NumPy code inside a PyTensor graph, where compiling it would take far longer than running it."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import grad
from pytensor.graph import Apply, Op, node_rewriter
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out

from bayesjm.model.arrays import Array, map_arrays, named_arrays

#: The graph's variables, or their values, by name.
type Known = dict[str, Array]


def expect_python(name: str) -> None:
    """Stop Numba remarking that it calls Python for this operation, which is how it is meant to run."""
    warnings.filterwarnings("ignore", re.escape(f"Numba will use object mode to run {name}"), UserWarning)


class NumpyOp(Op):
    """Call ``function``, again only when its inputs have changed.

    If it is ``symbolic`` it takes PyTensor variables too, which gives it a gradient and a form for JAX.
    """

    def __init__(self, function: Callable[[Known], Any], example: Known, *, symbolic: bool) -> None:
        self._function, self._names, self.symbolic = function, list(example), symbolic
        self.example = function(example)
        self._last: tuple[list[bytes], list[np.ndarray]] = [], []

    def apply_to(self, inputs: Any) -> list[Any]:
        """Call the function on values or on variables."""
        return list(named_arrays(self._function(dict(zip(self._names, inputs, strict=True)))).values())

    def make_node(self, *inputs: Any) -> Apply:
        """Give outputs of the example's types."""
        outputs = [
            pt.tensor(dtype=a.dtype, shape=(None,) * a.ndim) for a in named_arrays(self.example).values()
        ]
        return Apply(self, [pt.as_tensor(each) for each in inputs], outputs)

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        """Evaluate it; like compiled code, it gives inf or NaN for what is out of range."""
        key = [np.asarray(each).tobytes() for each in inputs]
        if key != (last := self._last)[0]:
            with np.errstate(all="ignore"):
                last = self._last = key, self.apply_to(inputs)
        for cell, result in zip(output_storage, last[1], strict=True):
            cell[0] = np.array(result, order="C")

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say which outputs have a slope in which inputs."""
        return [[self.symbolic] * len(node.outputs)] * len(node.inputs)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Differentiate the symbolic form."""
        own = [each.type() for each in inputs]
        known = {
            y: slope
            for y, slope in zip(self.apply_to(own), cotangents, strict=True)
            if hasattr(slope, "ndim")
        }
        slopes = grad(None, own, known_grads=known, disconnected_inputs="ignore")
        return clone_replace(slopes, dict(zip(own, inputs, strict=True)))


@node_rewriter([NumpyOp])
def _written_out(fgraph: Any, node: Apply) -> list[Any] | None:
    if not node.op.symbolic:
        return None
    return [
        old.type.filter_variable(new)
        for old, new in zip(node.outputs, node.op.apply_to(node.inputs), strict=True)
    ]


if "bayesjm_written_out" not in optdb:
    optdb.register("bayesjm_written_out", in2out(_written_out), "jax", position=-1)


def computed(
    function: Callable[[Known], Any], known: Known, example: Known, *, symbolic: bool = False
) -> Any:
    """Give ``function(known)`` for variables; its arrays must be of the kinds that ``example`` gives."""
    expect_python(NumpyOp.__name__)
    op = NumpyOp(function, {name: example[name] for name in known}, symbolic=symbolic)
    outputs = dict(zip(named_arrays(op.example), op.make_node(*known.values()).outputs, strict=True))
    return map_arrays(lambda name, _: outputs[name], op.example)
