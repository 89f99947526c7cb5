"""Maximum likelihood's coordinates: free of constraints, and regular where a component vanishes.

The likelihood is evaluated in expanded form, with W = Θ diag(√d), γ = β √d and unit-variance scores.
Steps are taken in the turns of Θ, √d and γ, and in every other block as it stands.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, null_space

from bayesjm.inference.mcem.spreads import spread_penalty
from bayesjm.model.layout import Layout
from bayesjm.model.parameters import Parameters, Weights
from bayesjm.model.parts.block import Values
from bayesjm.model.parts.eigenfunctions import Eigenvectors
from bayesjm.model.parts.inflation import has_ridge, inflation_derivatives
from bayesjm.model.parts.stiefel import completed, reflection_layout
from bayesjm.model.scores.shape import reversed_by
from bayesjm.model.splines.basis import PINNED
from bayesjm.model.structure import Structure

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
        beta=None if parameters.beta is None else parameters.beta * np.tile(sd, structure.n_causes),
    )


def in_order(structure: Structure, parameters: Parameters) -> Parameters:
    """Put each trajectory's components in falling order of eigenvalue."""
    order = np.lexsort((-parameters.eigenvalue, structure.owner))
    own = zip(parameters.eigenvectors, structure.component_slices, strict=True)
    return replace(
        parameters.with_score_effects(lambda each: each[order]),
        eigenvectors=tuple(columns[:, order[where] - where.start] for columns, where in own),
        eigenvalue=parameters.eigenvalue[order],
        score_shape=None if parameters.score_shape is None else parameters.score_shape[order],
        correlation=None if parameters.correlation is None else parameters.correlation[np.ix_(order, order)],
    )


