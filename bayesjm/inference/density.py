"""The graph's log density as a compiled function of one vector."""

from collections.abc import Callable
from copy import copy
from typing import Any, Self

import numpy as np

from bayesjm.graph.chart import SCORES
from bayesjm.graph.problem import Problem
from bayesjm.native.fallback import PyTensorCall, evaluator


class Density:
    """A problem's log density and gradient.

    The first ``head`` coordinates x, which are all but the scores, stand for the chart's coordinates
    ``centre + mixing @ x``. That is a dense mass matrix for the parameters, beside the sampler's
    diagonal one for the many scores.

    Attributes
    ----------
    start : ndarray
        The pilot's coordinates in the chart.
    head : int
        How many of them come before the scores.
    call : Call or PyTensorCall
        The compiled code, bound to the data.
    """

    def __init__(self, problem: Problem, announce: Callable[[], Any] = lambda: None) -> None:
        def graph() -> Any:
            from bayesjm.graph.build import flat_density

            return flat_density(problem)

        self._problem = problem
        self.call = evaluator(problem.kind(), graph, announce)
        self._shapes = {name: start.shape for name, start in problem.chart.start.items()}
        self._data = [np.asarray(array, order="C") for array in problem.arrays().values()]
        self.start = np.concatenate([start.ravel() for start in problem.chart.start.values()])
        self.head = len(self.start) - int(np.prod(self._shapes.get(SCORES, 0)))
        self.precondition(np.zeros(self.head), np.eye(self.head))

    def precondition(self, centre: np.ndarray, mixing: np.ndarray) -> None:
        """Change the meaning of the first ``head`` coordinates."""
        self.centre, self.mixing = centre, mixing
        self._point = np.zeros(len(self.start))
        self.call.bind([self._point, centre, mixing, *self._data])

    def __reduce__(self) -> tuple[Any, ...]:
        # Machine code cannot be pickled, so another process loads it from the cache.
        return Density, (self._problem,), (self.centre, self.mixing)

    def __setstate__(self, state: tuple[np.ndarray, np.ndarray]) -> None:
        self.precondition(*state)

    def for_thread(self) -> Self:
        """Give a copy with a workspace of its own."""
        return copy(self)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the log density, which is not finite unless the gradient is too, and the gradient."""
        self._point[:] = x
        logp, gradient = self.call.again()
        # PyTensor's rewrites drop the term by which the graph itself sees to this.
        if isinstance(self.call, PyTensorCall) and not np.isfinite(gradient).all():
            return np.nan, gradient
        return float(logp), gradient

    def name(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Turn vectors (the last axis) into the chart's coordinates by name; they may lack the scores."""
        free, named, at = self.centre + x[..., : self.head] @ self.mixing.T, {}, 0
        for name, shape in self._shapes.items():
            if name != SCORES:
                named[name] = free[..., at : at + shape[0]]
                at += shape[0]
            elif x.shape[-1] > self.head:
                named[name] = x[..., self.head :].reshape(*x.shape[:-1], *shape)
        return named
