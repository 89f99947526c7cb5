"""Proportional hazards, λ_i(t) = λ_0(t) exp(risk_i), and the likelihood of subjects' own outcomes under it.

The risk is the log relative hazard. `bayesjm.model.event.survival` has the same law at any other times.
"""

from functools import cached_property

import numpy as np
from scipy.special import wrightomega

from bayesjm.model.arrays import Array, combine, namespace
from bayesjm.model.event.baseline import integrate
from bayesjm.model.observations import EventArrays, Predictors
from bayesjm.model.parameters import Parameters

# The trapezoid rule converges geometrically here; its error is near exp(−π² / (0.2 sd)).
_ENTRY_NODES = np.linspace(-8, 8, 81)[:, None]
_ENTRY_LOG_WEIGHTS = -(_ENTRY_NODES**2) / 2 - np.log(np.exp(-(_ENTRY_NODES**2) / 2).sum())


def log_relative_hazard(subjects: Predictors, parameters: Parameters, scores: Array | None) -> Array:
    """Give ξ_i'β + Z_i'η and any further effects; without scores, at ξ_i = 0."""
    risk, at = parameters.eta @ subjects.covariates, 0
    for each in subjects.effects:
        own = each.effect.own_values(parameters.effects[..., at:], 1) if each.effect.parameters else []
        risk, at = risk + each.effect.log_hazard_ratio(each.columns, own), at + len(own)
    return risk if scores is None else risk + combine(parameters.beta, scores)


def censored_logp(totals: Array, log_hazard: Array, risk: Array, exact: Array, interval: Array) -> Array:
    """Give the log-likelihood of an exact, interval-censored or right-censored time.

    ``totals`` and ``log_hazard`` come from `integrate` over (0, left] and (left, right].
    """
    xp = namespace(totals, risk)
    relative = xp.exp(risk)
    # Others get a harmless 1 here, because the logarithm of their empty interval would spoil gradients.
    within = interval * totals[..., 1, :] * relative + (1 - interval)
    fails_within = xp.log(-xp.expm1(-within))
    return exact * (log_hazard[..., 0, :] + risk) - totals[..., 0, :] * relative + interval * fails_within


class EventLaw:
    """The law of some subjects' outcomes under some parameters, in NumPy or PyTensor."""

    def __init__(self, event: EventArrays, parameters: Parameters) -> None:
        self.event, self.parameters = event, parameters

    @cached_property
    def integrals(self) -> tuple[Array, Array]:
        """What `integrate` gives over (0, left] and (left, right]."""
        return integrate(self.event.spans, self.parameters.hazard)

    @cached_property
    def _fixed_risk(self) -> Array:
        return log_relative_hazard(self.event, self.parameters, None)

    def risk(self, scores: Array | None = None) -> Array:
        """Give the log relative hazard at these scores, or at 0."""
        return (
            self._fixed_risk if scores is None else self._fixed_risk + combine(self.parameters.beta, scores)
        )

    def logp(self, risk: Array) -> Array:
        """Give log p(T_i | risk_i), counting from time 0."""
        return censored_logp(*self.integrals, risk, self.event.exact, self.event.interval)

    def log_survival(self, risk: Array) -> tuple[Array, Array]:
        """Give log S(left_i | risk_i) and, unless the subject is right-censored, log S(right_i | risk_i)."""
        totals, relative = self.integrals[0], namespace(risk).exp(risk)
        return -totals[..., 0, :] * relative, -totals.sum(axis=-2) * relative

    def log_survival_to_entry(self, risk: Array) -> Array:
        """Give log S(entry_i | risk_i)."""
        if self.event.entry is None:
            return 0.0 * risk
        return -integrate(self.event.entry, self.parameters.hazard)[0] * namespace(risk).exp(risk)

    def anchor(self) -> Array:
        """Give the log cumulative hazard, at zero scores, halfway through each subject's interval."""
        totals = self.integrals[0]
        # A subject censored at 0 has no hazard to speak of, and no weight either.
        return namespace(totals).log(totals[..., 0, :] + totals[..., 1, :] / 2 + 1e-100) + self.risk()

    def entry_logp(self) -> Array:
        """Give −log P(T_i > entry_i | Z_i), the scores integrated out; zero without delayed entry."""
        if self.event.entry is None:
            return 0.0
        parameters, total = self.parameters, -self.log_survival_to_entry(self.risk())
        if not parameters.mean:
            return total
        xp, beta = namespace(total), parameters.beta
        variance = (beta[..., :, None] * parameters.score_covariance() * beta[..., None, :]).sum(
            axis=(-2, -1)
        )
        # The square root has no derivative at β = 0.
        sd = xp.sqrt(variance + 1e-10)[..., None]
        # The nodes are centred near the integrand's peak, −W(total sd²) / sd for Lambert's W.
        rough = xp.log1p(total * sd**2)
        centre = -rough * (1 - xp.log1p(rough) / (2 + rough)) / sd
        there, growth = total * xp.exp(sd * centre), xp.expm1(sd[..., None] * _ENTRY_NODES)
        terms = xp.exp(
            _ENTRY_LOG_WEIGHTS - centre[..., None, :] * _ENTRY_NODES - there[..., None, :] * growth
        )
        return there + centre**2 / 2 - xp.log(terms.sum(axis=-2))

    def survivors(self, rng: np.random.Generator, scores: np.ndarray) -> np.ndarray:
        """Turn scores from the population into those of subjects who reach their entry event-free.

        With H the cumulative hazard at entry for zero scores, only z = ξ'β / s changes, to the density
        φ(z) exp(−H e^{sz}). Rejection from a unit normal at its mode is exact, and stays efficient
        however rare survivors are.
        """
        if self.event.entry is None:
            return scores
        beta, spent = self.parameters.beta, -self.log_survival_to_entry(self.risk())
        direction = (self.parameters.score_covariance() @ beta[..., None])[..., 0]
        sd = np.sqrt((direction * beta).sum(axis=-1))[:, None] + 1e-100
        at_mode = np.zeros(spent.shape)
        late, spread = spent > 0, np.broadcast_to(sd, spent.shape)
        at_mode[late] = wrightomega(np.log(spent[late]) + 2 * np.log(spread[late])) / spread[late] ** 2
        z, pending = np.empty(spent.shape), np.ones(spent.shape, bool)
        while pending.any():
            step, s, hazard = rng.standard_normal(pending.sum()), spread[pending], at_mode[pending]
            z[pending] = step - hazard * s
            pending[pending] = hazard * (np.expm1(s * step) - s * step) > rng.standard_exponential(len(s))
        return scores + (direction / sd)[..., None] * (z - combine(beta, scores) / sd)[:, None]
