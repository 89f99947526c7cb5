"""The sampler's last change of each subject's coordinates, which takes out what whitening leaves."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayesjm.model.arrays import Array, namespace

# The square of the width over which a bend is spread, and the mean of √(that + u²) for a standard normal u.
_WIDTH, _MEAN_RADIUS = 4.0, 2.2185
#: The mean curvature of a bend of 1 under that law.
MEAN_CURVATURE = 0.387


@dataclass(frozen=True)
class Skew:
    """Gives whitened scores as ``shift`` + ``axes`` h(u), where h bends each entry of u along a hyperbola.

    The slope of h goes from 1 − ``bend`` on the left to 1 + ``bend`` on the right.
    """

    shift: Array
    axes: Array
    bend: Array

    @classmethod
    def none(cls, size: int, n_subjects: int) -> Self:
        """Give the map that changes nothing."""
        zeros = np.zeros((size, n_subjects))
        return cls(zeros, np.eye(size)[..., None] + zeros, zeros.copy())

    def place(self, free: Array) -> tuple[Array, Array]:
        """Give the whitened scores, and each entry's slope under h; ``axes`` add a constant Jacobian."""
        radius = namespace(free).sqrt(_WIDTH + free * free)
        bent = free + self.bend * (radius - _MEAN_RADIUS)
        return self.shift + (self.axes * bent[..., None, :, :]).sum(axis=-2), 1 + self.bend * free / radius

    def locate(self, whitened: np.ndarray) -> np.ndarray:
        """Undo `place`."""
        inverse = np.linalg.inv(self.axes.transpose(2, 0, 1))
        bent = np.einsum("nab,...bn->...an", inverse, whitened - self.shift) + self.bend * _MEAN_RADIUS
        slack = 1 - self.bend**2
        return (bent - self.bend * np.sqrt(bent**2 + _WIDTH * slack)) / slack
