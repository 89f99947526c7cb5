"""The graph's log density as a compiled function of one vector."""

from collections.abc import Callable
from copy import copy, deepcopy
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bayesjm.compiler.fallback import Evaluator, PyTensorCall, evaluator
from bayesjm.compiler.runtime import Call
from bayesjm.compiler.shares import Shares
from bayesjm.model.graph.cutting import cut
from bayesjm.model.graph.problem import Problem
from bayesjm.model.graph.shortcuts import condensed
from bayesjm.model.graph.skew import Skew
from bayesjm.model.layout import split
from bayesjm.model.parts.score_law import SCORES

if TYPE_CHECKING:
    from bayesjm.model.graph.additions import Additions


#: The name of the coordinates of the variables that a user added.
ADDED = "added by the user"


class Density:
    """A problem's log density and gradient, with any terms that the user ``added`` to its graph.

    The first ``head`` coordinates x, which are all but the scores, stand for the blocks' coordinates
    ``centre + mixing @ x``. That is a dense mass matrix for the parameters, beside the sampler's
    diagonal one for the many scores. Those stand for the whitened scores under ``skew``.

    Attributes
    ----------
    start : ndarray
        The pilot's coordinates.
    head : int
        How many of them come before the scores.
    call : Shares or PyTensorCall
        The model's own compiled terms, bound to the data.
    added : Additions or None
        What was added, if it changes the density.
    """

    def __init__(
        self, problem: Problem, announce: Callable[[], Any] = lambda: None, added: "Additions | None" = None
    ) -> None:
        self._problem, problem = problem, condensed(problem)

        def graph(linked: list[str]) -> Any:
            from bayesjm.model.graph.vector import vector_density

            return vector_density(problem, linked)

        self._starts, kind = problem.start, problem.kind()
        self.call: Shares | Evaluator = evaluator(kind, partial(graph, []), announce)
        self.added = added if added and added.has_terms else None
        self._slopes = {
            name: np.zeros(shape) for name, shape in (added.density_reads if added else {}).items()
        }
        linked = list(self._slopes)
        self._link = evaluator(f"{kind}{linked}", partial(graph, linked)) if linked else None
        self._scores = self._starts.pop(SCORES, np.zeros((0, problem.observations.n_subjects)))
        self._starts |= {ADDED: added.start if added else np.zeros(0)}
        self.start = np.concatenate([*self._starts.values(), self._scores], axis=None)
        self.head = len(self.start) - self._scores.size
        self.centre, self.mixing = np.zeros(self.head), np.eye(self.head)
        self.skew = Skew.none(*self._scores.shape)
        whole = {range(self._scores.shape[1]): problem}
        self._code = self.call.compiled if isinstance(self.call, Call) else None
        self._use(whole)
        if self._code and not self._link and len(shares := cut(problem, self.head)) > 1:
            # Any term that ties subjects together would make the shares add up to something else.
            x = self.start + 0.3 * np.cos(np.arange(len(self.start)))
            expected = np.append(*self(x))
            self._use(shares)
            if not np.allclose(np.append(*self(x)), expected, rtol=1e-9, atol=1e-6):
                self._use(whole)

    def _use(self, shares: dict[range, Problem]) -> None:
        n = self._scores.shape[1]
        self._data = {
            run: [np.array([run.start, n]), np.array(len(run) / n)]
            + [np.asarray(array, order="C") for array in each.arrays().values()]
            for run, each in shares.items()
        }
        self._renew()

    def _renew(self) -> None:
        """Take a workspace that nothing else has."""
        self._point = np.zeros(len(self.start))
        if self._code:
            self.call = Shares(self._code, list(self._data), self.head, len(self._scores))
        self.precondition(self.centre, self.mixing)

    def precondition(self, centre: np.ndarray, mixing: np.ndarray, skew: Skew | None = None) -> None:
        """Change the meaning of the first ``head`` coordinates, and with a ``skew`` that of the rest."""
        self.centre, self.mixing, self.skew = centre, mixing, skew or self.skew
        inputs = [
            [
                self._point,
                centre,
                mixing,
                *(a[..., run.start : run.stop] for a in vars(self.skew).values()),
                *data,
            ]
            for run, data in self._data.items()
        ]
        if isinstance(self.call, Shares):
            self.call.bind(inputs)
        else:
            self.call.bind(inputs[0])
        if self._link:
            self._link.bind([*inputs[0], *self._slopes.values()])

    def __reduce__(self) -> tuple[Any, ...]:
        # Machine code cannot be pickled, so another process loads it from the cache.
        return partial(Density, added=self.added), (self._problem,), (self.centre, self.mixing, self.skew)

    def __setstate__(self, state: tuple[np.ndarray, np.ndarray, Skew]) -> None:
        self.precondition(*state)

    def for_thread(self) -> Self:
        """Give a copy with a workspace of its own, and the same data."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin.call = copy(self.call)
        twin._link = Call(self._link.compiled) if isinstance(self._link, Call) else copy(self._link)
        twin._slopes = deepcopy(self._slopes)
        twin._renew()
        return twin

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the log density, which is not finite unless the gradient is too, and the gradient."""
        self._point[:] = x
        logp, gradient = self.call.again()
        if self.added:
            logp = float(logp) + self._add_slopes(self.added, x, gradient)  # type: ignore[assignment]
        # PyTensor's rewrites drop the term by which the graph itself sees to this.
        if (self.added or isinstance(self.call, PyTensorCall)) and not np.isfinite(gradient).all():
            return np.nan, gradient
        return float(logp), gradient

    def _add_slopes(self, added: "Additions", x: np.ndarray, gradient: np.ndarray) -> float:
        """Add the gradient of the user's terms to ``gradient``, and give their value."""
        own = slice(self.head - len(added.start), self.head)
        values = self._link.again()[:-1] if self._link else []
        with np.errstate(all="ignore"):  # the sampler is told of whatever is not finite
            logp, *slopes, direct = added.density(
                [*values, self.centre[own] + self.mixing[own] @ x[: self.head]]
            )
            gradient[: self.head] += direct @ self.mixing[own]
            if self._link:
                for held, slope in zip(self._slopes.values(), slopes, strict=True):
                    held[:] = slope
                gradient += self._link.again()[-1]
        return float(logp)

    def name(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Turn vectors (the last axis) into coordinates by name; they may lack the scores."""
        named = split(self.centre + x[..., : self.head] @ self.mixing.T, self._starts)
        if x.shape[-1] > self.head:
            named[SCORES] = self.skew.place(self.scores_in(x))[0]
        return named

    def scores_in(self, x: np.ndarray) -> np.ndarray:
        """Give a view of the scores' coordinates in vectors, by component and subject."""
        return x[..., self.head :].reshape(*x.shape[:-1], *self._scores.shape)
