"""One cause's hazard, λ_0(t) exp(ξ'β(t) + Z'η(t) + frailty): its integral, and draws from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesjm.errors import InputError
from bayesjm.limits import check_limit
from bayesjm.simulation.coefficients import Coefficient
from bayesjm.simulation.covariates import CovariateDesign
from bayesjm.simulation.curves import BaselineHazard, gauss_legendre
from bayesjm.simulation.expressions import Expression
from bayesjm.simulation.settings import Settings

#: Panels' edges as shares of follow-up. They shrink towards 0, where the highest risks have their events.
PANELS = np.r_[
    0, np.geomspace(1e-20, 1e-7, 14), np.geomspace(1e-6, 0.05, 115)[:-1], np.linspace(0.05, 1, 191)
]


class CauseDesign:
    """The baseline hazards and effects of one cause, or of the only kind of event.

    After the end of follow-up, an effect that changes keeps its last value.

    Attributes
    ----------
    hazards : dict of BaselineHazard
        By stratum; the only key is "" without strata.
    beta, eta : dict of Coefficient
        By component, and by column of the design matrix.
    """

    def __init__(
        self,
        table: Settings,
        follow_up: float,
        beta: dict[str, Coefficient],
        eta: dict[str, Coefficient],
        covariates: Sequence[CovariateDesign],
    ) -> None:
        written = table.get("baseline_hazard")
        self.stratified = isinstance(written, Mapping)
        rates = written if self.stratified else {"": written}
        if not rates:
            raise table.error("baseline_hazard", "an expression in t, or one for each stratum")
        check_limit("levels", len(rates), f"In [{table.name}], baseline_hazard")
        self.hazards = {name: BaselineHazard(Expression(rates[name]), follow_up) for name in rates}
        self.follow_up, self.beta, self.eta, self._covariates = follow_up, beta, eta, covariates
        for term, effect in self.effects:
            if effect.curves and not np.isfinite(effect(follow_up * np.linspace(0, 1, 2001))).all():
                raise InputError(
                    f"In [simulation], the effect of {term} must be finite from 0 to {follow_up:g}."
                )

    @property
    def effects(self) -> list[tuple[str, Coefficient]]:
        """Every effect under its term's name, which for a score is such as "score 1"."""
        return [*((f"score {label}", effect) for label, effect in self.beta.items()), *self.eta.items()]

    def truth(self, suffix: str) -> dict[str, float]:
        """Give the effects that are constant."""
        return {
            f"{kind}[{term}{suffix}]": effect.constant
            for kind, effects in (("beta", self.beta), ("eta", self.eta))
            for term, effect in effects.items()
            if not effect.curves
        }

    def of(self, people: pd.DataFrame, scores: np.ndarray, frailty: np.ndarray, stratum: str) -> "Hazards":
        """Give the hazards of some people of one stratum."""
        fixed = scores @ np.array([effect.constant for effect in self.beta.values()])
        changing = [(e, column) for e, column in zip(self.beta.values(), scores.T, strict=True) if e.curves]
        for covariate in self._covariates:
            for term, column in covariate.columns(people):
                fixed = fixed + column * self.eta[term].constant
                changing += [(self.eta[term], column)] * bool(self.eta[term].curves)
        columns = np.array([column for _, column in changing], float).reshape(len(changing), len(people)).T
        # Their constant parts are already in `fixed`.
        effects = [Coefficient(0.0, effect.curves) for effect, _ in changing]
        return Hazards(self.hazards[stratum], self.follow_up, effects, fixed + frailty, columns)


@dataclass(frozen=True)
class Hazards:
    """Some people's hazards of one cause: ``baseline(t) × exp(fixed + columns @ effects(t))``."""

    baseline: BaselineHazard
    follow_up: float
    effects: list[Coefficient]
    fixed: np.ndarray
    columns: np.ndarray

    def between(
        self, lower: np.ndarray, upper: np.ndarray, who: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Integrate over a short span, which is common to all or each person's own."""
        mass = self.baseline.cumulative(upper) - self.baseline.cumulative(lower)
        if not self.effects:
            return mass * _relative(self.fixed[who])
        # The baseline's own integral times a mean of the relative hazard, since λ_0 may be infinite at 0.
        t, weight = gauss_legendre(lower, upper)
        weight = weight * np.fmin(np.fmax(self.baseline.rate(t), 0), 1e250) + 1e-300
        mean = (self._relative_at(t, who) * (weight / weight.sum(axis=-1, keepdims=True))).sum(axis=-1)
        return mass * mean

    def times(self, spent: np.ndarray) -> np.ndarray:
        """Give the time by which each person has spent so much hazard; ``inf`` if that never comes."""
        if not self.effects:
            return self.baseline.inverse(spent / _relative(self.fixed))
        edges, rest = self.follow_up * PANELS, spent.copy()
        panel, waiting = np.full(spent.size, -1), np.arange(spent.size)
        for k in range(edges.size - 1):
            step = self.between(edges[k : k + 1], edges[k + 1 : k + 2], waiting)
            comes = step >= rest[waiting]
            panel[waiting[comes]], waiting = k, waiting[~comes]
            rest[waiting] -= step[~comes]
        times, found = np.empty(spent.size), np.flatnonzero(panel >= 0)
        start, upper = edges[panel[found]], edges[panel[found] + 1]
        lower = start
        for _ in range(32):
            middle = (lower + upper) / 2
            short = self.between(start, middle, found) < rest[found]
            lower, upper = np.where(short, middle, lower), np.where(short, upper, middle)
        times[found] = upper
        last = self._relative_at(edges[-1:], waiting)[:, 0]
        times[waiting] = self.baseline.inverse(self.baseline.cumulative(edges[-1]) + rest[waiting] / last)
        return times

    def _relative_at(self, t: np.ndarray, who: np.ndarray | slice) -> np.ndarray:
        held, pairs = np.minimum(t, self.follow_up), zip(self.effects, self.columns[who].T, strict=True)
        return _relative(sum((x[:, None] * effect(held) for effect, x in pairs), self.fixed[who, None]))


def _relative(log_risk: np.ndarray) -> np.ndarray:
    # Beyond these ends the event comes at once or never, and the bounds keep 0 × inf out of the sums.
    return np.exp(np.clip(log_risk, -700, 700))
