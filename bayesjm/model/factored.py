"""Subjects' sums of squares, as mixtures of a few matrices that all of them share.

Each subject's B_i'W_iB_i has q² entries, but the products of cubic splines span only 4q − 9 dimensions,
and similar subjects need fewer still.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesjm.model.arrays import Array
from bayesjm.model.observations import CurveArrays, Sums

_ROUNDING = 1e-13


@dataclass(frozen=True)
class FactoredSums(Sums):
    """`Sums` in which a subject's B_i'B_i is Σ_r ``gram[r]`` × ``amounts[r, i]``.

    They serve the whole cohort's likelihood only: of the squares around the mean function, each subject gets
    the average, from the ``average`` of [y B]'[y B].
    """

    amounts: np.ndarray
    average: np.ndarray

    def residual_squares(self, mean: Array, loadings: Array) -> tuple[Array, Array, Array]:
        """Give what `bayesjm.model.likelihood.residual_squares` does."""
        rows = loadings.mT
        of_mean = (mean[..., None, None, :] * self.gram).sum(axis=-1).mT
        of_rows = rows[..., None, :, :] @ self.gram
        pairs = (of_rows[..., :, None, :] * rows[..., None, None, :, :]).sum(axis=-1)
        around_mean = (mean * (mean @ self.average[1:, 1:] - 2 * self.average[0, 1:])).sum(axis=-1)
        return (
            self.average[0, 0] + around_mean[..., None],
            rows @ self.cross - rows @ of_mean @ self.amounts,
            pairs.swapaxes(-3, -1) @ self.amounts,
        )


def factorise(grams: np.ndarray, tolerance: float = _ROUNDING) -> tuple[np.ndarray, np.ndarray]:
    """Turn symmetric matrices, along the last axis, into as few shared ones as will do, and their amounts.

    The errors' root mean square is at most ``tolerance`` times the entries'.
    """
    rows, columns = np.triu_indices(len(grams))
    entries = grams[rows, columns]
    directions, sizes, _ = np.linalg.svd(np.linalg.qr(entries.T, mode="r").T, full_matrices=False)
    left_out = np.sqrt(np.cumsum(sizes[::-1] ** 2)[::-1])
    directions = directions[:, : max(1, (left_out > tolerance * left_out[0]).sum())].T
    shared = np.empty((len(directions), len(grams), len(grams)))
    shared[:, rows, columns] = shared[:, columns, rows] = directions
    return shared, directions @ entries


def without_table(curve: CurveArrays, sums: Sums) -> CurveArrays:
    """Give a trajectory that is read through these sums alone."""
    none = np.zeros((0, 0))
    return replace(
        curve, design=none, slot=None, design_by_row=None, value=none, trials=none, mask=none, sums=sums
    )


def factored(curve: CurveArrays) -> CurveArrays:
    """Give a trajectory with the same likelihood, to rounding, that is quicker if subjects' times differ."""
    if (sums := curve.sums) is None:
        return curve
    if sums.pattern is not None:
        shared, amounts = factorise(sums.gram)
        cross, gram = sums.cross.mean(axis=1), sums.gram @ np.bincount(sums.pattern) / len(sums.pattern)
        average = np.block([[sums.squares.mean(), cross], [cross[:, None], gram]])
        sums = FactoredSums(
            shared, None, sums.cross, sums.squares, sums.count, amounts[:, sums.pattern], average
        )
    return without_table(curve, sums)
