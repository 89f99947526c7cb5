"""Compile the graph's log density once for each kind of model, and keep it on disk.

nutpie's own bridge fixes the number of parameters and links its wrapper anew in every process. This one
reads all sizes at run time, so a cached function serves any data set without PyMC being imported.
"""

import hashlib
import os
import sys
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

import numba
import numpy as np
from filelock import FileLock
from numba import types
from numba.core.errors import NumbaError
from numba.extending import intrinsic
from platformdirs import user_cache_dir

from bayesjm.graph.chart import SCORES
from bayesjm.graph.problem import Problem

_DOUBLES = types.CPointer(types.double)
_DENSITY = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
_RECORD = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr)

# The sampler's first `head` coordinates are mapped through `centre + mixing @ x`: a dense mass matrix
# for the parameters, beside a diagonal one for the many scores. Codes 3 and 4 mean a divergence.
_TEMPLATE = """\
import numpy as np
from numba import carray

pointer = graph = compiled_call = None


def call(free, table):
    return graph({arguments})


def density(size, x_, gradient_, logp_, table_):
    table = carray(table_, {length}, np.int64)
    head = table[0]
    centre = carray(pointer(table[1]), head, np.float64)
    mixing = carray(pointer(table[2]), (head, head), np.float64)
    x, gradient = carray(x_, size), carray(gradient_, size)
    free = x.copy()
    for i in range(head):
        total = centre[i]
        for j in range(head):
            total += mixing[i, j] * x[j]
        free[i] = total
    try:
        results = compiled_call(free, table)
    except Exception:
        return 3
    logp_[0] = results[0].item()
    slope, at = np.empty(size), 0
    for part in {parts}:
        for value in part:
            slope[at] = value
            at += 1
    for i in range(size):
        gradient[i] = slope[i] if i >= head else 0.0
    for i in range(head):
        for j in range(head):
            gradient[j] += mixing[i, j] * slope[i]
    if not np.isfinite(gradient.sum()):
        return 3
    return 0 if np.isfinite(logp_[0]) else 4


def record(size, kept, x_, out_, table_):
    for i in range(kept):
        out_[i] = x_[i]
    return 0
"""

_loaded: dict[str, tuple[Any, Any]] = {}


@intrinsic
def _pointer(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), generate


def cache_folder() -> Path:
    """Give the folder of compiled code: ``BAYESJM_CACHE`` if set, else the user's cache."""
    return Path(os.environ.get("BAYESJM_CACHE") or user_cache_dir("bayesjm")) / "compiled"


@cache
def _code_version() -> str:
    package = Path(__file__).parents[1]
    sources = [path.read_text("utf-8") for path in [*sorted((package / "graph").glob("*.py")), Path(__file__)]]
    return repr((sources, sys.version, [version(name) for name in ("pymc", "pytensor", "numba", "numpy")]))


def _source(problem: Problem) -> str:
    arguments, parts, at = [], [], 3

    def shape(rank: int) -> str:
        return "(" + "".join(f"table[{at + 1 + axis}], " for axis in range(rank)) + ")"

    for number, start in enumerate(problem.chart.start.values(), 1):
        size = " * ".join(f"table[{at + 1 + axis}]" for axis in range(start.ndim))
        arguments.append(f"free[table[{at}] : table[{at}] + {size}].reshape({shape(start.ndim)})")
        parts.append(f"np.ascontiguousarray(results[{number}]).ravel(), ")
        at += 1 + start.ndim
    for array in problem.arrays().values():
        arguments.append(f"carray(pointer(table[{at}]), {shape(array.ndim)}, np.{array.dtype.name})")
        at += 1 + array.ndim
    return _TEMPLATE.format(length=at, arguments=", ".join(arguments), parts=f"({''.join(parts)})")


def compile_graph(problem: Problem, *, profile: bool = False) -> Any:
    """Compile the PyMC model's log density and gradient, with coordinates and data as arguments."""
    import pytensor
    from pymc.pytensorf import rewrite_pregrad
    from pytensor.graph import clone_replace

    from bayesjm.graph.build import build_model

    model = build_model(problem)
    free = [model.rvs_to_values[model[name]] for name in problem.chart.start]
    data = {model[name]: model[name].type(name) for name in problem.arrays()}
    logp = rewrite_pregrad(clone_replace(model.logp(), data))
    outputs = [logp, *pytensor.grad(logp, free)]
    mode = pytensor.compile.get_mode("NUMBA")
    return pytensor.function([*free, *data.values()], outputs, mode=mode, on_unused_input="ignore")


