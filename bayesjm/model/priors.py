"""Priors. Each is stated on the standardised scale, so none depends on a unit."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np

from bayesjm.errors import InputError, unknown_name
from bayesjm.model.arrays import Array

#: The scale of σ_b's default prior, for a spline in time and for one in log time.
ROUGHNESS_SCALES = (30, 1)

# For each PyMC distribution: its parameters, and a way to draw from it that compiles nothing.
_DISTRIBUTIONS: dict[str, tuple[tuple[str, ...], Callable[..., np.ndarray]]] = {
    "Normal": (("mu", "sigma"), lambda g, n, mu, sigma: g.normal(mu, sigma, n)),
    "StudentT": (("nu", "mu", "sigma"), lambda g, n, nu, mu, sigma: mu + sigma * g.standard_t(nu, n)),
    "HalfNormal": (("sigma",), lambda g, n, sigma: np.abs(g.normal(0, sigma, n))),
    "HalfStudentT": (("nu", "sigma"), lambda g, n, nu, sigma: sigma * np.abs(g.standard_t(nu, n))),
    "LogNormal": (("mu", "sigma"), lambda g, n, mu, sigma: g.lognormal(mu, sigma, n)),
    "Exponential": (("lam",), lambda g, n, lam: g.exponential(1 / lam, n)),
    "Gamma": (("alpha", "beta"), lambda g, n, alpha, beta: g.gamma(alpha, 1 / beta, n)),
    "InverseGamma": (("alpha", "beta"), lambda g, n, alpha, beta: 1 / g.gamma(alpha, 1 / beta, n)),
}
_SIGNED = ("Normal", "StudentT")
_ON_THE_LINE = (
    "mean_trend",
    "beta",
    "eta",
    "hazard_level",
    "hazard_rise",
    "correlation",
    "memory",
    "trajectory_effect",
    "cure",
    "imputation",
)

type _Number = float | list[float] | tuple[float, ...] | None


@dataclass(frozen=True, init=False, repr=False)
class Prior:
    """A PyMC distribution, named so that it can be saved and written in a model file.

    Parameters
    ----------
    distribution : str
        ``Normal`` or ``StudentT`` for signed quantities. ``HalfNormal``, ``HalfStudentT``,
        ``LogNormal``, ``Exponential``, ``Gamma`` or ``InverseGamma`` for positive ones.
    mu, sigma, nu, alpha, beta, lam : float, optional
        Its parameters, under PyMC's names; ``mu`` defaults to 0. The prior for ``eta`` may give a
        list with an entry for each covariate column.

    Examples
    --------
    >>> Prior("StudentT", nu=4, sigma=2.5)
    StudentT(nu=4, mu=0, sigma=2.5)
    """

    distribution: str
    parameters: tuple[tuple[str, Any], ...]
    holds_arrays: ClassVar[bool] = False

    def __init__(
        self,
        distribution: str,
        *,
        mu: _Number = None,
        sigma: _Number = None,
        nu: _Number = None,
        alpha: _Number = None,
        beta: _Number = None,
        lam: _Number = None,
    ) -> None:
        if not isinstance(distribution, str) or distribution not in _DISTRIBUTIONS:
            raise unknown_name("prior distribution", distribution, _DISTRIBUTIONS)
        needed = _DISTRIBUTIONS[distribution][0]
        mu = 0.0 if mu is None and "mu" in needed else mu
        offered = {"mu": mu, "sigma": sigma, "nu": nu, "alpha": alpha, "beta": beta, "lam": lam}
        if {name for name, value in offered.items() if value is not None} != set(needed):
            raise InputError(f"A {distribution} prior takes exactly these parameters: {', '.join(needed)}.")
        object.__setattr__(self, "distribution", distribution)
        object.__setattr__(
            self, "parameters", tuple((name, _checked(name, offered[name])) for name in needed)
        )

    def __repr__(self) -> str:
        shown = (f"{k}={list(v)}" if isinstance(v, tuple) else f"{k}={v:.6g}" for k, v in self.parameters)
        return f"{self.distribution}({', '.join(shown)})"

    @property
    def is_signed(self) -> bool:
        """Whether it is a law on the whole line, and not on the positive numbers."""
        return self.distribution in _SIGNED

    def logp(self, value: Array) -> Array:
        """Give the summed log density of a symbolic value."""
        import pymc as pm

        arguments = {name: np.asarray(each) for name, each in self.parameters}
        return pm.logp(getattr(pm, self.distribution).dist(**arguments), value).sum()

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Draw independent values."""
        return _DISTRIBUTIONS[self.distribution][1](rng, shape, *(np.asarray(v) for _, v in self.parameters))

    def tiled(self, count: int) -> "Prior":
        """Give the same prior for ``count`` copies of a vector, end to end."""
        given = {name: each * count if isinstance(each, tuple) else each for name, each in self.parameters}
        return Prior(self.distribution, **given)

    def to_dict(self) -> dict[str, Any]:
        """Give the arguments that rebuild this prior."""
        return {"distribution": self.distribution, **dict(self.parameters)}


