"""The likelihood of subjects' own outcomes: their hazards, any share who are cured, and what is unknown.

The risk is the log relative hazard. `bayesjm.model.event.survival` has the same law at any other times.
"""

from functools import cached_property

import numpy as np
from scipy.special import wrightomega

from bayesjm.model.arrays import Array, combine, log_sum_runs, namespace, softplus
from bayesjm.model.event.hazards import Proportional, Stepped
from bayesjm.model.event.outcomes import EventArrays
from bayesjm.model.event.predictors import Completions
from bayesjm.model.event.risk import fixed_risk, in_rows, score_risk
from bayesjm.model.parameters import Parameters

# The trapezoid rule converges geometrically here; its error is near exp(−π² / (0.2 sd)).
_ENTRY_NODES = np.linspace(-8, 8, 81)[:, None]
_ENTRY_LOG_WEIGHTS = -(_ENTRY_NODES**2) / 2 - np.log(np.exp(-(_ENTRY_NODES**2) / 2).sum())


def log_weights(completions: Completions, parameters: Parameters) -> Array:
    """Give each row's log chance before the outcome is seen; together they are that of what is known."""
    return sum((law.logp(parameters.imputation) for law in completions.laws), completions.log_weight)


def log_total(completions: Completions, terms: Array) -> Array:
    """Add up each subject's rows, on the log scale."""
    return log_sum_runs(terms, completions.owner, completions.first)


def with_cure(log_odds: Array, logp: Array, waiting: Array = None) -> Array:
    """Mix in a share who never have the event; ``waiting`` marks who had none, and by default all."""
    either = log_odds + softplus(logp - log_odds)
    if waiting is not None:
        either = namespace(either).where(waiting > 0, either, logp)
    return either - softplus(log_odds)


