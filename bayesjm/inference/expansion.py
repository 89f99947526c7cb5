"""Maximum likelihood's coordinates: free of constraints, and regular where a component vanishes.

The likelihood is evaluated in expanded form, with W = Θ diag(√d), γ = β √d and unit-variance scores.
Steps are taken in θ_μ, the turns of Θ, √d, the nuisance parameters, γ, η, the hazard and the couplings.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag, null_space

from bayesjm.graph.frailty import has_ridge, inflation_derivatives
from bayesjm.graph.parameters import Parameters, Smoothing, correlation_from, coupling_from
from bayesjm.graph.stiefel import reflection_layout
from bayesjm.graph.structure import Structure

# √d is kept off 0 itself, where β = γ / √d has no value.
_SMALLEST_SD = 1e-6


def expanded(structure: Structure, parameters: Parameters) -> Parameters:
    """Move the scores' standard deviations into Θ and β; the observed-data likelihood is unchanged."""
    sd = np.sqrt(parameters.eigenvalue)
    return replace(
        parameters,
        eigenvectors=tuple(
            each * sd[own]
            for each, own in zip(parameters.eigenvectors, structure.component_slices, strict=True)
        ),
        eigenvalue=np.ones_like(sd),
        beta=None if parameters.beta is None else parameters.beta * sd,
    )


def shared_vector(structure: Structure, wide: Parameters) -> np.ndarray:
    """Put γ, η, the hazard's coefficients and the couplings of expanded parameters end to end."""
    parts = [np.zeros(0)] if wide.hazard is None else [wide.beta, wide.eta, wide.hazard]
    if wide.correlation is not None:
        parts.append(coupling_from(wide.correlation, tuple(structure.owner)))
    return np.concatenate(parts)


def in_order(structure: Structure, parameters: Parameters) -> Parameters:
    """Put each trajectory's components in falling order of eigenvalue."""
    order = np.lexsort((-parameters.eigenvalue, structure.owner))
    own = zip(parameters.eigenvectors, structure.component_slices, strict=True)
    return replace(
        parameters,
        eigenvectors=tuple(columns[:, order[where] - where.start] for columns, where in own),
        eigenvalue=parameters.eigenvalue[order],
        beta=None if parameters.beta is None else parameters.beta[order],
        correlation=None if parameters.correlation is None else parameters.correlation[np.ix_(order, order)],
    )


