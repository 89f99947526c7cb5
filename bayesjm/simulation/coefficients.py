"""A true log hazard ratio, which is a number or changes over follow-up."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bayesjm.simulation.expressions import Expression
from bayesjm.simulation.settings import Settings


@dataclass(frozen=True)
class Coefficient:
    """A constant plus multiples of expressions in t."""

    constant: float = 0.0
    curves: tuple[tuple[float, Expression], ...] = ()

    @classmethod
    def read(cls, table: Settings, key: str) -> "Coefficient":
        """Read a number or an expression in t; what is absent is 0."""
        if not isinstance(table.get(key, 0), str):
            return cls(table.number(key, default=0))
        curve = table.expression(key)
        if curve.has_time:
            return cls(0.0, ((1.0, curve),))
        if not np.isfinite(value := float(curve(0))):
            raise table.error(key, "finite")
        return cls(value)

    @classmethod
    def read_list(cls, table: Settings, key: str, size: int) -> list["Coefficient"]:
        """Read so many of them; if the key is absent, all are 0."""
        written = table.get(key, [0] * size)
        if not isinstance(written, list | tuple) or len(written) != size:
            raise table.error(key, f"a list of {size} numbers or expressions in t")
        return [cls.read(Settings({key: each}, table.name), key) for each in written]

    def __call__(self, t: ArrayLike) -> np.ndarray:
        """Evaluate it at these times."""
        return sum((weight * curve(t) for weight, curve in self.curves), np.full(np.shape(t), self.constant))

    def __mul__(self, factor: float) -> "Coefficient":
        curves = tuple((weight * factor, curve) for weight, curve in self.curves)
        return Coefficient(float(self.constant * factor) + 0.0, curves)  # adding 0 turns -0 into 0

    def __sub__(self, other: "Coefficient") -> "Coefficient":
        return Coefficient(self.constant - other.constant, self.curves + (other * -1).curves)
