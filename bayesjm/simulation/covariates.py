"""A design's covariates: their distributions, and their effects on the hazard or on a trajectory."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayesjm.errors import InputError
from bayesjm.limits import check_limit
from bayesjm.simulation.coefficients import Coefficient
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
    """One covariate's distribution, given the earlier ones, and its log hazard ratio η.

    Attributes
    ----------
    eta : dict of Coefficient
        By the names of the covariate's columns in the design matrix.
    """

    def __init__(self, name: str, table: Settings, earlier: Sequence["CovariateDesign"] = ()) -> None:
        self.name = name
        self.distribution = table.choice("distribution", _DISTRIBUTIONS)
        table.allow(["distribution", "eta", "depends_on", "missing", *_DISTRIBUTIONS[self.distribution]])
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
        self.eta = self.read_coefficients(table, "eta")
        parents = table.table("depends_on")
        if self.levels:
            parents.allow(self.levels)
        tables = [parents.table(level) for level in self.levels] or [parents]
        if late := {key for each in tables for key in each.content} - {z.name for z in earlier}:
            raise InputError(
                f"[{parents.name}] can name only covariates that are listed before {name}, not {min(late)!r}."
            )
        self._parents = [read_effects(each, earlier) for each in tables]

    def read_coefficients(self, table: Settings, key: str) -> dict[str, Coefficient]:
        """Read one, or for a categorical covariate a list or table by level; what is absent is 0."""
        if not self.levels:
            return {self.name: Coefficient.read(table, key)}
        if isinstance(table.content.get(key), Mapping):
            by_level = table.table(key)
            by_level.allow(self.levels)
            effects = [Coefficient.read(by_level, level) for level in self.levels]
        else:
            effects = Coefficient.read_list(table, key, len(self.levels))
        # A formula contrasts each level with the first in sorted order.
        (reference, *others), own = sorted(self.levels), dict(zip(self.levels, effects, strict=True))
        return {f"{self.name}[{level}]": own[level] - own[reference] for level in others}

    def read_effect(self, table: Settings, key: str) -> Effect:
        """Read the same, where nothing may change with time."""
        read = self.read_coefficients(table, key)
        if any(effect.curves for effect in read.values()):
            raise table.error(key, "constant in time")
        terms = {term: effect.constant for term, effect in read.items()}
        by_level = {level: terms.get(f"{self.name}[{level}]", 0.0) for level in self.levels}
        return Effect(self.name, terms, by_level or None)

    def columns(self, people: pd.DataFrame) -> Iterator[tuple[str, np.ndarray]]:
        """Give its columns of the design matrix, with their names."""
        if not self.levels:
            yield self.name, people[self.name].to_numpy()
        for level in sorted(self.levels)[1:]:
            yield f"{self.name}[{level}]", (people[self.name] == level).to_numpy(float)

    def draw(self, people: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
        """Draw the covariate for people who have the earlier ones."""
        size, first, independent = len(people), self.parameters[0], not any(self._parents)
        if self.levels and independent:
            return np.array(self.levels)[rng.choice(len(self.levels), size, p=self.parameters)]
        shifts = np.array([total(effects, people) for effects in self._parents])
        match self.distribution:
            case "categorical":
                utility = np.log(self.parameters)[:, None] + shifts + rng.gumbel(size=shifts.shape)
                return np.array(self.levels)[utility.argmax(axis=0)]
            case "bernoulli":
                chance = first if independent else special.expit(special.logit(first) + shifts[0])
                return rng.binomial(1, chance, size)
            case "poisson":
                if (mean := first * np.exp(shifts[0])).max() > 1e15:
                    raise InputError(f"depends_on takes the mean of {self.name} past 1e15. Make it weaker.")
                return rng.poisson(mean)
            case "uniform":
                return rng.uniform(first, self.parameters[1], size) + shifts[0]
        return rng.normal(first, self.parameters[1], size) + shifts[0]


class Chance:
    """A probability, written as a share or as ``{ intercept = -1, effects = { z = 0.5 } }`` on the log odds.

    Attributes
    ----------
    intercept : float
    effects : list of Effect
    event : float
        What a seen event adds to the log odds, where the table may say so.
    """

    def __init__(
        self, table: Settings, key: str, covariates: Sequence[CovariateDesign], *, by_event: bool = False
    ) -> None:
        if isinstance(table.get(key), Mapping):
            own = table.table(key)
            own.allow(["intercept", "effects", *["event"] * by_event])
            self.intercept, self.event = own.number("intercept"), own.number("event", default=0)
            self.effects = read_effects(own.table("effects"), covariates)
        elif 0 < (share := table.number(key)) < 1:
            self.intercept, self.event, self.effects = float(special.logit(share)), 0.0, []
        else:
            raise table.error(key, "strictly between 0 and 1, or a table with an intercept")

    def __call__(self, people: pd.DataFrame, seen: np.ndarray | bool = False) -> np.ndarray:
        """Evaluate it for each row; ``seen`` says whose event was seen."""
        return special.expit(self.intercept + total(self.effects, people) + self.event * seen)


def read_effects(table: Settings, covariates: Sequence[CovariateDesign]) -> list[Effect]:
    """Read a table of effects by covariate."""
    table.allow(z.name for z in covariates)
    return [z.read_effect(table, z.name) for z in covariates if z.name in table]


def total(effects: Sequence[Effect], people: pd.DataFrame) -> np.ndarray:
    """Add up some effects for each row."""
    return sum((effect(people) for effect in effects), np.zeros(len(people)))


def read_missing(table: Settings, covariates: Sequence[CovariateDesign], *, event: bool) -> dict[str, Chance]:
    """Read the chance that each covariate is missing, which may depend only on what is always seen."""
    missing = {
        name: Chance(own, "missing", covariates, by_event=event)
        for name in table.content
        if "missing" in (own := table.table(name))
    }
    for name, chance in missing.items():
        if unseen := [effect.column for effect in chance.effects if effect.column in missing]:
            raise InputError(
                f"In [{table.name}.{name}], missing depends on {unseen[0]}, which can itself be missing. For "
                "values to be missing at random, name only covariates that are always seen."
            )
    return missing
