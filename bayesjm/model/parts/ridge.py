"""The sampler's coordinates for penalised spline coefficients."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayesjm.model.arrays import Array, namespace


@dataclass(frozen=True)
class Ridge:
    """Coordinates that stay standard as the penalty's weight moves.

    Along ``directions`` both the penalty and the data's rough information are diagonal. A direction
    is centred where the data dominate, and non-centred where the penalty does.
    """

    directions: Array
    information: Array
    pull: Array
    penalised: Array

    @classmethod
    def around(
        cls, estimate: np.ndarray, information: np.ndarray, penalty: np.ndarray, weight: Array
    ) -> Self:
        """Diagonalise the information and the diagonal ``penalty`` together."""
        free, bound = np.flatnonzero(penalty == 0), np.flatnonzero(penalty)
        units = np.eye(len(penalty))
        within = information[np.ix_(free, free)]
        # Each penalised term sheds what the free ones could explain, which leaves its penalty as it was.
        bends = units[bound] - np.linalg.solve(within, information[np.ix_(free, bound)]).T @ units[free]
        bends /= np.sqrt(penalty[bound])[:, None]
        bends = np.linalg.eigh(bends @ information @ bends.T)[1].T @ bends
        directions = np.vstack([np.linalg.inv(np.linalg.cholesky(within)) @ units[free], bends])
        seen = np.maximum(((directions @ information) * directions).sum(axis=1), 0)
        penalised = (np.arange(len(penalty)) >= len(free)) * 1.0
        pull = (seen + weight * penalised) * np.linalg.solve(directions.T, estimate)
        return cls(directions, seen, pull, penalised)

    def place(self, free: Array, weight: Array) -> tuple[Array, Array]:
        """Give the coefficients and the log Jacobian."""
        xp = namespace(free, weight)
        precision = self.information + weight * self.penalised
        coefficients = (self.pull / precision + free / xp.sqrt(precision)) @ self.directions
        return coefficients, -0.5 * xp.log(precision).sum(axis=-1)

    def locate(self, coefficients: Array, weight: Array) -> Array:
        """Undo `place`."""
        precision = self.information + weight * self.penalised
        along = coefficients @ np.linalg.inv(self.directions)
        return (along - self.pull / precision) * namespace(precision).sqrt(precision)