class Tangent:
    """The free coordinates around one value of the parameters.

    Attributes
    ----------
    centre : Parameters
        That value.
    size : int
        The number of coordinates.
    is_turn : ndarray of bool
        Which of them are angles.
    sd_positions, shared_positions : list of int
        Where √d is among them, and `shared_vector`.
    """

    def __init__(self, structure: Structure, centre: Parameters) -> None:
        self.structure, self.centre = structure, centre
        self._turns = [_turn_directions(columns) for columns in centre.eigenvectors]
        self._shared = shared_vector(structure, expanded(structure, centre))
        sizes = [
            size
            for turns, nuisance in zip(self._turns, centre.nuisance, strict=True)
            for size in (turns.shape[2], len(turns), turns.shape[1], len(nuisance))
        ]
        self._slices = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes, len(self._shared)]))]
        self.size = int(self._slices[-1].stop)
        self.is_turn = np.zeros(self.size, bool)
        for where in self._slices[1:-1:4]:
            self.is_turn[where] = True
        self.sd_positions = [k for where in self._slices[2:-1:4] for k in range(where.start, where.stop)]
        self.shared_positions = list(range(self._slices[-1].start, self.size))

    def moved(self, step: np.ndarray) -> Parameters:
        """Give the parameters after a step, or after many along leading axes. Θ stays orthonormal."""
        centre, parts = self.centre, [step[..., where] for where in self._slices]
        eigenvectors = []
        for columns, turns, angles in zip(centre.eigenvectors, self._turns, parts[1:-1:4], strict=True):
            left, _, right = np.linalg.svd(columns + np.tensordot(angles, turns, 1).mT, full_matrices=False)
            eigenvectors.append(left @ right)
        sd = np.sqrt(centre.eigenvalue) + np.concatenate([step[..., :0], *parts[2:-1:4]], axis=-1)
        sd = np.copysign(np.maximum(np.abs(sd), _SMALLEST_SD), sd)
        result = Parameters(
            tuple(mean + change for mean, change in zip(centre.mean, parts[0:-1:4], strict=True)),
            tuple(eigenvectors),
            tuple(own + change for own, change in zip(centre.nuisance, parts[3:-1:4], strict=True)),
            sd**2,
        )
        shared = self._shared + parts[-1]
        if centre.hazard is not None:
            ends = np.cumsum([len(centre.beta), len(centre.eta), len(centre.hazard)])
            gamma, eta, hazard, shared = np.split(shared, ends, axis=-1)
            result = replace(result, beta=gamma / sd, eta=eta, hazard=hazard)
        if centre.correlation is not None:
            signs = np.sign(sd[..., :, None] * sd[..., None, :])
            result = replace(
                result, correlation=signs * correlation_from(shared, tuple(self.structure.owner))
            )
        return result

    def angles(self, index: int, change: np.ndarray) -> np.ndarray:
        """Give the turns that make a small change to one trajectory's Θ', of shape (..., p, q)."""
        turns = self._turns[index]
        return np.tensordot(change, turns, ((-2, -1), (1, 2))) / (turns**2).sum(axis=(1, 2))

    def jacobian(self) -> np.ndarray:
        """Give the derivative of the expanded vector (θ_μ, W', nuisance, …, shared) in these coordinates."""
        blocks = []
        for i, turns in enumerate(self._turns):
            sd = np.sqrt(self.centre.eigenvalue[self.structure.component_slices[i]])
            grown = block_diag(*self.centre.eigenvectors[i].T).T
            loadings = np.hstack([(turns * sd[:, None]).reshape(len(turns), -1).T, grown])
            blocks += [np.eye(turns.shape[2]), loadings, np.eye(len(self.centre.nuisance[i]))]
        return block_diag(*blocks, np.eye(len(self._shared)))

    def whitening(self) -> np.ndarray:
        """Give directions, as columns, that are the coordinates' own but for η's, which are uncorrelated."""
        directions = np.eye(self.size)
        if event := self.structure.event:
            eta = self.shared_positions[len(self.centre.beta) :][: len(self.centre.eta)]
            directions[np.ix_(eta, eta)] = event.whitening
        return directions

    def penalty(self, smoothing: Smoothing) -> tuple[np.ndarray, np.ndarray]:
        """Give the penalties' gradient, and their Hessian but for the manifold's curvature."""
        slope, curvature = np.zeros(self.size), np.zeros((self.size, self.size))
        for i, (part, turns) in enumerate(zip(self.structure.trajectories, self._turns, strict=True)):
            mean, angles, roughness = self._slices[4 * i], self._slices[4 * i + 1], part.basis.roughness
            slope[mean], curvature[mean, mean] = (
                smoothing.mean[i] * roughness * self.centre.mean[i],
                np.diag(smoothing.mean[i] * roughness),
            )
            bent = (smoothing.eigenfunction[i] * roughness * turns).reshape(len(turns), -1)
            slope[angles], curvature[angles, angles] = (
                bent @ self.centre.eigenvectors[i].T.ravel(),
                bent @ turns.reshape(len(turns), -1).T,
            )
        if event := self.structure.event:
            begin = self._slices[-1].start + len(self.centre.beta) + len(self.centre.eta)
            hazard, weight = (
                slice(begin, begin + len(self.centre.hazard)),
                smoothing.hazard * event.spline.penalised,
            )
            slope[hazard], curvature[hazard, hazard] = weight * self.centre.hazard, np.diag(weight)
        if has_ridge(self.structure):
            p = len(self.centre.beta)
            own = self.sd_positions + self.shared_positions[:p]
            sd = np.sqrt(self.centre.eigenvalue)
            slope[own], curvature[np.ix_(own, own)] = inflation_derivatives(
                self.structure, sd, self._shared[:p]
            )
        return slope, curvature

    def bending(self, slope: np.ndarray, smoothing: Smoothing) -> np.ndarray:
        """Give what the coordinates' own curvature adds to ℓ_P's Hessian, from ℓ_C's expanded gradient."""
        result, at = np.zeros((self.size, self.size)), 0
        for i, (part, turns) in enumerate(zip(self.structure.trajectories, self._turns, strict=True)):
            _, p, q = turns.shape
            loadings, rows = slope[at + q : at + q + p * q].reshape(p, q), self.centre.eigenvectors[i].T
            at += q + p * q + len(self.centre.nuisance[i])
            sd = np.sqrt(self.centre.eigenvalue[self.structure.component_slices[i]])
            outward = (
                sd[:, None] * loadings - smoothing.eigenfunction[i] * part.basis.roughness * rows
            ) @ rows.T
            angles, growth = self._slices[4 * i + 1], self._slices[4 * i + 2]
            result[angles, angles] = (
                -((outward + outward.T) / 2 @ turns).reshape(len(turns), -1) @ turns.reshape(len(turns), -1).T
            )
            result[angles, growth] = (turns * loadings).sum(axis=-1)
            result[growth, angles] = result[angles, growth].T
        return result


def _turn_directions(columns: np.ndarray) -> np.ndarray:
    """Give a basis of the changes to Θ' that keep it orthonormal, of shape (directions, p, q)."""
    size, p = columns.shape
    frame = np.column_stack([columns, null_space(columns.T)])
    own, other = reflection_layout(size, p)
    directions, inside = np.zeros((len(own), p, size)), np.flatnonzero(other < p)
    directions[np.arange(len(own)), own] = frame.T[other]
    directions[inside, other[inside]] = -frame.T[own[inside]]
    return directions
