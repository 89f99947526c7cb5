"""The laws of a simulated value given the latent curve. They share no code with the fitted families."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayesjm.errors import InputError
from bayesjm.simulation.settings import Settings

#: Each family's own keys in a design.
FAMILIES = {
    "gaussian": ["noise_variance"],
    "bernoulli": [],
    "poisson": [],
    "negative_binomial": ["dispersion"],
    "binomial": ["trials"],
    "student_t": ["scale", "degrees_of_freedom"],
    "zero_inflated_poisson": ["zero_probability"],
    "zero_inflated_negative_binomial": ["dispersion", "zero_probability"],
    "hurdle_lognormal": ["amount_level", "amount_slope", "amount_sd"],
    "ordinal": ["widths"],
}
CONTINUOUS = ("gaussian", "student_t")
COUNTS = ("poisson", "negative_binomial", "zero_inflated_poisson", "zero_inflated_negative_binomial")
_MAX_LOG_COUNT = 30


def read_parameters(family: str, table: Settings) -> dict[str, float]:
    """Read a family's own values; an ordinal family's ``widths`` become one value for each category."""
    own: dict[str, float] = {}
    for key in FAMILIES[family]:
        match key:
            case "trials":
                own[key] = table.count(key, "trials")
            case "degrees_of_freedom":
                own[key] = table.number(key, "positive", 4)
            case "amount_level" | "amount_slope":
                own[key] = table.number(key, default=0)
            case "zero_probability":
                own[key] = table.number(key, "share")
                if own[key] == 1:
                    raise table.error(key, "below 1")
            case "widths":
                widths = table.numbers(key, "positive").tolist()
                if not widths:
                    raise table.error(key, "a list with a width for each category but the first and the last")
                own |= {f"category_width_{j}": width for j, width in enumerate(widths, 2)}
            case _:
                own[key] = table.number(key, "positive")
    return own


def value_law(family: str, own: dict[str, float], latent: np.ndarray) -> Any:
    """Give the values' distribution, with SciPy's ``rvs`` and ``ppf``."""
    from scipy import stats  # slow to import, and a fit to real data does without

    match family:
        case "gaussian":
            return stats.norm(latent, np.sqrt(own["noise_variance"]))
        case "student_t":
            return stats.t(own["degrees_of_freedom"], latent, own["scale"])
        case "bernoulli" | "binomial":
            return stats.binom(own.get("trials", 1), special.expit(latent))
        case "ordinal":
            return _Ordinal(latent, np.cumsum([0, *own.values()]))
        case "hurdle_lognormal":
            median = np.exp(own["amount_level"] + own["amount_slope"] * latent)
            return _ExtraZeros(special.expit(-latent), stats.lognorm(own["amount_sd"], scale=median))
    if (latent > _MAX_LOG_COUNT).any():
        raise InputError(f"The mean count reaches exp({latent.max():.0f}); the curves are on the log scale.")
    counts: Any
    if "dispersion" in own:
        counts = stats.nbinom(own["dispersion"], own["dispersion"] / (own["dispersion"] + np.exp(latent)))
    else:
        counts = stats.poisson(np.exp(latent))
    return _ExtraZeros(own["zero_probability"], counts) if "zero_probability" in own else counts


def remembered(family: str, own: dict[str, float], values: np.ndarray) -> np.ndarray:
    """Give g(y): what an earlier value adds to the latent curve, for each unit of its coefficient."""
    if family in COUNTS:
        return np.log1p(values)
    if family == "ordinal":
        return values / (len(own) + 1)
    return values / own["trials"] if family == "binomial" else (values > 0).astype(float)


@dataclass(frozen=True)
class _ExtraZeros:
    """Zero with some chance, and otherwise a draw from a law that is never negative."""

    chance: float | np.ndarray
    rest: Any

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        values = self.rest.rvs(size=size, random_state=random_state)
        return np.where(random_state.random(size) < self.chance, 0, values)

    def ppf(self, level: np.ndarray) -> np.ndarray:
        above = level > self.chance
        within = np.divide(level - self.chance, 1 - self.chance, out=np.full(level.shape, 0.5), where=above)
        return np.where(above, self.rest.ppf(within), 0)


@dataclass(frozen=True)
class _Ordinal:
    """The number of cut points that the latent value, plus logistic noise, lies above."""

    latent: np.ndarray
    cuts: np.ndarray

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        return self.ppf(random_state.random(size))

    def ppf(self, level: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.cuts, self.latent + special.logit(level))
