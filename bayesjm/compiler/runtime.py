"""Load compiled graphs and call them. PyTensor is needed only to compile.

LLVM is imported on first use, so that a platform without it can fall back.
"""

import ctypes
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from bayesjm.compiler.store import Entry, kept

#: The frame's first slots: the workspace's address, the bytes it needs, and whether shapes clash.
#: Each input's address and lengths follow.
WORKSPACE, WORKSPACE_BYTES, MISMATCH, FIRST_INPUT = range(4)

#: Gives a graph's inputs and outputs, and the inputs whose last axis is long.
type GraphMaker = Callable[[], tuple[Sequence[Any], Sequence[Any], Collection[Any]]]

_loaded: dict[str, "Compiled"] = {}
_waits: list[float] = []


@cache
def _processor() -> tuple[str, str]:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()


def target_machine() -> Any:
    """Describe this processor to LLVM."""
    from llvmlite import binding

    name, features = _processor()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=2, jit=True)


class Compiled:
    """Machine code for one graph."""

    def __init__(self, code: bytes, layout: dict[str, Any]) -> None:
        from llvmlite import binding

        self.layout = layout
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), target_machine())
        self._engine.add_object_file(binding.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.plan, self.run = (
            ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self.address(name)) for name in ("plan", "run")
        )

    def address(self, name: str) -> int:
        """Give the address of one of its C functions."""
        return int(self._engine.get_function_address(name))


class Call:
    """A compiled graph with a frame and workspace of its own; one thread may use it at a time."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled = compiled
        self.frame = np.zeros(compiled.layout["n_slots"], np.int64)
        self._workspace = np.zeros(0)
        self._types = [(np.dtype(name), rank) for name, rank in compiled.layout["inputs"]]
        self._slots = (FIRST_INPUT + np.cumsum([0] + [rank + 1 for _, rank in self._types])).tolist()
        self._inputs: list[np.ndarray | None] = [None] * len(self._types)
        self._outputs: list[np.ndarray] = []

    def point_at(self, arrays: Sequence[np.ndarray]) -> None:
        """Point the frame at these inputs, whose types must be those that were compiled for."""
        for k, (given, held) in enumerate(zip(arrays, self._inputs, strict=True)):
            # Most inputs are data, which stay bound from one call to the next.
            if given is not held:
                array = np.asarray(given, order="C")
                if (array.dtype, array.ndim) != self._types[k]:
                    raise TypeError("These arrays are not of the types that the graph was compiled for.")
                self._inputs[k] = array
                self.frame[self._slots[k] : self._slots[k + 1]] = (array.ctypes.data, *array.shape)
        self.compiled.plan(self.frame.ctypes.data)
        if self.frame[MISMATCH]:
            raise ValueError("The shapes of these arrays do not fit together.")

    def bind(self, arrays: Sequence[np.ndarray]) -> None:
        """Choose the inputs, and find room to work on them."""
        self.point_at(arrays)
        if self._workspace.nbytes < self.frame[WORKSPACE_BYTES] + 64:
            self._workspace = np.empty(self.frame[WORKSPACE_BYTES] // 8 + 8)
            self.frame[WORKSPACE] = -(-self._workspace.ctypes.data // 64) * 64
            self.compiled.plan(self.frame.ctypes.data)
        self._outputs, base = [], self._workspace.ctypes.data
        for address, *lengths in self.compiled.layout["outputs"]:
            begin, shape = (self.frame[address] - base) // 8, self.frame[lengths]
            self._outputs.append(self._workspace[begin : begin + shape.prod()].reshape(shape))

    def __call__(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Evaluate the graph."""
        self.bind(arrays)
        return self.again()

    def again(self) -> list[np.ndarray]:
        """Evaluate the graph on the present contents of the arrays that were last bound."""
        self.compiled.run(self.frame.ctypes.data)
        return [output.copy() for output in self._outputs]


def double_precision() -> Any:
    """Give a context in which graphs are built in float64, whatever the user's PyTensor settings."""
    from pytensor import config

    return config.change_flags(floatX="float64", warn_float64="ignore")


def compiled(kind: str, make_graph: GraphMaker, announce: Callable[[], Any] = lambda: None) -> Compiled:
    """Give the code for the graph that ``kind`` describes, compiling it unless it is cached."""

    def build() -> tuple[bytes, dict[str, Any]]:
        announce()
        from bayesjm.compiler.object_code import compile_graph

        with double_precision():
            return compile_graph(*make_graph())

    return loaded(kind, build)


def loaded(kind: str, build: Callable[[], Entry], suffix: str = ".code") -> Compiled:
    """Give the code that ``kind`` describes, building it unless it is cached."""
    if kind not in _loaded:
        with not_running():
            _loaded[kind] = Compiled(*kept(f"{_processor()}{kind}", suffix, build))
    return _loaded[kind]


@contextmanager
def not_running() -> Iterator[None]:
    """Stop the clock of `running_time` for this block."""
    began = time.perf_counter()
    try:
        yield
    finally:
        _waits.append(time.perf_counter() - began)


def running_time() -> float:
    """Read a clock, in seconds, that stands still while code is compiled or loaded."""
    return time.perf_counter() - sum(_waits)
