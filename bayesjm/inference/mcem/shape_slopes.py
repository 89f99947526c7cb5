"""The derivatives of flexible scores' log density in its shape, for Louis' formula.

Each score's density is a function of one number, so they are tabulated once and looked up at the nodes, which
is many times quicker than differentiating at every node.
"""

from dataclasses import replace

import numpy as np

from bayesjm.model.parameters import Parameters, correlation_from, coupling_from
from bayesjm.model.scores import shape
from bayesjm.model.scores.normal import factorised

_REACH, _SIZE, _STEP = 3.0, 1201, 1e-3
_GRID = 2 * np.sinh(np.linspace(-_REACH, _REACH, _SIZE))


class ShapeSlopes:
    """The tables at one value of the expanded parameters."""

    def __init__(self, wide: Parameters, owner: tuple[int, ...]) -> None:
        self._wide, self._owner = wide, owner
        steps = _STEP * np.eye(shape.N_TERMS)[:, None]

        def slopes(at: np.ndarray) -> np.ndarray:
            return (shape.logp(at + steps, _GRID) - shape.logp(at - steps, _GRID)) / (2 * _STEP)

        self._first = slopes(wide.score_shape)
        self._second = np.array(
            [slopes(wide.score_shape + each) - slopes(wide.score_shape - each) for each in steps]
        )
        self._second /= 2 * _STEP

    def _cells(self, wide: Parameters, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give, by component, each node's cell of the grid and how far along it the node lies."""
        standard = scores if wide.correlation is None else factorised(wide.correlation).standardise(scores)
        position = (np.arcsinh(np.moveaxis(standard, 1, 0) / 2) + _REACH) * ((_SIZE - 1) / (2 * _REACH))
        cell = np.clip(position, 0, _SIZE - 2).astype(int)
        return cell, position - cell

    def _masses(self, wide: Parameters, scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.array([
            np.bincount(cell.ravel(), ((1 - along) * weights).ravel(), _SIZE)
            + np.bincount(cell.ravel() + 1, (along * weights).ravel(), _SIZE)
            for cell, along in zip(*self._cells(wide, scores), strict=True)
        ])  # fmt: skip

    def at(self, scores: np.ndarray) -> np.ndarray:
        """Give the gradient by parameter, node and subject."""
        each = zip(self._first.swapaxes(0, 1), *self._cells(self._wide, scores), strict=True)
        return np.concatenate(
            [table[:, cell] + np.diff(table)[:, cell] * along for table, cell, along in each]
        )

    def curvature(self, scores: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the weighted second derivatives: each component's own, and those with the couplings."""
        wide, across = self._wide, [np.zeros((0, self._wide.score_shape.size))]
        if wide.correlation is not None:
            coupling = coupling_from(wide.correlation, self._owner)
            for step in _STEP * np.eye(len(coupling)):
                ends = (
                    replace(wide, correlation=correlation_from(coupling + s, self._owner))
                    for s in (step, -step)
                )
                change = np.subtract(*(self._masses(each, scores, weights) for each in ends)) / (2 * _STEP)
                across.append(np.einsum("akg,kg->ka", self._first, change).reshape(1, -1))
        return np.einsum("abkg,kg->kab", self._second, self._masses(wide, scores, weights)), np.vstack(across)
