"""Draw scores and values from the model itself, for replicates, checks and the PyMC graph."""

from dataclasses import replace

import numpy as np

from bayesjm.data import JointData
from bayesjm.model.arrays import Array, batches
from bayesjm.model.event.law import EventLaw
from bayesjm.model.observations import Observations
from bayesjm.model.parameters import Parameters
from bayesjm.model.parts.memory import first_of_subject
from bayesjm.model.scores import shape
from bayesjm.model.selection import chance_enrolled, needs_quadrature
from bayesjm.model.structure import Trajectory

# How many candidates each subject who is still waiting gets, round by round.
_CANDIDATES = (1, 1, 2, 4, 8, 32, 256)
_TRIES_FOR_NONZERO = 12
_NORMAL_GRID = np.linspace(-6, 6, 401)


def fresh_scores(observations: Observations, draws: Parameters, rng: np.random.Generator) -> np.ndarray:
    """Draw the scores of new subjects who get into the study, for a row of draws."""
    n = observations.n_subjects
    late = (event := observations.event) is not None and event.entry is not None and bool(observations.curves)
    if needs_quadrature(observations) or (late and event and not event.is_plain):
        return np.array([_enrolled(observations, draws[k], rng) for k in range(len(draws.eigenvalue))])
    scores = population_scores(draws, n, rng)
    if observations.event is None or not scores.size:
        return scores
    return EventLaw(observations.event, draws).survivors(rng, scores)


