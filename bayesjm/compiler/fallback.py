"""Evaluate a graph by bayesjm's compiler where that works, and by PyTensor's own back end otherwise."""

import os
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayesjm.compiler.runtime import Call, GraphMaker, compiled, double_precision, not_running
from bayesjm.errors import BayesjmWarning, unknown_name

_COMPILERS = ("auto", "pytensor")
_functions: dict[str, "PyTensorFunction"] = {}
_refused: set[str] = set()
_said: set[str] = set()


def _forced() -> bool:
    name = os.environ.get("BAYESJM_COMPILER") or "auto"
    if name not in _COMPILERS:
        raise unknown_name("BAYESJM_COMPILER", name, _COMPILERS)
    return name == "pytensor"


def say_once(shortcut: str, instead: str, error: Exception) -> None:
    """Warn, the first time in this process, that a faster route failed."""
    if shortcut not in _said:
        _said.add(shortcut)
        message = (
            f"{shortcut} cannot be used here ({type(error).__name__}: {error}), so {instead} is. "
            "The model is the same, but fitting is slower."
        )
        warnings.warn(message, BayesjmWarning, stacklevel=2)


class PyTensorFunction:
    """A graph compiled by PyTensor. Its storage is shared, so threads take turns."""

    def __init__(self, make_graph: GraphMaker) -> None:
        import pytensor

        with not_running(), double_precision():
            inputs, outputs, _ = make_graph()
            self._function = pytensor.function(inputs, outputs, mode="FAST_RUN", on_unused_input="ignore")
        self._lock, self._called = threading.Lock(), False

    def __call__(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Evaluate the graph."""
        with self._lock, np.errstate(all="ignore"):
            if not self._called:
                # Numba compiles at the first call.
                with not_running(), double_precision():
                    self._function(*arrays)
                self._called = True
            return [np.array(each, float) for each in self._function(*arrays)]


class PyTensorCall:
    """What `Call` offers, through PyTensor's back end."""

    def __init__(self, function: PyTensorFunction) -> None:
        self._function = function

    def bind(self, arrays: Sequence[np.ndarray]) -> None:
        """Choose the inputs."""
        self._arrays = list(arrays)
        self.again()  # so that Numba compiles now, and not while sampling is timed

    def __call__(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Evaluate the graph."""
        return self._function(arrays)

    def again(self) -> list[np.ndarray]:
        """Evaluate the graph on the present contents of the arrays that were last bound."""
        return self._function(self._arrays)


type Evaluator = Call | PyTensorCall


def evaluator(kind: str, make_graph: GraphMaker, announce: Callable[[], Any] = lambda: None) -> Evaluator:
    """Give a function for the graph that ``kind`` describes, for one thread's use."""
    failure = None
    if not _forced() and kind not in _refused:
        try:
            return Call(compiled(kind, make_graph, announce))
        except Warning:  # one that the user has made an error
            raise
        except Exception as error:
            # A fault in the graph itself, and not in the compiler, is raised again below.
            failure = error
    if kind not in _functions:
        announce()
        _functions[kind] = PyTensorFunction(make_graph)
    if failure:
        _refused.add(kind)
        say_once("bayesjm's compiler", "PyTensor's own back end", failure)
    return PyTensorCall(_functions[kind])
