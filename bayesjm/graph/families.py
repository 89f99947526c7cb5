"""The laws that a trajectory's values can follow, given the latent curve X(t)."""

from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import expit, logit

from bayesjm.errors import unknown_name
from bayesjm.graph.arrays import Array, gammaln, namespace, softplus

LOG_2PI = float(np.log(2 * np.pi))


class Nuisance(NamedTuple):
    """A positive parameter of a family, held as its logarithm.

    Attributes
    ----------
    prior : str
        The field of `Priors` that holds its prior.
    row : str
        Its name in summaries, where it is raised to ``power``.
    power : int
        2 to report a variance in place of a standard deviation.
    has_unit : bool
        Whether it is measured in the values' unit.
    start : float
        Where a pilot estimate starts.
    """

    prior: str
    row: str
    power: int
    has_unit: bool
    start: float


class Family:
    """A law for a value y given the curve x. ``nuisance`` is a list of log parameters throughout."""

    name: ClassVar[str]
    nuisance: ClassVar[tuple[Nuisance, ...]] = ()
    #: Whether values have a unit, and so are centred and scaled before fitting.
    has_unit: ClassVar[bool] = False

    def kernel(self, y: Array, x: Array, trials: Array, nuisance: list[Array]) -> Array:
        """Give the terms of log p(y | x) that hold a parameter."""
        raise NotImplementedError

    def constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """Give the rest of log p(y | x)."""
        return np.zeros_like(y)

    def expected(self, x: np.ndarray) -> np.ndarray:
        """Give the mean of a value, per trial: the inverse link."""
        return x

    def rough_curve(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """Give a finite guess of x from each value alone."""
        return y

    def draw(self, rng: np.random.Generator, x: np.ndarray, trials: Array, nuisance: list[Array]) -> Array:
        """Draw values."""
        raise NotImplementedError


class Gaussian(Family):
    """Normal noise around the curve."""

    name = "gaussian"
    nuisance = (Nuisance("noise_sd", "noise_variance", 2, True, 0.5),)
    has_unit = True

    def from_squares(self, squares: Array, count: Array, log_sd: Array) -> Array:
        """Give the kernel of ``count`` values whose squared residuals add up to ``squares``."""
        return -0.5 * namespace(log_sd).exp(-2 * log_sd) * squares - count * log_sd

    def kernel(self, y: Array, x: Array, trials: Array, nuisance: list[Array]) -> Array:
        return self.from_squares((y - x) ** 2, 1.0, nuisance[0])

    def constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.full_like(y, -LOG_2PI / 2)

    def draw(self, rng: np.random.Generator, x: np.ndarray, trials: Array, nuisance: list[Array]) -> Array:
        return rng.normal(x, np.exp(nuisance[0]))


class StudentT(Family):
    """Student's t noise around the curve, with estimated degrees of freedom."""

    name = "student_t"
    nuisance = (
        Nuisance("noise_sd", "noise_scale", 1, True, 0.5),
        Nuisance("degrees_of_freedom", "degrees_of_freedom", 1, False, 5.0),
    )
    has_unit = True

    def kernel(self, y: Array, x: Array, trials: Array, nuisance: list[Array]) -> Array:
        log_scale, log_nu = nuisance
        xp = namespace(x, log_scale)
        nu = xp.exp(log_nu)
        height = gammaln((nu + 1) / 2) - gammaln(nu / 2) - log_nu / 2 - log_scale
        return height - (nu + 1) / 2 * xp.log1p((y - x) ** 2 * xp.exp(-2 * log_scale - log_nu))

    def constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.full_like(y, -np.log(np.pi) / 2)

    def draw(self, rng: np.random.Generator, x: np.ndarray, trials: Array, nuisance: list[Array]) -> Array:
        return x + np.exp(nuisance[0]) * rng.standard_t(np.exp(nuisance[1]), x.shape)


class Binomial(Family):
    """Successes out of a known number of trials, with a logit link."""

    name = "binomial"

    def kernel(self, y: Array, x: Array, trials: Array, nuisance: list[Array]) -> Array:
        return y * x - trials * softplus(x)

    def constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)

    def expected(self, x: np.ndarray) -> np.ndarray:
        return expit(x)

    def rough_curve(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return logit((y + 0.25) / (trials + 0.5))

    def draw(self, rng: np.random.Generator, x: np.ndarray, trials: Array, nuisance: list[Array]) -> Array:
        return rng.binomial(np.asarray(trials).astype(int), expit(x))


class Bernoulli(Binomial):
    """Use or no use, with a logit link: one trial a value."""

    name = "bernoulli"


class Poisson(Family):
    """Counts, with a log link."""

    name = "poisson"

    def kernel(self, y: Array, x: Array, trials: Array, nuisance: list[Array]) -> Array:
        return y * x - namespace(x).exp(x)

    def constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return -gammaln(y + 1)

    def expected(self, x: np.ndarray) -> np.ndarray:
        return np.exp(x)

    def rough_curve(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.log(y + 0.5)

    def draw(self, rng: np.random.Generator, x: np.ndarray, trials: Array, nuisance: list[Array]) -> Array:
        return _draw_counts(rng, np.exp(x))


class NegativeBinomial(Poisson):
    """Counts with mean μ = eˣ and variance μ + μ² / dispersion."""

    name = "negative_binomial"
    nuisance = (Nuisance("dispersion", "dispersion", 1, False, 3.0),)

    def kernel(self, y: Array, x: Array, trials: Array, nuisance: list[Array]) -> Array:
        size, odds = namespace(nuisance[0]).exp(nuisance[0]), x - nuisance[0]
        return gammaln(y + size) - gammaln(size) + y * odds - (y + size) * softplus(odds)

    def draw(self, rng: np.random.Generator, x: np.ndarray, trials: Array, nuisance: list[Array]) -> Array:
        return _draw_counts(rng, rng.gamma(np.exp(nuisance[0]), np.exp(x - nuisance[0])))


def _draw_counts(rng: np.random.Generator, rate: np.ndarray) -> np.ndarray:
    # A wide prior can ask for rates that NumPy refuses; there the count equals its rate to 7 digits.
    huge = rate > 1e15
    return np.where(huge, rate, rng.poisson(np.where(huge, 0, rate)))


FAMILIES = {
    family.name: family
    for family in (Gaussian(), Bernoulli(), Binomial(), Poisson(), NegativeBinomial(), StudentT())
}


def family_named(name: str) -> Family:
    """Look a family up by its name."""
    if not isinstance(name, str) or name not in FAMILIES:
        raise unknown_name("family", name, FAMILIES)
    return FAMILIES[name]
