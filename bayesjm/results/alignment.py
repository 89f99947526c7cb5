"""Give each component one sign and one label across draws, chains and fits.

Alignment is a signed permutation, never a rotation, which would remove real uncertainty.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from bayesjm.model.parameters import Parameters
from bayesjm.model.scores.shape import reversed_by
from bayesjm.model.structure import Structure


@dataclass(frozen=True)
class Relabelling:
    """New component k is ``sign[..., k]`` times old component ``source[..., k]``."""

    source: np.ndarray
    sign: np.ndarray

    def __getitem__(self, index: object) -> "Relabelling":
        """Select along the leading axes."""
        return Relabelling(self.source[index], self.sign[index])  # type: ignore[index,call-overload]

    def of_rows(self, matrix: np.ndarray) -> np.ndarray:
        """Relabel the second-last axis, as for scores."""
        return np.take_along_axis(matrix, self.source[..., None], axis=-2) * self.sign[..., None]

    def of_parameters(self, structure: Structure, parameters: Parameters) -> Parameters:
        """Move eigenvectors, eigenvalues, β, correlations and shapes together."""
        eigenvectors = tuple(
            Relabelling(self.source[..., own] - own.start, self.sign[..., own]).of_rows(columns.mT).mT
            for own, columns in zip(structure.component_slices, parameters.eigenvectors, strict=True)
        )
        correlation, own = parameters.correlation, parameters.score_shape
        return replace(
            parameters.with_score_effects(self.of_rows),
            eigenvectors=eigenvectors,
            eigenvalue=np.take_along_axis(parameters.eigenvalue, self.source, axis=-1),
            score_shape=None
            if own is None
            else reversed_by(np.take_along_axis(own, self.source[..., None], axis=-2), self.sign),
            correlation=None if correlation is None else self.of_rows(self.of_rows(correlation).mT),
        )


def match(overlap: np.ndarray) -> Relabelling:
    """Match components to a reference; ``overlap[..., k, j]`` is ∫ (reference k) (component j)."""
    size = np.abs(overlap)
    source = size.argmax(axis=-1)
    clash = (np.diff(np.sort(source, axis=-1), axis=-1) == 0).any(axis=-1)
    for index in map(tuple, np.argwhere(clash)):
        source[index] = linear_sum_assignment(size[index], maximize=True)[1]
    return Relabelling(
        source, np.copysign(1, np.take_along_axis(overlap, source[..., None], axis=-1)[..., 0])
    )


def towards(structure: Structure, parameters: Parameters, reference: tuple[np.ndarray, ...]) -> Relabelling:
    """Align each trajectory's components with the given eigenvectors."""
    parts = [
        match(target.T @ columns) for target, columns in zip(reference, parameters.eigenvectors, strict=True)
    ]
    empty = np.zeros(parameters.eigenvalue[..., :0].shape, int)
    source = [part.source + own.start for part, own in zip(parts, structure.component_slices, strict=True)]
    return Relabelling(
        np.concatenate([empty, *source], axis=-1), np.concatenate([empty, *(p.sign for p in parts)], axis=-1)
    )


def reference_eigenvectors(structure: Structure, draws: Parameters) -> tuple[np.ndarray, ...]:
    """Find central orthonormal eigenvectors, in falling order of eigenvalue and with conventional signs."""
    reference = []
    for part, own, stacked in zip(
        structure.trajectories, structure.component_slices, draws.eigenvectors, strict=True
    ):
        columns = stacked.reshape(-1, part.size, part.n_components)
        eigenvalue = draws.eigenvalue[..., own].reshape(len(columns), -1)
        # The mean covariance function needs no alignment, so it gives a start that no draw dictates.
        covariance = np.einsum("sqk,sk,srk->qr", columns, eigenvalue, columns, optimize=True)
        centre = np.linalg.eigh(covariance)[1][:, : -part.n_components - 1 : -1]
        for _ in range(3):
            moves = match(centre.T @ columns)
            left, _, right = np.linalg.svd(moves.of_rows(columns.mT).mean(axis=0).T, full_matrices=False)
            size = np.take_along_axis(eigenvalue, moves.source, axis=-1).mean(axis=0)
            centre = (left @ right)[:, np.argsort(-size)]
        reference.append(centre * part.basis.conventional_sign(centre))
    return tuple(reference)
