"""Subjects' hazards, and the likelihood of their outcomes given their risks.

`Proportional` has λ_i(t) = λ_0(t) exp(risk_i). `Stepped` has a baseline for each cause, and a risk for each
cause and step of the follow-up. Both give the time's likelihood by `censored_logp`.
"""

from functools import cached_property

from bayesjm.model.arrays import Array, namespace, stack
from bayesjm.model.event.baseline import integrate
from bayesjm.model.event.outcomes import EventArrays, Steps
from bayesjm.model.parameters import Parameters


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


class Proportional:
    """One hazard for each subject. A risk has shape (..., subjects).

    If ``event`` has the completions of the subjects in ``whole``, they share those subjects' integrals.
    """

    def __init__(self, event: EventArrays, parameters: Parameters, whole: EventArrays) -> None:
        self.event, self.parameters, self._whole = event, parameters, whole

    @cached_property
    def _integrals(self) -> tuple[Array, Array]:
        totals, log_hazard = integrate(self._whole.spans, self.parameters.hazard)
        if self._whole is self.event or (completions := self._whole.completions) is None:
            return totals, log_hazard
        return totals[..., completions.owner], log_hazard[..., :1, :][..., completions.owner]

    def logp(self, risk: Array) -> Array:
        """Give the log-likelihood of each outcome."""
        return censored_logp(*self._integrals, risk, self.event.exact, self.event.interval)

    def totals(self, risk: Array) -> tuple[Array, Array]:
        """Give the cumulative hazard up to left, and from there to any right."""
        totals, relative = self._integrals[0], namespace(risk).exp(risk)
        return totals[..., 0, :] * relative, totals[..., 1, :] * relative

    def total_to_entry(self, risk: Array, factor: Array = 1.0) -> Array:
        """Give the cumulative hazard up to entry, times ``factor``."""
        assert self.event.entry is not None
        return integrate(self.event.entry, self.parameters.hazard)[0] * namespace(risk).exp(risk) * factor

    def anchor(self, risk: Array) -> Array:
        """Give the log cumulative hazard halfway through each interval."""
        totals = self._integrals[0]
        # A subject censored at 0 has no hazard to speak of, and no weight either.
        return namespace(totals).log(totals[..., 0, :] + totals[..., 1, :] / 2 + 1e-100) + risk


class Stepped:
    """A hazard for each cause. A risk has shape (..., causes, steps or 1, subjects)."""

    def __init__(self, event: EventArrays, parameters: Parameters) -> None:
        assert event.steps is not None and event.form is not None
        self.event, self.parameters, self._several = event, parameters, event.form.n_causes > 1
        self.steps: Steps = event.steps

    @cached_property
    def _integrals(self) -> tuple[Array, list[Array], Array]:
        steps = self.steps
        areas, log_hazard = integrate(steps.spans, self.parameters.hazard)
        return (
            areas[..., steps.before],
            [areas[..., each] for each in steps.within],
            log_hazard[..., steps.at_left],
        )

    def logp(self, risk: Array) -> Array:
        """Give the log-likelihood of each outcome, with its cause."""
        (event, steps), xp = (self.event, self.steps), namespace(risk)
        at_left = risk[..., 0, :] if steps.earlier is None else (steps.holds_left * risk).sum(axis=-2)
        log_hazard = self._integrals[2] + at_left
        if not self._several:
            return censored_logp(stack([*self.totals(risk)], -2), log_hazard, 0 * event.exact, *self._kinds)
        log_hazard = xp.log((steps.possible * xp.exp(log_hazard)).sum(axis=-2))
        # An interval's own factor depends on the cause, so here it counts as censored at left.
        relative = xp.exp(risk)
        before = (self._integrals[0] * relative).sum(axis=(-3, -2))
        within = xp.log(self._incidence(relative) + (1 - event.interval))
        return event.exact * log_hazard - before + within

    @property
    def _kinds(self) -> tuple[Array, Array]:
        return self.event.exact, self.event.interval

    def _incidence(self, relative: Array) -> Array:
        """Give ∫ λ_c(t) S(t) / S(left) dt over each interval, added over the causes c that are possible."""
        steps, xp = self.steps, namespace(relative)
        pieces = [each * relative for each in self._integrals[1]]
        totals = [each.sum(axis=-3) for each in pieces]
        waiting = 1.0 if steps.earlier is None else xp.exp(-(steps.earlier @ sum(totals[1:], totals[0])))
        chance = 0.0
        for piece, total in zip(pieces, totals, strict=True):
            share = (steps.possible[:, None] * piece).sum(axis=-3) / (total + steps.outside)
            failing = -waiting * xp.expm1(-total)
            chance, waiting = chance + failing * share, waiting - failing
        return xp.sum(chance, axis=-2)

    def _by_cause(self, risk: Array) -> tuple[Array, Array]:
        (before, within, _), relative = self._integrals, namespace(risk).exp(risk)
        return (before * relative).sum(axis=-2), (sum(within[1:], within[0]) * relative).sum(axis=-2)

    def totals(self, risk: Array) -> tuple[Array, Array]:
        """Give the cumulative hazard of any cause up to left, and from there to any right."""
        before, within = self._by_cause(risk)
        return before.sum(axis=-2), within.sum(axis=-2)

    def total_to_entry(self, risk: Array, factor: Array = 1.0) -> Array:
        """Give the cumulative hazard of any cause up to entry, with the hazards times ``factor``."""
        assert self.event.entry is not None and self.event.form is not None
        each = integrate(self.event.entry, self.parameters.hazard)[0] * namespace(risk).exp(risk)
        each = each if self.event.form.scores_change else each.sum(axis=-2, keepdims=True)
        return (each * factor).sum(axis=(-3, -2))

    def anchor(self, risk: Array) -> Array:
        """Give each cause's log cumulative hazard halfway through each interval."""
        before, within = self._by_cause(risk)
        return namespace(risk).log(before + within / 2 + 1e-100)
