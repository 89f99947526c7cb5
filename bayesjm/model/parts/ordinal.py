"""The family for ratings."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from bayesjm.errors import InputError, name_some
from bayesjm.model.arrays import Array, expit, namespace, softplus
from bayesjm.model.parts.family import Family
from bayesjm.model.parts.plugin import Parameter
from bayesjm.model.priors import Prior

_MOST_LEVELS = 21
_WIDTH = Prior("Gamma", alpha=2, beta=1)


class Ordinal(Family):
    """Ordered categories: x plus logistic noise, cut at 0 and then after each inner category's width.

    ``levels`` are the categories' values, which are taken from the data unless they are given.
    """

    name, description = "ordinal", "ordinal, with a cumulative logit link,"
    labels, is_log_concave = ("Mean rating", "Log odds above the lowest"), True

    def __init__(self, levels: Sequence[float] = ()) -> None:
        self.levels = [float(level) for level in levels]
        if len(self.levels) > _MOST_LEVELS or not (np.diff(self.levels) > 0).all():
            raise InputError(
                f"The ordinal family takes up to {_MOST_LEVELS} categories in rising order, not "
                f"{len(self.levels)}. "
                "Merge them, or use gaussian."
            )
        self.needs = (
            f"the fitted categories ({name_some(f'{v:g}' for v in self.levels)})"
            if levels
            else "whole numbers"
        )
        inner = range(2, len(self.levels))
        self.parameters = tuple(
            Parameter(f"category_width_{k}", _WIDTH, start=4 / len(self.levels)) for k in inner
        )

    @property
    def settings(self) -> dict[str, Any]:
        return {"levels": self.levels}

    def fitted_to(self, y: np.ndarray) -> Self:
        return self if self.levels else type(self)(np.unique(y).tolist())

    def logp(self, y: Array, x: Array, trials: Array, own: list[Array]) -> Array:
        xp, inner = namespace(y, x, *own), list(zip(self.levels[1:-1], own, strict=True))
        lower = sum(xp.where(y > level, width, 0.0) for level, width in inner)
        upper = sum(xp.where(y >= level, width, 0.0) for level, width in inner)
        between = sum(
            xp.where(abs(y - level) < 0.5, xp.log(-xp.expm1(-width)), 0.0) for level, width in inner
        )
        above = xp.where(y > self.levels[0], softplus(lower - x), 0.0)
        return between - above - xp.where(y < self.levels[-1], softplus(x - upper), 0.0)

    def _cuts(self, own: list[Array]) -> list[Array]:
        return [sum(own[:k]) for k in range(len(self.levels) - 1)]

    def draw(self, rng: np.random.Generator, x: np.ndarray, trials: Array, own: list[Array]) -> np.ndarray:
        noisy = x + rng.logistic(size=x.shape)
        return np.array(self.levels)[sum(noisy > cut for cut in self._cuts(own))]

    def expected(self, x: np.ndarray, own: list[Array]) -> np.ndarray:
        steps = zip(np.diff(self.levels), self._cuts(own), strict=True)
        return sum((step * expit(x - cut) for step, cut in steps), np.array(self.levels[0]))

    def rough_curve(self, y: np.ndarray, trials: Array) -> np.ndarray:
        return (np.searchsorted(self.levels, y) - 0.5) * 4 / len(self.levels)

    def remembered(self, y: np.ndarray, trials: Array) -> np.ndarray:
        return np.searchsorted(self.levels, y) / (len(self.levels) - 1)

    def allows(self, y: np.ndarray, trials: Array) -> np.ndarray:
        return np.isin(y, self.levels) if self.levels else np.isfinite(y) & (y == np.round(y))