def _checked(name: str, value: Any) -> float | tuple[float, ...]:
    array = np.asarray(value)
    usable = array.dtype.kind in "if" and array.ndim <= 1 and np.isfinite(array).all()
    if not usable or (name != "mu" and (array <= 0).any()):
        kind = "finite" if name == "mu" else "positive"
        raise InputError(f"A prior's {name} must be a {kind} number, not {value!r}.")
    return float(array) if array.ndim == 0 else tuple(map(float, array))


@dataclass(frozen=True, kw_only=True)
class Priors:
    """The model's priors; give only those that should differ from the defaults.

    On the standardised scale the trajectory's window and the follow-up both run from 0 to 1, and
    covariates and Gaussian or Student-t values have mean 0 and standard deviation 1.

    Attributes
    ----------
    mean_trend : Prior
        The mean function's constant and linear coefficients, which the penalty leaves free.
    mean_roughness, eigenfunction_roughness : Prior
        1 / √h_μ and 1 / √h_ψ.
    score_sd : Prior
        Each √d_k, before they are put in order.
    noise_sd, degrees_of_freedom, dispersion : Prior
        The families' own parameters.
    correlation : Prior
        The free numbers behind correlations between trajectories; r / √(1 − r²) for two scores.
    beta : Prior
        Each β_k √d_1. One scale serves all of a trajectory's components, so that one that the data
        barely determine cannot become a free frailty.
    eta : Prior
        The log hazard ratio for one standard deviation of each covariate column. The default is applied
        to uncorrelated combinations of the columns instead, and is narrower for a small group.
    hazard_level, hazard_rise : Prior
        The mean and total rise of the least-squares line through the log hazard at its knots.
    hazard_roughness : Prior or None
        σ_b. By default half-normal with scale 30 for a spline in time, and 1 for one in log time.
        With a prior of your own, ``hazard="auto"`` means time.
    inflation : Prior or None
        An exponential density that multiplies the prior on β, in the log of the factor by which the risk
        that trajectories leave unmeasured enlarges the effects. By default its rate is 3 more than the
        number of components and covariate columns for a spline in log time, and there is none in time.
    memory : Prior
        Each lag's coefficient; for autoregressive noise its inverse hyperbolic tangent, or its log odds
        where it must be positive.
    trajectory_effect : Prior
        The shift of the latent curve for one standard deviation of each column.
    change_sd : Prior
        How much an effect changes: the SD, over the events, of the leading shape's part in the log hazard
        ratio for one standard deviation.
    cure : Prior
        The log odds of never having the event at average covariates, and its change for one standard
        deviation of each column.
    frailty_sd : Prior
        The SD of the sites' log hazard ratios.
    imputation : Prior
        Each coefficient in the laws of incomplete covariates.
    """

    mean_trend: Prior = Prior("Normal", sigma=5)
    mean_roughness: Prior = Prior("LogNormal", mu=3, sigma=2)
    eigenfunction_roughness: Prior = Prior("InverseGamma", alpha=1, beta=8)
    score_sd: Prior = Prior("HalfStudentT", nu=4, sigma=2.5)
    noise_sd: Prior = Prior("HalfNormal", sigma=1)
    degrees_of_freedom: Prior = Prior("Gamma", alpha=2, beta=0.1)
    dispersion: Prior = Prior("LogNormal", mu=1, sigma=2)
    correlation: Prior = Prior("StudentT", nu=4, sigma=0.7)
    beta: Prior = Prior("Normal", sigma=3.5)
    eta: Prior = Prior("Normal", sigma=2.5)
    hazard_level: Prior = Prior("Normal", sigma=10)
    hazard_rise: Prior = Prior("Normal", sigma=10)
    hazard_roughness: Prior | None = None
    inflation: Prior | None = None
    memory: Prior = Prior("Normal", sigma=1)
    trajectory_effect: Prior = Prior("Normal", sigma=2.5)
    change_sd: Prior = Prior("HalfNormal", sigma=0.5)
    cure: Prior = Prior("Normal", sigma=2.5)
    frailty_sd: Prior = Prior("HalfNormal", sigma=1)
    imputation: Prior = Prior("Normal", sigma=2.5)

    def __post_init__(self) -> None:
        for name, prior in vars(self).items():
            if prior is None and name in ("hazard_roughness", "inflation"):
                continue
            if not isinstance(prior, Prior):
                raise InputError(f"The prior for {name} must be a bayesjm.Prior, not {prior!r}.")
            if prior.is_signed != (name in _ON_THE_LINE):
                kind = "takes either sign" if name in _ON_THE_LINE else "is positive"
                raise InputError(f"{name} {kind}, so {prior.distribution} cannot be its prior.")
            if name == "inflation" and prior.distribution != "Exponential":
                raise InputError(f"The prior for inflation must be Exponential, not {prior.distribution}.")
            given = dict(prior.parameters)
            if name != "eta" and any(isinstance(value, tuple) for value in given.values()):
                raise InputError(f"The prior for {name} takes single numbers, not lists.")
            if name in ("beta", "correlation") and given["mu"] != 0:
                raise InputError(f"A component's sign is arbitrary, so the prior for {name} needs mu = 0.")

    def hazard_roughness_for(self, in_log_time: bool) -> Prior:
        """Give the prior for σ_b, with the default that suits the spline's axis."""
        return self.hazard_roughness or Prior("HalfNormal", sigma=ROUGHNESS_SCALES[in_log_time])

    def to_dict(self) -> dict[str, Any]:
        """Describe every prior in plain values."""
        return {name: prior.to_dict() for name, prior in vars(self).items() if prior is not None}

    @classmethod
    def from_dict(cls, table: dict[str, Any]) -> Self:
        """Build priors from entries such as ``{"eta": {"distribution": "Normal", "sigma": 1}}``."""
        names, keys = (
            [f.name for f in fields(cls)],
            ("distribution", "mu", "sigma", "nu", "alpha", "beta", "lam"),
        )
        for name, entry in table.items():
            if name not in names:
                raise unknown_name("prior", name, names)
            if isinstance(entry, Prior):
                continue
            if not isinstance(entry, dict):
                raise InputError(f'Write the prior for {name} like {{distribution = "Normal", sigma = 1}}.')
            if wrong := [key for key in entry if key not in keys]:
                raise unknown_name(f"key of the prior for {name}", wrong[0], keys)
            if "distribution" not in entry:
                raise InputError(f"The prior for {name} needs a distribution.")
        return cls(**{name: e if isinstance(e, Prior) else Prior(**e) for name, e in table.items()})