class EventLaw:
    """The law of some subjects' outcomes under some parameters, in NumPy or PyTensor.

    A risk has the shape that the hazards need, so only `risk` and `shifted` should make one. Where something
    about a subject is unknown, the hazards are those of each way to complete it, and results are averaged.
    """

    def __init__(self, event: EventArrays, parameters: Parameters) -> None:
        self.event, self.parameters, self._completions = event, parameters, event.completions
        self._rows: EventArrays = event.completions.rows if event.completions else event
        self._hazards = self._hazards_of(self._rows)

    def _hazards_of(self, rows: EventArrays) -> Proportional | Stepped:
        return (
            Stepped(rows, self.parameters) if rows.form else Proportional(rows, self.parameters, self.event)
        )

    @cached_property
    def _fixed_risk(self) -> Array:
        return fixed_risk(self._rows, self.parameters)

    def _by_row(self, values: Array) -> Array:
        # The zeros spread a value that all subjects share.
        return (values + 0 * self.event.exact)[..., self._completions.owner] if self._completions else values

    def risk(self, scores: Array | None = None) -> Array:
        """Give the log relative hazard at these scores, or at 0."""
        if scores is None:
            return self._fixed_risk
        return self._fixed_risk + self._by_row(score_risk(self.event.form, self.parameters, scores))

    def shifted(self, risk: Array, by: Array) -> Array:
        """Add to each subject's risk; ``by`` has the shape of `anchor`."""
        return risk + self._by_row(by[..., None, :] if self.event.form else by)

    @cached_property
    def directions(self) -> Array:
        """β, with the leading axis for causes that `anchor` has."""
        form, beta = self.event.form, self.parameters.beta
        return in_rows(beta, form.n_causes, self.parameters.eigenvalue.shape[-1]) if form else beta

    def anchor(self) -> Array:
        """Give the log cumulative hazard, at zero scores, halfway through each subject's interval.

        With causes, or effects that change, it has shape (..., causes, subjects).
        """
        if self._completions:
            return self._hazards_of(self.event).anchor(fixed_risk(self.event, self.parameters))
        return self._hazards.anchor(self.risk())

    @cached_property
    def _log_weights(self) -> Array:
        """The rows' log chances. Their law is that among those who entered, so entry is divided out."""
        assert self._completions is not None
        weights = log_weights(self._completions, self.parameters)
        if self._completions.laws and self._rows.entry is not None:
            weights = weights - self._log_reached(roughly=True)
        return weights - log_total(self._completions, weights)[..., self._completions.owner]

    def _cured(self, logp: Array, waiting: Array = None) -> Array:
        columns = self._rows.cure
        return logp if columns is None else with_cure(self.parameters.cure @ columns, logp, waiting)

    def _averaged(self, logp: Array) -> Array:
        return log_total(self._completions, self._log_weights + logp) if self._completions else logp

    def _row_logp(self, risk: Array) -> Array:
        return self._cured(self._hazards.logp(risk), 1 - self._rows.exact - self._rows.interval)

    def logp(self, risk: Array) -> Array:
        """Give log p(T_i | risk_i), counting from time 0."""
        return self._averaged(self._row_logp(risk))

    def row_logp(self, risk: Array) -> Array:
        """Give the log chance of each way to complete a subject, together with their outcome."""
        return self._log_weights + self._row_logp(risk)

    def covariate_logp(self) -> Array:
        """Give the log chance of the values that each subject has in the incomplete columns."""
        assert self._completions is not None
        return log_total(self._completions, log_weights(self._completions, self.parameters))

    def log_survival(self, risk: Array) -> tuple[Array, Array]:
        """Give log S(left_i | risk_i) and, unless the subject is right-censored, log S(right_i | risk_i)."""
        before, within = self._hazards.totals(risk)
        return self._averaged(self._cured(-before)), self._averaged(self._cured(-before - within))

    def log_survival_to_entry(self, risk: Array) -> Array:
        """Give log S(entry_i | risk_i)."""
        if self.event.entry is None:
            return 0.0 * self.event.exact
        return self._averaged(self._cured(-self._hazards.total_to_entry(risk)))

    def log_survival_to_entry_at(self, scores: Array) -> Array:
        """Give `log_survival_to_entry` at scores that all subjects share, which saves most exponentials."""
        if self.event.form is None:
            return self.log_survival_to_entry(self.risk(scores))
        relative = namespace(scores).exp(score_risk(self.event.form, self.parameters, scores))
        return self._averaged(self._cured(-self._hazards.total_to_entry(self.risk(), relative)))

    def overall(self, risk: np.ndarray) -> np.ndarray:
        """Sum a risk up in one number for each subject: the log of its mean over causes and steps."""
        if self.event.form:
            risk = np.log(np.exp(risk).mean(axis=(-3, -2)))
        return self._averaged(risk)

    def entry_logp(self) -> Array:
        """Give −log P(T_i > entry_i | Z_i), the scores integrated out; zero without delayed entry.

        It is for scores that act in one direction; `bayesjm.model.selection` has the general case.
        """
        return 0.0 if self.event.entry is None else -self._averaged(self._log_reached())

    def _log_reached(self, *, roughly: bool = False) -> Array:
        """Give each row's log chance of reaching entry; ``roughly`` means by Laplace's method."""
        parameters, total = self.parameters, self._hazards.total_to_entry(self.risk())
        if not parameters.mean:
            return self._cured(-total)
        xp, beta = namespace(total), self.directions
        beta = beta.mean(axis=-2) if self.event.form else beta
        variance = (beta[..., :, None] * parameters.score_covariance() * beta[..., None, :]).sum(
            axis=(-2, -1)
        )
        # The square root has no derivative at β = 0.
        sd = xp.sqrt(variance + 1e-10)[..., None]
        # The nodes are centred near the integrand's peak, −W(total sd²) / sd for Lambert's W.
        rough = xp.log1p(total * sd**2)
        centre = -rough * (1 - xp.log1p(rough) / (2 + rough)) / sd
        there = total * xp.exp(sd * centre)
        if roughly:
            return self._cured(-there - (centre**2 + xp.log1p(there * sd**2)) / 2)
        growth = xp.expm1(sd[..., None] * _ENTRY_NODES)
        terms = xp.exp(
            _ENTRY_LOG_WEIGHTS - centre[..., None, :] * _ENTRY_NODES - there[..., None, :] * growth
        )
        return self._cured(xp.log(terms.sum(axis=-2)) - there - centre**2 / 2)

    def survivors(self, rng: np.random.Generator, scores: np.ndarray) -> np.ndarray:
        """Turn scores from the population into those of subjects who reach their entry event-free.

        With H the cumulative hazard at entry for zero scores, only z = ξ'β / s changes, to the density
        φ(z) exp(−H e^{sz}). Rejection from a unit normal at its mode is exact, and stays efficient
        however rare survivors are. It needs an event that `is_plain`.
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
