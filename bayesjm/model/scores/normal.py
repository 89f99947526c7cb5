"""Many small normal laws at once, in steps that NumPy and PyTensor can both take."""

from functools import cached_property

import numpy as np

from bayesjm.model.arrays import Array, fixed_length, is_symbolic, namespace, stack


class Normal:
    """A normal law for each subject's scores, from its precision P = LL' and P times its mean.

    The small factorisation is written out so that every step runs over all subjects and draws at once.

    Attributes
    ----------
    log_root : ndarray
        log |L|, of shape (..., subjects).
    """

    def __init__(self, precision: Array, linear: Array, size: int) -> None:
        if not is_symbolic(precision):
            # Subjects who share their times may share one precision.
            precision = np.broadcast_to(precision, (*precision.shape[:-1], linear.shape[-1]))
        xp, self._size = namespace(precision), size
        self._root: list[list[Array]] = [[] for _ in range(self._size)]
        for i, row in enumerate(self._root):
            for j in range(i + 1):
                rest = precision[..., i, j, :] - sum(row[k] * self._root[j][k] for k in range(j))
                row.append(xp.sqrt(rest) if i == j else rest / self._root[j][j])
        self.log_root: Array = sum(xp.log(row[-1]) for row in self._root)
        self._half = self.standardise(linear)

    @cached_property
    def mean(self) -> Array:
        """The mean, of shape (..., p, subjects)."""
        return self.spread(self._half)

    def standardise(self, direction: Array) -> Array:
        """Give L⁻¹ w, whose squared length is the variance of w'ξ."""
        solved: list[Array] = []
        for i, row in enumerate(self._root):
            solved.append((direction[..., i, :] - sum(row[k] * solved[k] for k in range(i))) / row[i])
        return stack(solved, -2)

    def spread(self, standard: Array) -> Array:
        """Give L⁻ᵀ z, which has the law's covariance when z is standard normal."""
        solved: dict[int, Array] = {}
        for i in reversed(range(self._size)):
            rest = standard[..., i, :] - sum(self._root[k][i] * value for k, value in solved.items())
            solved[i] = rest / self._root[i][i]
        return stack([*reversed(solved.values())], -2)

    def scores(self, standard: Array) -> Array:
        """Give the scores m + L⁻ᵀ z."""
        return self.spread(self._half + standard)

    def times_root(self, standard: Array) -> Array:
        """Undo `standardise`."""
        return stack([sum(row[k] * standard[..., k, :] for k in range(len(row))) for row in self._root], -2)

    def whiten(self, scores: Array) -> Array:
        """Undo `scores`."""
        size, root = range(self._size), self._root
        return stack([sum(root[k][i] * scores[..., k, :] for k in size[i:]) for i in size], -2) - self._half

    def covariance(self) -> Array:
        """Give P⁻¹, of shape (..., p, p, subjects)."""
        units = np.eye(self._size)[:, :, None]
        return stack([self.spread(self.standardise(unit)) for unit in units], -3)


def factorised(matrix: Array) -> Normal:
    """Factorise a positive definite matrix, as the precision of a single subject."""
    return Normal(matrix[..., None], matrix[..., :1], fixed_length(matrix))
