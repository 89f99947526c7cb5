"""A design's covariates: their distributions, and their effects on the hazard or on a trajectory."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesjm.limits import check_limit
from bayesjm.simulation.settings import Settings

_DISTRIBUTIONS = {
    "bernoulli": ["probability"],
    "normal": ["mean", "sd"],
    "uniform": ["range"],
    "poisson": ["mean"],
    "categorical": ["levels", "shares"],
}


@dataclass(frozen=True)
class Effect:
    """What one covariate adds to a linear predictor; nothing at 0, or at its reference level.

    Attributes
    ----------
    column : str
    terms : dict
        The coefficients, by the names of the covariate's columns in the design matrix.
    by_level : dict or None
        For a categorical covariate, each level's contrast with the reference.
    """

    column: str
    terms: dict[str, float]
    by_level: dict[str, float] | None = None

    def __call__(self, people: pd.DataFrame) -> np.ndarray:
        """Evaluate it for each row."""
        if self.by_level is None:
            return people[self.column].to_numpy() * self.terms[self.column]
        return people[self.column].map(self.by_level).to_numpy(float)


class CovariateDesign:
    """One covariate's distribution and its log hazard ratio η.

    Attributes
    ----------
    eta : Effect
    """

    def __init__(self, name: str, table: Settings) -> None:
        self.name = name
        self.distribution = table.choice("distribution", _DISTRIBUTIONS)
        table.allow(["distribution", "eta", *_DISTRIBUTIONS[self.distribution]])
        self.levels: list[str] = []
        match self.distribution:
            case "bernoulli":
                self.parameters = [table.number("probability", "share", 0.5)]
            case "normal":
                self.parameters = [table.number("mean", default=0), table.number("sd", "positive", 1)]
            case "uniform":
                self.parameters = sorted(table.numbers("range", size=2))
            case "poisson":
                self.parameters = [table.number("mean", "positive")]
                if self.parameters[0] > 1e15:
                    raise table.error("mean", "at most 1e15")
            case _:
                levels = table.get("levels")
                self.levels = [str(level) for level in levels] if isinstance(levels, list) else []
                if len(set(self.levels)) < max(2, len(self.levels)):
                    raise table.error("levels", "a list of two or more different names")
                check_limit("levels", len(self.levels), f"In [{table.name}]")
                self.parameters = list(table.shares("shares", len(self.levels)))
        self.eta = self.read_effect(table, "eta")

    def read_effect(self, table: Settings, key: str) -> Effect:
        """Read a number, or for a categorical covariate a list or table by level; what is absent is 0."""
        if not self.levels:
            return Effect(self.name, {self.name: table.number(key, default=0)})
        if isinstance(table.content.get(key), Mapping):
            by_level = table.table(key)
            by_level.allow(self.levels)
            effects = [by_level.number(level, default=0) for level in self.levels]
        else:
            effects = table.numbers(key, default=[0.0] * len(self.levels), size=len(self.levels)).tolist()
        # A formula contrasts each level with the first in sorted order.
        ordered = sorted(zip(self.levels, effects, strict=True))
        contrasts = {level: effect - ordered[0][1] for level, effect in ordered}
        terms = {f"{self.name}[{level}]": contrasts[level] for level, _ in ordered[1:]}
        return Effect(self.name, terms, contrasts)

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the covariate for so many people."""
        match self.distribution:
            case "categorical":
                return np.array(self.levels)[rng.choice(len(self.levels), size, p=self.parameters)]
            case "bernoulli":
                return rng.binomial(1, self.parameters[0], size)
            case "poisson":
                return rng.poisson(self.parameters[0], size)
            case "uniform":
                return rng.uniform(self.parameters[0], self.parameters[1], size)
        return rng.normal(self.parameters[0], self.parameters[1], size)
