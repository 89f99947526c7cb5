"""Families for diaries with many days of no use."""

from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from bayesjm.errors import InputError
from bayesjm.model.arrays import Array, expit, namespace, softplus
from bayesjm.model.parts.families import LOG_2PI, NegativeBinomial, Poisson
from bayesjm.model.parts.family import Family
from bayesjm.model.parts.plugin import Parameter
from bayesjm.model.priors import Prior

_ZERO_PROBABILITY = Parameter(
    "zero_probability", Prior("Normal", mu=-1, sigma=1.5), start=0.2, is_probability=True
)


class ZeroInflatedPoisson(Poisson):
    """Counts, each of which is replaced by 0 with one probability for everyone."""

    name, description = "zero_inflated_poisson", "zero-inflated Poisson, with a log link,"
    parameters: tuple[Parameter, ...] = (_ZERO_PROBABILITY,)
    is_log_concave = False
    counts: Family = Poisson()

    def logp(self, y: Array, x: Array, trials: Array, own: list[Array]) -> Array:
        (share, *rest), xp = own, namespace(y, x, *own)
        count = self.counts.logp(y, x, trials, rest)
        at_zero = xp.log(share + (1 - share) * xp.exp(xp.where(y > 0, 0.0, count)))
        return xp.where(y > 0, xp.log1p(-share) + count, at_zero)

    def draw(self, rng: np.random.Generator, x: np.ndarray, trials: Array, own: list[Array]) -> np.ndarray:
        return self.counts.draw(rng, x, trials, own[1:]) * (rng.random(x.shape) > own[0])

    def expected(self, x: np.ndarray, own: list[Array]) -> np.ndarray:
        return (1 - own[0]) * np.exp(x)


class ZeroInflatedNegativeBinomial(ZeroInflatedPoisson):
    """The same, for negative binomial counts."""

    name, description = "zero_inflated_negative_binomial", "zero-inflated negative binomial, with a log link,"
    parameters = (_ZERO_PROBABILITY, *NegativeBinomial.parameters)
    counts = NegativeBinomial()


class HurdleLogNormal(Family):
    """Amounts: x is the log odds of any use, and the log of an amount is normal around level + slope × x."""

    name, description = (
        "hurdle_lognormal",
        "zero or log-normal, with the log odds of use and the log amount both",
    )
    needs, labels, is_log_concave = "amounts from 0 up", ("Mean amount", "Log odds of use"), True
    parameters: tuple[Parameter, ...] = (
        Parameter("amount_level", Prior("Normal", sigma=20)),
        Parameter("amount_slope", Prior("Normal", sigma=1)),
        Parameter("amount_sd", Prior("HalfNormal", sigma=1.5)),
    )

    def fitted_to(self, y: np.ndarray) -> Self:
        if y.all() or len(np.unique(y)) < 3:
            raise InputError(
                "The hurdle_lognormal family needs zeros, and amounts that differ. Without zeros, fit the "
                "amounts' logarithms as gaussian; with one amount, use bernoulli."
            )
        logs, fitted, (level, slope, sd) = np.log(y[y > 0]), copy(self), self.parameters
        fitted.parameters = (replace(level, start=logs.mean()), slope, replace(sd, start=logs.std()))
        return fitted

    def logp(self, y: Array, x: Array, trials: Array, own: list[Array]) -> Array:
        (level, slope, sd), xp = own, namespace(y, x, *own)
        gap = xp.log(xp.where(y > 0, y, 1.0)) - level - slope * x
        return xp.where(y > 0, x - xp.log(sd) - gap * gap * (0.5 / (sd * sd)), 0.0) - softplus(x)

    def constant(self, y: Array, trials: Array) -> Array:
        xp = namespace(y)
        return xp.where(y > 0, -xp.log(xp.where(y > 0, y, 1.0)) - LOG_2PI / 2, 0.0)

    def draw(self, rng: np.random.Generator, x: np.ndarray, trials: Array, own: list[Array]) -> np.ndarray:
        return np.where(rng.random(x.shape) < expit(x), self.draw_nonzero(rng, x, trials, own), 0)

    def draw_nonzero(
        self, rng: np.random.Generator, x: np.ndarray, trials: Array, own: list[Array]
    ) -> np.ndarray:
        return rng.lognormal(own[0] + own[1] * x, own[2])

    def expected(self, x: np.ndarray, own: list[Array]) -> np.ndarray:
        return expit(x) * np.exp(own[0] + own[1] * x + own[2] ** 2 / 2)

    def rough_curve(self, y: np.ndarray, trials: Array) -> np.ndarray:
        return np.where(y > 0, np.log(5), -np.log(5))

    def remembered(self, y: np.ndarray, trials: Array) -> np.ndarray:
        return (y > 0) * 1.0

    def allows(self, y: np.ndarray, trials: Array) -> np.ndarray:
        return np.isfinite(y) & (y >= 0)