def population_scores(draws: Parameters, n: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the scores of ``n`` people, whether or not they would get into the study."""
    standard = rng.standard_normal((*draws.eigenvalue.shape, n))
    if draws.score_shape is not None:
        for at in np.ndindex(draws.eigenvalue.shape):
            standard[at] = np.interp(
                standard[at], _NORMAL_GRID, shape.from_normal(draws.score_shape[at], _NORMAL_GRID)
            )
    return np.linalg.cholesky(draws.score_covariance()) @ standard if standard.size else standard


def _enrolled(observations: Observations, at: Parameters, rng: np.random.Generator) -> np.ndarray:
    """Draw by rejection; where hardly anyone is enrolled, resample the last candidates by their chances."""
    event, rule, n = observations.event, observations.rule, observations.n_subjects
    scores, waiting = np.empty((len(at.eigenvalue), n)), np.arange(n)
    law = EventLaw(event, at) if event and event.entry is not None else None
    for count in _CANDIDATES:
        drawn = np.moveaxis(
            population_scores(at, count * len(waiting), rng).reshape(-1, count, len(waiting)), 1, 0
        )
        log_chance = np.zeros((count, len(waiting)))
        with np.errstate(divide="ignore", over="ignore"):  # a chance may be 0
            if rule:
                log_chance += np.log(
                    chance_enrolled(replace(rule, blank=rule.blank.of(rule.pattern[waiting])), at, drawn)
                )
            if law:
                everyone = np.zeros((*drawn.shape[:2], n))
                everyone[..., waiting] = drawn
                log_chance += law.log_survival_to_entry(law.risk(everyone))[..., waiting]
        passed = log_chance > -rng.standard_exponential(log_chance.shape)
        best = np.where(
            passed.any(axis=0),
            passed.argmax(axis=0),
            (log_chance + rng.gumbel(size=passed.shape)).argmax(axis=0),
        )
        scores[:, waiting] = drawn[best, :, np.arange(len(waiting))].T
        if not len(waiting := waiting[~passed.any(axis=0)]):
            break
    return scores


class Diaries:
    """Draws one trajectory's values at a cohort's own times. Leading axes are a row of draws."""

    def __init__(self, part: Trajectory, index: int, data: JointData) -> None:
        self.part, self.index, self.curves = part, index, data.curves[part.name]
        curves, self._design = self.curves, part.design(self.curves.time)
        self._trials = np.broadcast_to(part.family.trials_of(curves), curves.time.shape)
        self._covariates = (
            part.covariates.columns(data.table, data.ids)[:, curves.subject] if part.covariates else None
        )
        self._rank = np.arange(len(curves.time)) - first_of_subject(curves)
        self._turns = np.split(np.argsort(self._rank, kind="stable"), np.cumsum(np.bincount(self._rank))[:-1])
        if memory := part.memory:
            self._sources, self._within = memory.sources(curves), memory.within_diary(curves)
            self._exponents = memory.exponents(curves, self._sources)

    def in_users_unit(self, draws: Parameters, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw values, a few draws at a time."""
        values = np.empty((len(scores), len(self._design)))
        for batch in batches(len(scores), len(self._design)):
            values[batch] = self.draw(draws[batch], scores[batch], rng)[0]
        return self.part.centre + self.part.scale * values

    def draw(
        self, draws: Parameters, scores: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give standardised values that meet the rule of entry, and each one's predictor."""
        family, nuisance = self.part.family, draws.nuisance[self.index]
        functions = (self._design @ draws.loadings(self.index)).mT
        x = draws.mean[self.index] @ self._design.T + (functions * scores[..., self.curves.subject]).sum(
            axis=-2
        )
        if self._covariates is not None:
            x += nuisance[:, -len(self._covariates) :] @ self._covariates
        if (exposure := family.exposure_of(self.curves)) is not None:
            x += np.log(exposure)
        if self.part.memory and self.part.memory.in_noise:
            return self._with_noise(x, nuisance, rng)
        if self.part.memory or self.part.at_least:
            return self._in_turn(x, nuisance, rng)
        return family.draw(rng, x, family.trials_of(self.curves), family.own_values(nuisance, 1)), x

    def _with_noise(
        self, x: np.ndarray, nuisance: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        family, memory = self.part.family, self.part.memory
        assert memory is not None
        weights, sd = memory.noise_weights(
            nuisance[:, len(family.parameters) :],
            memory.presence(self._sources, self._exponents),
            self._exponents,
        )
        innovation = family.draw(rng, 0 * x, 1.0, family.own_values(nuisance, 1))
        noise = sd * innovation
        for now in self._turns:
            noise[:, now] += (weights[..., now] * noise[:, self._sources[:, now]]).sum(axis=1)
        return x + noise, x + noise - innovation

    def _in_turn(
        self, x: np.ndarray, nuisance: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        family, memory, own = self.part.family, self.part.memory, self.part.family.own_values(nuisance, 1)
        values, remembered = np.zeros_like(x), np.zeros_like(x)
        so_far = np.zeros((len(x), self.curves.subject.max(initial=-1) + 1))
        needed = np.full(so_far.shape, self.part.at_least)
        nonzero = self._chances_of_nonzero(x, own) if self.part.at_least else None
        for rank, now in enumerate(self._turns):
            who, trials = self.curves.subject[now], self._trials[now]
            if memory:
                sources, average = self._sources[:, now], so_far[:, None, who] / max(rank, 1)
                earlier = np.where(sources >= 0, remembered[:, sources], average * self._within[:, now])
                x[:, now] += (nuisance[:, len(own) : len(own) + len(sources), None] * earlier).sum(axis=1)
            drawn = family.draw(rng, x[:, now], trials, own) * 1.0
            if nonzero is not None:
                # Until a subject has met the rule, whether a value is 0 follows its law given that they will.
                short = needed[:, who] > 0
                chance = np.take_along_axis(nonzero[:, now], needed[:, who, None], axis=-1)[..., 0]
                wanted = short & (rng.random(short.shape) < chance)
                drawn[short & ~wanted] = 0
                self._redraw_zeros(drawn, wanted, x[:, now], trials, own, rng)
                needed[:, who] -= wanted
            values[:, now], remembered[:, now] = drawn, family.remembered(drawn, trials)
            so_far[:, who] += remembered[:, now]
        return values, x

    def _chances_of_nonzero(self, x: np.ndarray, own: list[Array]) -> np.ndarray:
        """Give, on a new last axis, each value's chance of not being 0 when 0, 1, … more are needed."""
        family, zero = self.part.family, np.zeros(())
        alone = -np.expm1(family.logp(zero, x, self._trials, own) + family.constant(zero, self._trials))[
            ..., None
        ]
        alone, chances = np.maximum(alone, 1e-25), np.zeros((*x.shape, self.part.at_least + 1))
        later = np.zeros((len(x), self.curves.subject.max(initial=-1) + 1, self.part.at_least + 1))
        later[..., 0] = 1
        for now in reversed(self._turns):
            who = self.curves.subject[now]
            with_this = alone[:, now] * later[:, who, :-1]
            later[:, who, 1:] = with_this + (1 - alone[:, now]) * later[:, who, 1:]
            chances[:, now, 1:] = with_this / np.maximum(later[:, who, 1:], 1e-300)
        return chances

    def _redraw_zeros(
        self,
        drawn: np.ndarray,
        wanted: np.ndarray,
        x: np.ndarray,
        trials: Array,
        own: list[Array],
        rng: np.random.Generator,
    ) -> None:
        if not (again := wanted & (drawn == 0)).any():
            return
        family, (x, trials, *own) = (
            self.part.family,
            (np.broadcast_to(each, x.shape)[again] for each in (x, trials, *own)),
        )
        tries = family.draw(rng, np.tile(x, (_TRIES_FOR_NONZERO, 1)), trials, own) * 1.0
        found = tries[(tries != 0).argmax(axis=0), np.arange(len(x))]
        if (rare := found == 0).any():
            found[rare] = family.draw_nonzero(rng, x[rare], trials[rare], [each[rare] for each in own])
        drawn[again] = found
