"""The pilot's second half: regress the event on scores that the trajectories leave uncertain."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from bayesjm.model.arrays import Array
from bayesjm.model.event.baseline import integrate
from bayesjm.model.event.hazards import censored_logp
from bayesjm.model.event.law import EventLaw, with_cure
from bayesjm.model.event.outcomes import EventArrays
from bayesjm.model.event.risk import log_relative_hazard
from bayesjm.model.parameters import Parameters
from bayesjm.model.parts.inflation import EVENT_VARIANCE, PENALTY_RATE
from bayesjm.model.priors import ROUGHNESS_SCALES
from bayesjm.model.scores.normal import Normal
from bayesjm.model.scores.quadrature import log_sum
from bayesjm.model.splines.hazard import HazardSpline
from bayesjm.model.structure import Structure

# The trapezoid rule follows an exact time's sharp likelihood, which Gauss-Hermite nodes step over.
_NODES = np.linspace(-4.5, 4.5, 21)[:, None]
_LOG_WEIGHTS = -(_NODES**2) / 2 - np.log(np.exp(-(_NODES**2) / 2).sum())
_STEP, _MOST_STEPS = 1e-6, 40


@dataclass(frozen=True)
class EventPilot:
    """A rough fit of the event.

    Attributes
    ----------
    parameters, weight
        The estimates, and 1 / σ_b².
    information : ndarray
        The data's rough information about the hazard's coefficients.
    log_evidence : float
        Laplace's approximation to the events' log probability given the trajectories, under priors like
        the defaults and with σ_b integrated out.
    effects, errors : ndarray
        β, the whitened η and any other effects' parameters, and their standard errors.
    inflation : float
        How much the unmeasured risk enlarges them; see `bayesjm.model.parts.inflation`.
    """

    parameters: Parameters
    weight: float
    information: np.ndarray
    log_evidence: float
    effects: np.ndarray
    errors: np.ndarray
    inflation: float


class _Regression:
    """The event's likelihood, averaged over each subject's scores, at a vector (β, η, others, cure, hazard).

    η is whitened, and the other effects' parameters are measured from their starts. ``uncured`` marks those
    who are known not to be cured.
    """

    def __init__(
        self,
        structure: Structure,
        event: EventArrays,
        curves: Parameters,
        normal: Normal | None,
        uncured: Array,
    ) -> None:
        assert structure.event is not None
        self.event, self.curves, self.whitening = event, curves, structure.event.whitening
        self.starts = np.array([each.held_start for each in structure.event.effect_parameters])
        self.p, self.n_linear = structure.n_components, structure.n_components + len(event.covariates)
        self.n_risk, self.uncured = self.n_linear + len(self.starts), uncured
        self.size = self.n_risk + (0 if event.cure is None else len(event.cure))
        n = len(event.exact)
        self.covariance = np.zeros((0, 0, n)) if normal is None else normal.covariance()
        means = np.zeros((0, n)) if normal is None else normal.mean
        self.columns = np.vstack([means, self.whitening.T @ event.covariates])
        self.nodes: np.ndarray = _NODES if self.p else np.zeros((1, 1))
        self.log_weights: np.ndarray = _LOG_WEIGHTS if self.p else np.zeros((1, 1))

    def unpack(self, vector: np.ndarray) -> Parameters:
        beta, eta, others, cure, hazard = np.split(
            vector, [self.p, self.n_linear, self.n_risk, self.size], -1
        )
        effects = self.starts + others if len(self.starts) else None
        eta, own = eta @ self.whitening.T, None if self.event.cure is None else cure
        return replace(self.curves, beta=beta, eta=eta, hazard=hazard, effects=effects, cure=own)

    def _entry_logp(self, vector: np.ndarray) -> np.ndarray:
        return EventLaw(self.event, self.unpack(vector)).entry_logp()

    def _mean_risk(self, vector: np.ndarray) -> np.ndarray:
        return log_relative_hazard(self.event, self.unpack(vector), self.columns[: self.p])

    def _risk(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the risk at each node, and the gradient in β of its standard deviation."""
        lean = np.tensordot(vector[: self.p], self.covariance, 1)
        sd = np.sqrt(vector[: self.p] @ lean + 1e-12)
        return self._mean_risk(vector) + self.nodes * sd, lean / sd

    def _odds(self, vector: np.ndarray) -> Array:
        return None if self.event.cure is None else vector[self.n_risk : self.size] @ self.event.cure

    def _terms(self, totals: np.ndarray, log_hazard: np.ndarray, risk: np.ndarray, odds: Array) -> np.ndarray:
        logp = censored_logp(totals, log_hazard, risk, self.event.exact, self.event.interval)
        return self.log_weights + (logp if odds is None else with_cure(odds, logp, 1 - self.uncured))

    def logp(self, vector: np.ndarray) -> float:
        integrals = integrate(self.event.spans, vector[self.size :])
        terms = self._terms(*integrals, self._risk(vector)[0], self._odds(vector))
        return float((log_sum(terms) + self._entry_logp(vector)).sum())

    def gradients(self, vector: np.ndarray) -> np.ndarray:
        """Give each subject's gradient, by the chain rule through their two integrals of the hazard."""
        event, hazard = self.event, vector[self.size :]
        (risk, lean), (totals, log_hazard) = self._risk(vector), integrate(event.spans, hazard)
        terms = self._terms(totals, log_hazard, risk, odds := self._odds(vector))
        weights = np.exp(terms - log_sum(terms))
        by_total = np.array([
            weights * (self._terms(totals * more[:, None], log_hazard, risk, odds) - terms) / _STEP
            for more in 1 + _STEP * np.eye(2)
        ])  # fmt: skip
        by_risk = by_total.sum(axis=0) + weights * event.exact
        nudged = self._mean_risk(vector + _STEP * np.eye(len(vector))[self.n_linear : self.n_risk])
        effects = np.vstack([self.columns, (nudged - self._mean_risk(vector)) / _STEP]) * by_risk.sum(axis=0)
        effects[: self.p] += lean * (by_risk * self.nodes).sum(axis=0)
        slopes, rows = by_total.sum(axis=1) / np.where(totals > 0, totals, 1), [effects]
        if odds is not None:
            by_odds = weights * (self._terms(totals, log_hazard, risk, odds + _STEP) - terms) / _STEP
            rows.append(event.cure * by_odds.sum(axis=0))
        for some in self._batches(len(hazard), 1):
            moved, moved_log = integrate(event.spans, hazard + some)
            change = ((moved - totals) * slopes).sum(axis=1) + event.exact * (moved_log - log_hazard)[:, 0]
            rows.append(change / _STEP)
        gradients = np.vstack(rows)
        if event.entry is not None:
            moved_entry = [self._entry_logp(vector + s) for s in self._batches(len(vector), 40)]
            gradients += (np.vstack(moved_entry) - self._entry_logp(vector)) / _STEP
        return gradients

    def _batches(self, size: int, depth: int) -> list[np.ndarray]:
        count = min(size, 1 + size * depth * len(self.event.exact) // 2**16)
        return np.array_split(_STEP * np.eye(size), count)


def pilot_event(
    structure: Structure, event: EventArrays, curves: Parameters, normal: Normal | None, uncured: Array = None
) -> EventPilot:
    """Maximise the event's penalised likelihood by BHHH steps, choosing σ_b as it goes."""
    assert structure.event is not None
    spline, model = structure.event.spline, _Regression(structure, event, curves, normal, uncured)
    p, size = model.p, model.size
    leading = np.array([curves.eigenvalue[own][0] for own in structure.component_slices])[structure.owner]
    base = block_diag(np.diag(leading / 8), 0.2 * np.eye(size - p), spline.to_trend @ spline.to_trend.T / 100)
    unseen = np.zeros_like(base)
    unseen[:p, :p] = model.covariance.mean(axis=-1) / EVENT_VARIANCE
    penalised = np.concatenate([np.zeros(size), spline.penalised])

    def log_prior(vector: np.ndarray) -> float:
        squares = vector @ base @ vector + weight * penalised @ vector**2
        return float(-0.5 * (squares + PENALTY_RATE * np.log1p(vector @ unseen @ vector)))

    vector = np.concatenate([np.zeros(size), _constant_hazard(event, spline)])
    if event.cure is not None:
        vector[model.n_risk] = _plateau(event, uncured)
    typical = ROUGHNESS_SCALES[spline.in_log_time] * 2 / 3
    weight, logp = typical**-2, model.logp(vector)
    for remaining in reversed(range(_MOST_STEPS)):
        gradients = model.gradients(vector)
        information, slope = gradients @ gradients.T, gradients.sum(axis=1)
        fixed = base + PENALTY_RATE * unseen / (1 + vector @ unseen @ vector)
        prior = fixed + np.diag(weight * penalised)
        inverse, pull = np.linalg.inv(information + prior), slope - prior @ vector
        freedom = penalised @ (1 - weight * np.diag(inverse))
        step = inverse @ pull
        wanted = (freedom + 0.5) / (penalised @ (vector + step) ** 2 + 0.1 * typical**2)
        wanted = max(wanted, 0.1 * typical**-2)
        if not remaining or (step @ pull < 0.03 and abs(np.log(wanted / weight)) < 0.1):
            break
        best = logp + log_prior(vector), logp, vector
        for share in (1, 1.7, 0.5, 0.2, 0.05, 0.01):
            trial = vector + share * step
            # A trial step may overflow; it then loses to a shorter one.
            with np.errstate(all="ignore"):
                value = model.logp(trial)
            if value + log_prior(trial) > best[0]:
                best = value + log_prior(trial), value, trial
            elif share < 1 and best[2] is not vector:
                break
        _, logp, vector = best
        weight = wanted

    # The log-likelihood is taken as quadratic, so the coefficients integrate out exactly at each σ_b.
    sds, terms = np.geomspace(0.003, 20, 30), []
    pull = slope + information @ vector
    for sd in sds * ROUGHNESS_SCALES[spline.in_log_time]:
        prior = fixed + np.diag(penalised / sd**2)
        volume = np.linalg.slogdet(prior)[1] - np.linalg.slogdet(information + prior)[1]
        terms.append((pull @ np.linalg.solve(information + prior, pull) + volume) / 2)
    density = np.log(sds) - sds**2 / 2
    log_evidence = logp - slope @ vector - vector @ information @ vector / 2
    log_evidence += log_sum(np.array(terms) + density) - log_sum(density)
    return EventPilot(
        model.unpack(vector),
        weight,
        (information + base)[size:, size:],
        float(log_evidence),
        vector[:size],
        np.sqrt(np.diag(inverse)[:size]),
        float(np.sqrt(1 + vector @ unseen @ vector)),
    )


def _plateau(event: EventArrays, uncured: np.ndarray) -> float:
    """Give rough log odds of cure, from those who outlasted nearly all the events."""
    left, failed = event.bounds[:, 0], uncured > 0
    late = ~failed & (left >= np.quantile(left[failed], 0.95))
    return float(np.log((0.6 * late.sum() + 1) / (failed.sum() + 0.4 * late.sum())))


def _constant_hazard(event: EventArrays, spline: HazardSpline) -> np.ndarray:
    left, right = event.bounds.T
    failed = np.isfinite(right)
    time = np.where(failed, (left + right) / 2, left)
    events, exposure = (np.bincount(event.stratum, each, spline.n_strata) for each in (failed, time))
    return np.outer(np.log((events + 0.5) / (exposure + 0.1)), np.eye(spline.size)[0]).ravel()