def _functions(problem: Problem, announce: Callable[[str], None]) -> tuple[Any, Any]:
    key = hashlib.sha256((_code_version() + problem.kind()).encode()).hexdigest()[:24]
    if key in _loaded:
        return _loaded[key]
    path = cache_folder() / key / f"bayesjm_{key}.py"
    path.parent.mkdir(parents=True, exist_ok=True)
    # Of several processes that need the same function, one compiles it while the others wait.
    with FileLock(path.with_suffix(".lock")):
        source = _source(problem)
        if not path.exists() or path.read_text("utf-8") != source:
            path.write_text(source, "utf-8")
        spec = spec_from_file_location(path.stem, path)
        assert spec is not None and spec.loader is not None
        module: Any = module_from_spec(spec)
        sys.modules[path.stem] = module
        spec.loader.exec_module(module)
        wrap = numba.cfunc(_DENSITY, cache=True, error_model="numpy", fastmath={"reassoc", "contract"})
        try:
            density = wrap(module.density)
        except NumbaError:
            # Nothing was cached, and without its graph the wrapper cannot be compiled.
            announce("Compiling this kind of model. It takes about a minute, once.")
            module.pointer, module.graph = _pointer, compile_graph(problem).vm.jit_fn
            module.compiled_call = numba.njit(module.call, no_cpython_wrapper=True, no_cfunc_wrapper=True)
            density = wrap(module.density)
        _loaded[key] = density, numba.cfunc(_RECORD, cache=True)(module.record)
    return _loaded[key]


class Density:
    """A problem's compiled log density, as a function of one vector of coordinates.

    Attributes
    ----------
    start : ndarray
        The pilot's coordinates.
    head : int
        How many of them come before the scores.
    """

    def __init__(self, problem: Problem, announce: Callable[[str], None] = lambda message: None) -> None:
        self.function, self.record = _functions(problem, announce)
        self._shapes = {name: start.shape for name, start in problem.chart.start.items()}
        self.start = np.concatenate([start.ravel() for start in problem.chart.start.values()])
        self.head = len(self.start) - int(np.prod(self._shapes.get(SCORES, 0)))
        self._data = [np.array(array, order="C", copy=None) for array in problem.arrays().values()]
        entries, at = [self.head, 0, 0], 0
        for shape in self._shapes.values():
            entries += [at, *shape]
            at += int(np.prod(shape))
        for array in self._data:
            entries += [array.ctypes.data, *array.shape]
        self.table = np.array(entries, np.int64)
        self.precondition(np.zeros(self.head), np.eye(self.head))

    def precondition(self, centre: np.ndarray, mixing: np.ndarray) -> None:
        """From now on, read the first ``head`` coordinates x as ``centre + mixing @ x``."""
        self.centre, self.mixing = np.array(centre), np.array(mixing, order="C")
        self.table[1:3] = self.centre.ctypes.data, self.mixing.ctypes.data

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the log density and its gradient; the former is −inf where either is not finite."""
        x, gradient, logp = np.ascontiguousarray(x, float), np.zeros(len(x)), np.zeros(1)
        kind = self.function.ctypes.argtypes[1]
        pointers = (array.ctypes.data_as(kind) for array in (x, gradient, logp))
        failed = self.function.ctypes(len(x), *pointers, self.table.ctypes.data)
        return -np.inf if failed else float(logp[0]), gradient

    def name(self, free: np.ndarray) -> dict[str, np.ndarray]:
        """Split vectors of the chart's coordinates (the last axis) by name; the scores may be absent."""
        named, at = {}, 0
        for name, shape in self._shapes.items():
            size = int(np.prod(shape))
            if at + size <= free.shape[-1]:
                named[name] = free[..., at : at + size].reshape(*free.shape[:-1], *shape)
            at += size
        return named
