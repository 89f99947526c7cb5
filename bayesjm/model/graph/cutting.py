"""Cut a large cohort into shares, whose log densities add up to the whole's.

A share's working arrays stay in the processor's cache, and threads can take one each. The cuts depend on
the data alone, so the sums are the same on any number of cores.
"""

from dataclasses import fields, is_dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from bayesjm.model.event.outcomes import Steps
from bayesjm.model.graph.problem import Problem
from bayesjm.model.observations import CurveArrays, Rule, Sums
from bayesjm.model.parts.score_law import SCORES
from bayesjm.model.splines.hazard import Spans

_SUBJECTS = 1024


class _CoupledError(Exception):
    """Something refers to subjects by their positions, which a share would not have."""


def fewest_subjects(problem: Problem, n_parameters: int) -> int:
    """Give the size of a share that is worth repeating the parameters' work for, as each one must."""
    return max(_SUBJECTS * (8 if problem.observations.rule else 1), n_parameters**2 // 8)


def cut(problem: Problem, n_parameters: int) -> dict[range, Problem]:
    """Give a problem for each run of subjects; if they cannot be told apart, there is one run."""
    n, least = problem.observations.n_subjects, fewest_subjects(problem, n_parameters)
    # Vector code is quickest on whole multiples of 16.
    edges = [*(np.linspace(0, n, max(n // least, 1), endpoint=False) // 16 * 16).astype(int).tolist(), n]
    try:
        shares = {range(*ends): _Cutter(n, range(*ends)).problem(problem) for ends in pairwise(edges)}
    except _CoupledError:
        shares = {}
    alike = len(shares) > 1 and all(each.kind() == problem.kind() for each in shares.values())
    return shares if alike else {range(n): problem}


class _Cutter:
    """Keeps some of ``n`` subjects. What was one array, or one object, stays one."""

    def __init__(self, n: int, kept: range) -> None:
        self._n, self._kept = n, kept
        self._done: dict[int, Any] = {}

    def problem(self, problem: Problem) -> Problem:
        if len(self._kept) == self._n:
            return problem
        scores = {name: self(each) for name, each in problem.coordinates.items() if name == SCORES}
        return replace(
            problem, observations=self(problem.observations), coordinates=problem.coordinates | scores
        )

    def __call__(self, tree: Any) -> Any:
        if id(tree) not in self._done:
            self._done[id(tree)] = self._cut(tree)
        return self._done[id(tree)]

    def _cut(self, tree: Any) -> Any:
        if isinstance(tree, np.ndarray):
            own = tree.shape[-1:] == (self._n,)
            # Compiled code does not check positions, so one that might be a subject's must not get there.
            if tree.dtype.kind == "i" and tree.size and (not own or tree.max() >= len(self._kept)):
                raise _CoupledError
            return self._columns(tree) if own else tree
        if isinstance(tree, tuple):
            return tuple(map(self, tree))
        if isinstance(tree, dict):
            return {key: self(item) for key, item in tree.items()}
        if not is_dataclass(tree) or isinstance(tree, type) or not getattr(tree, "holds_arrays", True):
            return tree
        known = self._tables(tree)
        rest = {f.name: self(getattr(tree, f.name)) for f in fields(tree) if f.repr and f.name not in known}
        return replace(tree, **known, **rest)

    def _columns(self, array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(array[..., self._kept.start : self._kept.stop])

    def _used(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the entries of a table that these subjects use, and their index into those."""
        return np.unique(self._own(index), return_inverse=True)

    def _own(self, index: np.ndarray) -> np.ndarray:
        if index.shape[-1] != self._n:
            raise _CoupledError
        return self._columns(index)

    def _tables(self, tree: Any) -> dict[str, Any]:
        """Give the fields that are tables which subjects point into, with only what these subjects use."""
        if isinstance(tree, Spans):
            return _used_spans(tree, self._own(tree.parts))
        if isinstance(tree, Steps):
            used, (before, *within) = self._used(np.stack([tree.before, *tree.within]))
            spans = replace(tree.spans, **_used_spans(tree.spans, tree.spans.parts[:, used]))
            at_left = np.searchsorted(used, self._own(tree.at_left))
            return {"spans": spans, "before": before, "within": tuple(within), "at_left": at_left}
        if isinstance(tree, Rule):
            used, pattern = self._used(tree.pattern)
            return {"blank": tree.blank.of(used), "pattern": pattern, "before": tree.before}
        if isinstance(tree, Sums) and tree.pattern is not None:
            raise _CoupledError
        if not isinstance(tree, CurveArrays) or tree.slot is None:
            return {}
        used, slot = self._used(tree.slot)
        design, lags = tree.design[used], tree.noise_lags
        return {
            "slot": slot,
            "design": design,
            "design_by_row": np.ascontiguousarray(design.T),
            "noise_lags": lags and replace(lags, **{key: a[..., used] for key, a in vars(lags).items()}),
        }


def _used_spans(spans: Spans, parts: np.ndarray) -> dict[str, Any]:
    """Give the fields of the spans that serve these ``parts`` alone."""
    # The table of parts has the whole pieces, then the other spans, then the runs of whole pieces.
    kept, n_spans = np.union1d(np.arange(len(spans.runs)), parts), len(spans.piece)
    own, runs = kept[kept < n_spans], kept[kept >= n_spans] - n_spans
    return (
        vars(spans)
        | {name: getattr(spans, name)[own] for name in ("piece", "middle", "half", "width")}
        | {"runs": spans.runs[:, runs], "parts": np.searchsorted(kept, parts)}
    )
