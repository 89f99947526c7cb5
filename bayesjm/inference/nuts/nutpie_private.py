"""Every use of nutpie's private interface, which lets it call machine code with no Python in between."""

import ctypes
import sys
import threading
import traceback
from collections.abc import Callable
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from typing import Any, NamedTuple

import numpy as np
import pyarrow

from bayesjm.compiler.shares import Shares

# Another release could call the machine code with other arguments, which no error would reveal.
_KNOWN_RELEASE = "0.16."
_LIBRARY = "nutpie._lib"
_loading = threading.Lock()


def _library() -> Any:
    """Load nutpie's extension module without its package, which would import ArviZ and double the start."""
    with _loading:
        if _LIBRARY not in sys.modules:
            package = find_spec("nutpie")
            spec = PathFinder.find_spec(_LIBRARY, package.submodule_search_locations) if package else None
            if not spec or not spec.loader:
                raise ImportError(f"there is no {_LIBRARY}")
            module = module_from_spec(spec)
            spec.loader.exec_module(module)
            # The real module under its own name, so that a later `import nutpie` does not load it twice.
            sys.modules[_LIBRARY] = module
    library = sys.modules[_LIBRARY]
    if not library.__version__.startswith(_KNOWN_RELEASE):
        raise ImportError(f"bayesjm does not know nutpie {library.__version__}")
    return library


class ChainTask(NamedTuple):
    """Where a chain starts, how many leading coordinates it records, and nutpie's arguments.

    ``watch`` is shown the whole point after each transition, those of the warm-up included.
    """

    start: np.ndarray
    kept: int
    seed: int
    settings: dict[str, Any]
    report: Callable[[Any], None]
    watch: Callable[[np.ndarray], None] | None


def _recording(watch: Callable[[np.ndarray], None]) -> Any:
    """Give the C function by which nutpie records a point."""
    size, doubles = ctypes.c_size_t, ctypes.POINTER(ctypes.c_double)

    def record(length: int, kept: int, point: Any, target: Any, _: Any) -> int:
        try:
            ctypes.memmove(target, point, 8 * kept)
            watch(np.ctypeslib.as_array(point, (length,)))
        except Exception:  # it cannot pass through nutpie, which raises an error of its own on this status
            traceback.print_exc()
            return -1
        return 0

    return ctypes.CFUNCTYPE(ctypes.c_int64, size, size, doubles, doubles, ctypes.c_void_p)(record)


class DirectChain:
    """One running chain."""

    def __init__(self, call: Shares, task: ChainTask) -> None:
        start, kept, seed, settings, report, watch = task
        library, sizes = _library(), {"coordinate": kept}
        code, frame = call.compiled, call.frame.ctypes.data
        self._record = watch and _recording(watch)
        record = ctypes.cast(self._record, ctypes.c_void_p).value if self._record else code.address("record")
        model = library.PyMcModel(
            library.LogpFunc(code.address("density"), frame, call),
            library.ExpandFunc(len(start), kept, record, frame, (call, self._record)),
            library.PyVariable.new_variables(["x"], ["float64"], [(kept,)], sizes, {"x": ("coordinate",)}),
            len(start),
            sizes,
            {},
            lambda seed: start,
            None,
        )
        options = library.PyNutsSettings.Diag(seed)
        counts = {"tune": "num_tune", "draws": "num_draws", "chains": "num_chains"}
        options.update({counts.get(name, name): value for name, value in settings.items()})
        self._tune, self._kept = settings["tune"], kept
        self._sampler = library.PySampler.from_pymc(
            options, 1, model, library.ProgressType.none(), report, 100, library.PyStorage.arrow()
        )

    def wait(self, seconds: float, statistics: list[str]) -> dict[str, np.ndarray]:
        """Give the draws ``x`` and these statistics after warm-up, or raise `TimeoutError`."""
        self._sampler.wait(seconds)
        (values,), (recorded,) = self._sampler.take_results().get_arrow_trace()
        columns = {name: pyarrow.array(recorded.column(name)) for name in statistics}
        columns["x"] = pyarrow.array(values.column("x")).flatten()
        found = {name: column.to_numpy(zero_copy_only=False) for name, column in columns.items()}
        found["x"] = found["x"].reshape(-1, self._kept)
        return {name: each[self._tune :] for name, each in found.items()}

    def cancel(self) -> None:
        """Stop sampling."""
        self._sampler.abort()
