"""The baseline hazard's part of the model: its spline's coefficients, and their variance."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from bayesjm.model.arrays import Array, namespace
from bayesjm.model.event.baseline import integrate
from bayesjm.model.event.outcomes import EventArrays
from bayesjm.model.parameters import HAZARD
from bayesjm.model.parts.block import Block, Coordinates, Start, Terms, Values
from bayesjm.model.parts.effects import Stretch
from bayesjm.model.parts.numbers import Weight
from bayesjm.model.parts.ridge import Ridge
from bayesjm.model.priors import Prior, Priors
from bayesjm.model.splines.hazard import HazardSpline, Spans
from bayesjm.model.structure import Structure


def blocks(structure: Structure, priors: Priors) -> Iterator[Block]:
    """Give σ_b² and (a_0, a_1, b)."""
    if (event := structure.event) is None:
        return
    spline = event.spline
    unit, prior = (
        1.0 if spline.in_log_time else event.follow_up**-2,
        priors.hazard_roughness_for(spline.in_log_time),
    )
    yield Weight(name=HAZARD, key=(HAZARD, 0), prior=prior, unit=unit, power=-1)
    yield Hazard(
        name="hazard_coefficients",
        home="hazard",
        reads=(HAZARD,),
        dims={"hazard_term": range(len(spline.penalised))},
        level=priors.hazard_level,
        rise=priors.hazard_rise,
        penalised=spline.penalised,
        to_level=spline.to_trend[:, ::2],
        to_rise=spline.to_trend[:, 1::2],
    )


@dataclass(frozen=True)
class Level:
    """Sets each stratum's a_0 so that log Λ_0 at a typical time is linear in the coordinates.

    The data fix that total well and the hazard's shape before it loosely, which in the coefficients
    themselves is a curved ridge. Moving a_0 by a function of the others has no Jacobian.

    Attributes
    ----------
    spans : Spans
        Each stratum's integral.
    slope, offset : array
        The linear approximation to its logarithm at the pilot.
    intercepts, tilt : array
        Ones at each stratum's a_0, by stratum; and in log time, ones at each a_1.
    """

    spans: Spans
    slope: Array
    offset: Array
    intercepts: Array
    tilt: Array

    @classmethod
    def around(cls, hazard: np.ndarray, spline: HazardSpline, event: EventArrays) -> Self:
        """Anchor each stratum at its events' median upper bound, counting from when its subjects entered."""
        strata, seen = np.arange(spline.n_strata), event.event_ends(spline.n_strata)
        upper = np.array([np.quantile(each, 0.5, method="lower") if len(each) else 1.0 for each in seen])
        spans = spline.spans(upper / 2 * (event.entry is not None), upper, strata)
        steps = 1e-6 * np.vstack([np.zeros(len(hazard)), np.eye(len(hazard))])
        logs = np.log(integrate(spans, hazard + steps)[0])
        slope, units = (logs[1:] - logs[0]) / 1e-6, np.eye(len(hazard))
        tilt = units[1 :: spline.size].sum(axis=0) * spline.in_log_time
        return cls(spans, slope, logs[0] - hazard @ slope, units[:: spline.size], tilt)

    def _shift(self, hazard: Array, coefficients: Array, stretch: Array) -> Array:
        wanted = stretch * (coefficients @ self.slope + self.offset)
        return wanted - namespace(hazard).log(integrate(self.spans, hazard)[0])

    def place(self, coefficients: Array, stretch: Array) -> Array:
        """Give the hazard whose log Λ_0 is about ``stretch`` times that of these coefficients."""
        # In log time it is the slope of log Λ_0, a_1 + 1, that grows with the effects.
        hazard = stretch * (coefficients + self.tilt) - self.tilt
        return hazard + self._shift(hazard, coefficients, stretch) @ self.intercepts

    def locate(self, hazard: Array, stretch: Array) -> Array:
        """Undo `place`."""
        shape = (hazard + self.tilt) / stretch - self.tilt
        gain = stretch * np.diag(self.intercepts @ self.slope)
        return shape - self._shift(hazard, shape, stretch) / gain @ self.intercepts


@dataclass(frozen=True, kw_only=True)
class HazardCoordinates(Coordinates):
    """Coordinates for the hazard's coefficients, given σ_b² and the stretch."""

    ridge: Ridge
    level: Level
    stretch: Stretch | None

    def _stretch(self, values: Values) -> Array:
        return self.stretch(values) if self.stretch else np.ones(1)

    def place(self, free: Array, values: Values) -> tuple[Array, Terms]:
        stretch = self._stretch(values)
        coefficients, jacobian = self.ridge.place(free, values[HAZARD] * stretch**2)
        jacobian = jacobian + free.shape[-1] * namespace(stretch).log(stretch[..., 0])
        return self.level.place(coefficients, stretch), {"log_jacobian": jacobian}

    def locate(self, value: Array, values: Values) -> Array:
        stretch = self._stretch(values)
        return self.ridge.locate(self.level.locate(value, stretch), values[HAZARD] * stretch**2)


@dataclass(frozen=True, kw_only=True)
class Hazard(Block):
    """(a_0, a_1, b) for one stratum after another, with the penalty b'b / (2σ_b²).

    ``penalised`` marks b. The priors are for the ``level`` and ``rise`` of `HazardSpline.to_trend`.
    """

    level: Prior
    rise: Prior
    penalised: Array
    to_level: Array
    to_rise: Array
    penalty_name = "hazard_penalty"

    def stiffness(self, values: Values) -> Array:
        return values[HAZARD] * self.penalised

    def log_prior(self, values: Values) -> Array:
        hazard = values[self.name]
        return self.level.logp(hazard @ self.to_level) + self.rise.logp(hazard @ self.to_rise)

    def log_constant(self, values: Values) -> Array:
        return self.penalised.sum() / 2 * namespace(values[HAZARD]).log(values[HAZARD][0])

    def draw(self, values: Values, rng: np.random.Generator, n: int) -> np.ndarray:
        # The bends come first, and then the a_0 and a_1 that give each stratum its drawn level and rise.
        hazard = rng.normal(size=(n, *self.shape)) * self.penalised / np.sqrt(values[HAZARD])
        trend = np.hstack([prior.draw(rng, (n, self.to_level.shape[1])) for prior in (self.level, self.rise)])
        to_trend, free = np.hstack([self.to_level, self.to_rise]), self.penalised == 0
        hazard[:, free] = (trend - hazard @ to_trend) @ np.linalg.inv(to_trend[free])
        return hazard

    def coordinates(self, start: Start) -> Coordinates:
        assert start.structure.event is not None and start.observations.event is not None
        hazard, stretch = start.parameters.hazard, Stretch.around(start)
        return HazardCoordinates(
            start=np.zeros(self.shape),
            reads=self.reads + (stretch.reads if stretch else ()),
            ridge=Ridge.around(hazard, start.hazard_information, self.penalised, start.weights[HAZARD, 0]),
            level=Level.around(hazard, start.structure.event.spline, start.observations.event),
            stretch=stretch,
        )
