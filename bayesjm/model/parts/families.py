"""The classical families."""

import numpy as np
from scipy.special import expit, logit

from bayesjm.model.arrays import Array, gammaln, namespace, softplus
from bayesjm.model.parts.family import Family
from bayesjm.model.parts.plugin import Parameter

LOG_2PI = float(np.log(2 * np.pi))


class Gaussian(Family):
    """Normal noise around the curve."""

    name, description, labels = "gaussian", "Gaussian", ("Value", "Value")
    parameters = (Parameter("noise_variance", "noise_sd", start=0.5, has_unit=True, power=2),)
    has_unit = is_log_concave = True

    @staticmethod
    def from_squares(squares: Array, count: Array, log_sd: Array) -> Array:
        """Give `logp` for ``count`` values whose squared residuals add up to ``squares``."""
        return -0.5 * namespace(log_sd).exp(-2 * log_sd) * squares - count * log_sd

    def logp(self, y: Array, x: Array, trials: Array, own: list[Array]) -> Array:
        return self.from_squares((y - x) ** 2, 1.0, namespace(own[0]).log(own[0]))

    def constant(self, y: Array, trials: Array) -> Array:
        return 0 * y - LOG_2PI / 2

    def draw(self, rng: np.random.Generator, x: np.ndarray, trials: Array, own: list[Array]) -> np.ndarray:
        return rng.normal(x, own[0])


class StudentT(Family):
    """Student's t noise around the curve, with estimated degrees of freedom."""

    name, description, labels = "student_t", "Student t", ("Value", "Value")
    parameters = (
        Parameter("noise_scale", "noise_sd", start=0.5, has_unit=True),
        Parameter("degrees_of_freedom", "degrees_of_freedom", start=5),
    )
    has_unit = True

    def logp(self, y: Array, x: Array, trials: Array, own: list[Array]) -> Array:
        (scale, nu), xp = own, namespace(x, *own)
        height = gammaln((nu + 1) / 2) - gammaln(nu / 2) - xp.log(nu) / 2 - xp.log(scale)
        return height - (nu + 1) / 2 * xp.log1p((y - x) ** 2 * (1 / (nu * scale * scale)))

    def constant(self, y: Array, trials: Array) -> Array:
        return 0 * y - np.log(np.pi) / 2

    def draw(self, rng: np.random.Generator, x: np.ndarray, trials: Array, own: list[Array]) -> np.ndarray:
        return x + own[0] * rng.standard_t(own[1], x.shape)


class Binomial(Family):
    """Successes out of a known number of trials, with a logit link."""

    name, description, labels = "binomial", "binomial, with a logit link,", ("Probability", "Log odds")
    needs = "whole numbers from 0 to the (whole) number of trials"
    uses_trials = is_log_concave = True

    def logp(self, y: Array, x: Array, trials: Array, own: list[Array]) -> Array:
        return y * x - trials * softplus(x)

    def constant(self, y: Array, trials: Array) -> Array:
        return gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)

    def draw(self, rng: np.random.Generator, x: np.ndarray, trials: Array, own: list[Array]) -> np.ndarray:
        return rng.binomial(np.asarray(trials).astype(int), expit(x))

    def expected(self, x: np.ndarray, own: list[Array]) -> np.ndarray:
        return expit(x)

    def rough_curve(self, y: np.ndarray, trials: Array) -> np.ndarray:
        return logit((y + 0.25) / (trials + 0.5))

    def allows(self, y: np.ndarray, trials: Array) -> np.ndarray:
        return is_count(y) & is_count(trials) & (y <= trials)


class Bernoulli(Binomial):
    """Use or no use, with a logit link: one trial a value."""

    name, description, needs, uses_trials = "bernoulli", "Bernoulli, with a logit link,", "0 or 1", False

    def advice(self, y: np.ndarray) -> str:
        if np.isin(y, (1, 2)).all():
            return "They look coded 1/2: recode them so that 0 is no and 1 is yes."
        return "For use / no use from amounts, set transform='use'." * bool((y >= 0).all())


class Poisson(Family):
    """Counts, with a log link."""

    name, description, labels = "poisson", "Poisson, with a log link,", ("Count", "Log mean count")
    needs = "whole numbers from 0 up"
    takes_exposure = is_log_concave = True

    def logp(self, y: Array, x: Array, trials: Array, own: list[Array]) -> Array:
        return y * x - namespace(x).exp(x)

    def constant(self, y: Array, trials: Array) -> Array:
        return -gammaln(y + 1)

    def draw(self, rng: np.random.Generator, x: np.ndarray, trials: Array, own: list[Array]) -> np.ndarray:
        return _draw_counts(rng, np.exp(x))

    def expected(self, x: np.ndarray, own: list[Array]) -> np.ndarray:
        return np.exp(x)

    def rough_curve(self, y: np.ndarray, trials: Array) -> np.ndarray:
        return np.log(y + 0.5)

    def remembered(self, y: np.ndarray, trials: Array) -> np.ndarray:
        return np.log1p(y)

    def allows(self, y: np.ndarray, trials: Array) -> np.ndarray:
        return is_count(y)


class NegativeBinomial(Poisson):
    """Counts with mean μ = eˣ and variance μ + μ² / dispersion."""

    name, description = "negative_binomial", "negative binomial, with a log link,"
    parameters = (Parameter("dispersion", "dispersion", start=3),)

    def logp(self, y: Array, x: Array, trials: Array, own: list[Array]) -> Array:
        size, odds = own[0], x - namespace(own[0]).log(own[0])
        return gammaln(y + size) - gammaln(size) + y * odds - (y + size) * softplus(odds)

    def draw(self, rng: np.random.Generator, x: np.ndarray, trials: Array, own: list[Array]) -> np.ndarray:
        return _draw_counts(rng, rng.gamma(own[0], np.exp(x) / own[0]))


def is_count(x: np.ndarray) -> np.ndarray:
    """Mark the whole numbers from 0 up."""
    return np.isfinite(x) & (x >= 0) & (x == np.round(x))


def _draw_counts(rng: np.random.Generator, rate: np.ndarray) -> np.ndarray:
    # A wide prior can ask for rates that NumPy refuses; there the count equals its rate to 7 digits.
    huge = rate > 1e15
    return np.where(huge, rate, rng.poisson(np.where(huge, 0, rate)))
