"""PyTensor operations for the Householder map and the whitening of the scores."""

import inspect
import zlib
from collections.abc import Callable
from typing import Any, ClassVar

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayesjm.graph import kernels


class KernelOp(Op):
    """An operation that runs one of the functions in `kernels`."""

    __props__ = ()
    kernel: ClassVar[Callable[..., Any]]
    output_ranks: ClassVar[tuple[int, ...]]

    def make_node(self, *inputs: Any) -> Apply:
        """Apply the operation to symbolic inputs."""
        outputs = [pt.tensor(dtype="float64", shape=(None,) * rank) for rank in self.output_ranks]
        return Apply(self, [pt.as_tensor(each) for each in inputs], outputs)

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        """Run the kernel without compiling it."""
        results = type(self).kernel(*inputs)
        for cell, result in zip(output_storage, results if len(output_storage) > 1 else [results], strict=True):
            cell[0] = result


class ReflectBack(KernelOp):
    """The gradient of `Reflect`."""

    kernel, output_ranks = kernels.reflect_back, (1,)

    def infer_shape(self, node: Apply, shapes: Any) -> Any:
        """Give the output's shape without computing it."""
        return shapes[:1]


class Reflect(KernelOp):
    """Θ from the free numbers, the frame and the number of components."""

    kernel, output_ranks = kernels.reflect, (2,)

    def infer_shape(self, node: Apply, shapes: Any) -> Any:
        """Give the output's shape without computing it."""
        return [(shapes[1][0], node.inputs[2])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that the number of components has no gradient."""
        return [[True], [True], [False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        """Differentiate with respect to the free numbers."""
        free, frame, _ = inputs
        gradient = ReflectBack()(free, frame, outputs[0], cotangents[0])
        return [gradient, grad_not_implemented(self, 1, frame), disconnected_type()]


class WhitenBack(KernelOp):
    """The gradient of `Whiten`."""

    kernel, output_ranks = kernels.whiten_back, (3, 2, 2)

    def infer_shape(self, node: Apply, shapes: Any) -> Any:
        """Give the outputs' shapes without computing them."""
        return [shapes[1], shapes[0], shapes[0]]


class Whiten(KernelOp):
    """The scores and Σ log |L|, then two working arrays that only the gradient may use."""

    kernel, output_ranks = kernels.whiten, (2, 0, 3, 2)

    def infer_shape(self, node: Apply, shapes: Any) -> Any:
        """Give the outputs' shapes without computing them."""
        p, n = shapes[2]
        return [(p, n), (), (p, p, n), (p, n)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        """Differentiate with respect to the precision, the linear term and the standard scores."""
        given = [
            pt.zeros_like(output) if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs[:2], cotangents[:2], strict=True)
        ]
        return WhitenBack()(outputs[0], outputs[2], outputs[3], *given)


@register_funcify_default_op_cache_key(KernelOp)
def _compile_kernel(op: KernelOp, **_: Any) -> tuple[Callable[..., Any], int]:
    kernel = type(op).kernel
    return numba_njit(kernel, error_model="numpy"), zlib.crc32(inspect.getsource(kernel).encode())
