"""Θ, the eigenfunctions' coefficients, and the turns by which the sampler moves it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayesjm.compiler.store import Entry, kept
from bayesjm.model.arrays import Array, namespace
from bayesjm.model.parameters import EIGENFUNCTION
from bayesjm.model.parts import stiefel
from bayesjm.model.parts.block import Block, Coordinates, Start, Terms, Values
from bayesjm.model.splines.basis import PINNED


@dataclass(frozen=True, kw_only=True)
class Turns(Coordinates):
    """Coordinates for Θ. Each entry turns one component towards a later direction of the frame.

    Attributes
    ----------
    frame, first, n_components : array, int, int
        The pilot's eigenvectors, completed to an orthogonal matrix in order of roughness; the position of
        the first among all the trajectories' components; and their number.
    toward, later : array
        Of shape (p, q): the entry that turns each component towards each direction, and 1 where there is one.
    own, other : array
        Of shape (p, entries): ones at the component that turns, and at the one it turns to, if any.
    n_free : array
        The number of entries of each component.
    exposure, own_strength, other_strength : array
        The data's information about a curve along that direction, over all subjects, and one subject's
        information about each of the two scores.
    roughness, drag, pilot_weight : array
        The penalty's curvature and slope along each entry, and the h_ψ at which the pilot balances.
    """

    frame: Array
    first: int
    n_components: int
    toward: Array
    later: Array
    own: Array
    other: Array
    n_free: Array
    exposure: Array
    own_strength: Array
    other_strength: Array
    roughness: Array
    drag: Array
    pilot_weight: Array

    def _law(self, values: Values) -> tuple[Array, Array]:
        """Give the turns' rough mean and precision."""
        eigenvalue = values["eigenvalue"][..., self.first : self.first + self.n_components]
        own, other, weight = eigenvalue @ self.own, eigenvalue @ self.other, values[self.reads[0]]
        # A component's direction is pinned down only as far as its eigenvalue stands out.
        seen = (
            self.exposure
            * (own - other) ** 2
            / ((1 + own * self.own_strength) * (1 + other * self.other_strength))
        )
        precision = 4 * (seen * self.own_strength + weight * self.roughness) + 10
        return -2 * (weight - self.pilot_weight) * self.drag / precision, precision

    def place(self, free: Array, values: Values) -> tuple[Array, Terms]:
        xp, (centre, precision) = namespace(free), self._law(values)
        turn = centre + free / xp.sqrt(precision)
        squared_length = (turn * turn) @ self.own.T
        jacobian = stiefel.uniform_logp(squared_length, self.n_free) - 0.5 * xp.log(precision).sum(axis=-1)
        vectors = xp.eye(self.n_components, self.frame.shape[0]) + self.later * turn[..., self.toward]
        terms = {"log_jacobian": jacobian, "log_hemisphere": stiefel.hemisphere_logp(squared_length)}
        return stiefel.reflect(vectors, self.frame, self.n_components), terms

    def locate(self, value: Array, values: Values) -> Array:
        centre, precision = self._law(values)
        turn = stiefel.reflections(value, self.frame, self.n_components)
        return (turn - centre) * namespace(precision).sqrt(precision)


@dataclass(frozen=True, kw_only=True)
class Eigenvectors(Block):
    """Θ, with orthonormal columns and the penalty ½ h_ψ tr(Θ'JΘ), which makes it a Bingham variable.

    ``roughness`` is the diagonal of J, and ``constant`` the table of that law's normalising constant.
    """

    roughness: Array
    constant: tuple[Array, ...] = ()
    penalty_name = "roughness_penalty"

    @property
    def n_free(self) -> int:
        return len(stiefel.reflection_layout(*self.shape)[0])

    def for_density(self) -> Self:
        p, pinned = self.shape[1], self.roughness >= PINNED
        least, scales, weights = kept_table(tuple(np.sort(self.roughness[~pinned]).tolist()), p)
        if pinned.any():
            # Entries that are held near 0 are normal, so their share of the constant has a closed form.
            scales, weights = np.append(scales, PINNED), np.append(weights, pinned.sum() * p / 2)
        return replace(self, constant=(least, scales, weights))

    def stiffness(self, values: Values) -> Array:
        return (values[self.reads[0]] * self.roughness)[..., None]

    def log_constant(self, values: Values) -> Array:
        return -stiefel.bingham_log_constant(values[self.reads[0]][0], *self.constant)

    def draw(self, values: Values, rng: np.random.Generator, n: int) -> np.ndarray:
        order = np.argsort(self.roughness, kind="stable")
        drawn = stiefel.draw_eigenvectors(
            rng, values[self.reads[0]][:, 0], self.roughness[order], self.shape[1]
        )
        return drawn[:, np.argsort(order)]

    def coordinates(self, start: Start) -> Coordinates:
        assert self.index is not None
        columns, (size, p), roughness = self.read(start.parameters), self.shape, self.roughness[:, None]
        frame = stiefel.completed(columns, self.roughness)
        bend, exposure = frame.T @ (roughness * frame), np.diag(frame.T @ start.grams[self.index] @ frame)
        strength = exposure / start.observations.n_subjects
        own, other = stiefel.reflection_layout(size, p)
        outward, later = other >= p, np.arange(p)[:, None] < np.arange(size)
        return Turns(
            start=np.zeros(len(own)),
            reads=(*self.reads, "eigenvalue"),
            frame=frame,
            first=start.structure.component_slices[self.index].start,
            n_components=p,
            toward=np.maximum(np.cumsum(later).reshape(later.shape) - 1, 0),
            later=later * 1.0,
            own=(np.arange(p)[:, None] == own) * 1.0,
            other=(np.arange(p)[:, None] == other) * 1.0,
            n_free=size - 1.0 - np.arange(p),
            exposure=exposure[other],
            own_strength=strength[own],
            other_strength=strength[other],
            roughness=outward * bend[other, other],
            drag=outward * bend[own, other],
            pilot_weight=np.array(start.weights[EIGENFUNCTION, self.index]),
        )


def kept_table(roughness: tuple[float, ...], p: int) -> tuple[np.ndarray, ...]:
    """Give `bingham_table`, which takes longer to simulate than a small pilot takes to fit."""

    def build() -> Entry:
        return b"", {"table": [part.tolist() for part in stiefel.bingham_table(roughness, p)]}

    return tuple(np.array(part) for part in kept(repr((roughness, p)), ".table", build)[1]["table"])
