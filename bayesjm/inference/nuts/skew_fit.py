"""Fit each subject's `Skew`, from gradients of the log density itself.

Given the parameters the subjects are independent, so one gradient tries a point for each of them. By
Stein's lemma, its moments under a standard normal law are the log density's average derivatives.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations, product

import numpy as np

from bayesjm.model.graph.skew import MEAN_CURVATURE, Skew

_ROUNDS, _MOST_BEND = 4, 0.75


def fitted_skew(skew: Skew, slope: Callable[[Skew, np.ndarray], np.ndarray]) -> Skew:
    """Improve on a map; ``slope`` gives the gradient in the scores' coordinates under any, at a point."""
    best, least = skew, np.full(skew.shift.shape[-1], np.inf)
    for remaining in reversed(range(_ROUNDS + 1)):
        first, second, third, misfit = _moments(partial(slope, skew), *skew.shift.shape)
        # A subject keeps the best map so far, so none is left worse off than at the start.
        better = misfit < least
        each = zip(vars(skew).values(), vars(best).values(), strict=True)
        best, least = Skew(*(np.where(better, new, old) for new, old in each)), np.fmin(least, misfit)
        if remaining:
            # Steps are short where the law is still far from normal.
            share = 1 / np.sqrt(1 + misfit)
            skew = _stepped(skew, *(np.nan_to_num(share * each) for each in (first, second, third)))
    return best


def _moments(slope: Callable[[np.ndarray], np.ndarray], size: int, n: int) -> tuple[np.ndarray, ...]:
    """Give the first three derivatives of the log density over the normal's, and the first's mean square."""
    units = np.sqrt(3) * np.eye(size)
    # This rule is exact up to the fifth degree.
    rule = [(np.zeros(size), 1 + size * (size - 7) / 18)]
    rule += [(sign * unit, (4 - size) / 18) for unit in units for sign in (1, -1)]
    rule += [
        (i * a + j * b, 1 / 36) for a, b in combinations(units, 2) for i, j in product((1, -1), repeat=2)
    ]
    first, second, third, misfit = (np.zeros((*[size] * rank, n)) for rank in (1, 2, 3, 0))
    with np.errstate(all="ignore"):  # a misfit that is not finite is never the best
        for node, weight in rule:
            excess = slope(np.broadcast_to(node[:, None], (size, n))) + node[:, None]
            first += weight * excess
            second += np.multiply.outer(weight * node, excess)
            third += np.multiply.outer(weight * (np.outer(node, node) - np.eye(size)), excess)
            misfit += abs(weight) * (excess**2).sum(axis=0)
        third = (third + third.swapaxes(0, 2) + third.swapaxes(1, 2)) / 3
        return (
            first,
            (second + second.swapaxes(0, 1)) / 2,
            third,
            np.where(np.isfinite(misfit), misfit, 1e300),
        )


def _stepped(skew: Skew, first: np.ndarray, second: np.ndarray, third: np.ndarray) -> Skew:
    size = len(first)
    # Kept diagonally dominant, so that the axes stay independent.
    second = second / np.maximum(1, np.abs(second).sum(axis=0).max(axis=0))
    axes = np.einsum("abn,bcn->acn", skew.axes, np.eye(size)[..., None] + second / 2)
    shift = skew.shift + np.einsum("abn,bn->an", axes, first)
    # The bends so far are part of the skewness that the axes must follow.
    own = (np.arange(size),) * 3
    third[own] += 3 * MEAN_CURVATURE * skew.bend
    for i, j in combinations(range(size), 2):
        _turn(axes, third, i, j)
    return Skew(shift, axes, np.clip(third[own] / (3 * MEAN_CURVATURE), -_MOST_BEND, _MOST_BEND))


def _turn(axes: np.ndarray, third: np.ndarray, i: int, j: int) -> None:
    """Turn two axes, in place, so that as much of the skewness as can lies along them."""
    a, b, c, d = third[i, i, i], third[i, i, j], third[i, j, j], third[j, j, j]
    # The two skewnesses' squares add up to a constant and a wave in four times the angle.
    angle = np.angle(((a - 3 * c) + 1j * (3 * b - d)) * ((a + c) + 1j * (b + d))) / 4
    cos, sin = np.cos(angle), np.sin(angle)
    for each in (axes.swapaxes(0, 1), *(third.swapaxes(0, axis) for axis in range(3))):
        each[i], each[j] = cos * each[i] + sin * each[j], cos * each[j] - sin * each[i]