class Tangent:
    """The free coordinates around one value of the parameters.

    Attributes
    ----------
    centre : Parameters
        That value.
    free : dict of slice
        Where each block lies among the coordinates.
    size : int
        Their number.
    is_turn : ndarray of bool
        Which of them are angles.
    """

    def __init__(self, structure: Structure, centre: Parameters, layout: Layout | None = None) -> None:
        self.structure, self.centre, self._layout = structure, centre, layout or Layout(structure)
        self.free, self._sd = self._layout.free, np.sqrt(centre.eigenvalue)
        self.size = int(max(where.stop for where in self.free.values()))
        self.is_turn = np.zeros(self.size, bool)
        # For each Θ: its block, its directions, and where its √d lie among the p and among the coordinates.
        self._turned = []
        frames = [block for block in self._layout.estimated if isinstance(block, Eigenvectors)]
        for block, own in zip(frames, structure.component_slices, strict=True):
            first = self.free["eigenvalue"].start
            growth = slice(first + own.start, first + own.stop)
            self._turned.append((block, _turn_directions(block.read(centre), block.roughness), own, growth))
            self.is_turn[self.free[block.name]] = True
        self._plain = [each for each in self._layout.estimated if each.name in self._layout.expanded]
        self._plain = [each for each in self._plain if not isinstance(each, Eigenvectors)]
        self._wide = self._layout.values(expanded(structure, centre))

    def moved(self, step: np.ndarray) -> Parameters:
        """Give the parameters after a step, or after many along leading axes. Θ stays orthonormal."""
        steps = {name: step[..., where] for name, where in self.free.items()}
        values = Values(
            self._layout.blocks, {b.name: self._wide[b.name] + steps[b.name] for b in self._plain}
        )
        if not self._turned:
            return values.parameters
        for block, turns, _, _ in self._turned:
            turned = block.read(self.centre) + np.tensordot(steps[block.name], turns, 1).mT
            left, _, right = np.linalg.svd(turned, full_matrices=False)
            values[block.name] = left @ right
        sd = self._sd + steps["eigenvalue"]
        sd = np.copysign(np.maximum(np.abs(sd), _SMALLEST_SD), sd)
        values["eigenvalue"] = sd**2
        wide, signs = values.parameters, np.sign(sd[..., :, None] * sd[..., None, :])
        return replace(
            wide.with_score_effects(lambda each: each * np.sign(sd)[..., None]),
            beta=None if wide.beta is None else wide.beta / np.tile(sd, self.structure.n_causes),
            score_shape=None if wide.score_shape is None else reversed_by(wide.score_shape, sd),
            correlation=None if wide.correlation is None else signs * wide.correlation,
        )

    def linear_steps(self, changes: Parameters) -> np.ndarray:
        """Give the steps that make small changes to the parameters, along one leading axis; d's are to √d."""
        values = self._layout.values(changes)
        for block, turns, _, _ in self._turned:
            values[block.name] = np.tensordot(values[block.name].mT, turns, ((1, 2), (1, 2))) / (
                turns**2
            ).sum(axis=(1, 2))
        return np.hstack([values[name] for name in self.free])

    def jacobian(self) -> np.ndarray:
        """Give the derivative of the expanded vector in these coordinates."""
        rows = self._layout.expanded
        result = np.zeros((max(where.stop for where in rows.values()), self.size))
        for block in self._plain:
            result[rows[block.name], self.free[block.name]] = np.eye(block.n_free)
        for block, turns, own, growth in self._turned:
            result[rows[block.name], self.free[block.name]] = (
                (turns * self._sd[own, None]).reshape(len(turns), -1).T
            )
            result[rows[block.name], growth] = block_diag(*block.read(self.centre).T).T
        return result

    def whitening(self) -> np.ndarray:
        """Give directions, as columns, that are the coordinates' own but for η's, which are uncorrelated."""
        directions = np.eye(self.size)
        if event := self.structure.event:
            directions[self.free["eta"], self.free["eta"]] = event.whitening
        return directions

    def penalty(self, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
        """Give the penalties' gradient, and their Hessian but for the manifold's curvature."""
        slope, curvature = np.zeros(self.size), np.zeros((self.size, self.size))
        values = self._layout.values(self.centre, weights)
        for block in self._plain:
            where, stiffness = self.free[block.name], block.stiffness(values) + np.zeros(block.shape)
            slope[where], curvature[where, where] = stiffness * values[block.name], np.diag(stiffness)
        for block, turns, _, _ in self._turned:
            where, bent = self.free[block.name], (block.stiffness(values).T * turns).reshape(len(turns), -1)
            slope[where] = bent @ values[block.name].T.ravel()
            curvature[where, where] = bent @ turns.reshape(len(turns), -1).T
        if has_ridge(self.structure):
            own = np.r_[self.free["eigenvalue"], self.free["beta"]]
            slope[own], curvature[np.ix_(own, own)] = inflation_derivatives(
                self.structure, self._sd, self._wide["beta"]
            )
        _, spread_slope, spread_curvature = spread_penalty(self.structure, self._layout, self.centre)
        return slope + spread_slope, curvature + spread_curvature

    def bending(self, slope: np.ndarray, weights: Weights) -> np.ndarray:
        """Give what the coordinates' own curvature adds to ℓ_P's Hessian, from ℓ_C's expanded gradient."""
        result, values = np.zeros((self.size, self.size)), self._layout.values(self.centre, weights)
        for block, turns, own, growth in self._turned:
            rows, angles = values[block.name].T, self.free[block.name]
            loadings = slope[self._layout.expanded[block.name]].reshape(rows.shape)
            outward = (self._sd[own, None] * loadings - block.stiffness(values).T * rows) @ rows.T
            flat = turns.reshape(len(turns), -1)
            result[angles, angles] = -((outward + outward.T) / 2 @ turns).reshape(flat.shape) @ flat.T
            result[angles, growth] = (turns * loadings).sum(axis=-1)
            result[growth, angles] = result[angles, growth].T
        return result


def _turn_directions(columns: np.ndarray, roughness: np.ndarray) -> np.ndarray:
    """Give a basis of the changes to Θ' that keep it orthonormal, of shape (directions, p, q)."""
    size, p = columns.shape
    # Directions that the penalty pins must not be mixed with the rest, or damping would stop them all.
    pinned = roughness.max() >= PINNED
    frame = completed(columns, roughness) if pinned else np.column_stack([columns, null_space(columns.T)])
    own, other = reflection_layout(size, p)
    directions, inside = np.zeros((len(own), p, size)), np.flatnonzero(other < p)
    directions[np.arange(len(own)), own] = frame.T[other]
    directions[inside, other[inside]] = -frame.T[own[inside]]
    return directions
