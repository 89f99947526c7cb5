"""The effects on the hazard: β of the scores, η of the covariates, and any others' parameters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from bayesjm.errors import InputError
from bayesjm.model.arrays import Array, join, namespace
from bayesjm.model.parts.block import Block, Coordinates, Row, Start, Terms, Values, rows_of
from bayesjm.model.parts.inflation import inflation_rate, log_inflation, unseen_risk
from bayesjm.model.parts.numbers import Declared
from bayesjm.model.priors import Prior, Priors
from bayesjm.model.structure import Structure

_MOST_ROUNDS, _MOST_TRIALS = 200, 100_000


def blocks(structure: Structure, priors: Priors) -> Iterator[Block]:
    """Give β, η and the parameters of each further effect."""
    if (event := structure.event) is None:
        return
    if structure.trajectories:
        yield beta_block(structure, priors)
    yield Eta(
        name="eta",
        home="eta",
        dims={"covariate_cause" if event.causes else "covariate": event.by_cause(event.design.names)},
        unit=np.tile(1 / np.array(event.scale), event.n_causes),
        prior=priors.eta.tiled(event.n_causes),
        to_prior_scale=np.linalg.inv(event.from_prior_scale),
    )
    for k, each in enumerate(event.effect_parameters):
        yield Declared(
            name=each.name,
            home="effects",
            position=k,
            parameter=each,
            prior=each.prior_among(priors),
            row=each.name,
        )


def beta_block(structure: Structure, priors: Priors) -> "Beta":
    """Give β."""
    owner, event = structure.owner.tolist(), structure.event
    assert event is not None
    return Beta(
        name="beta",
        home="beta",
        reads=("eigenvalue",),
        dims={"component_cause" if event.causes else "component": event.by_cause(structure.component_names)},
        unit=np.tile(1 / structure.score_unit, event.n_causes),
        prior=priors.beta,
        leading=tuple(map(owner.index, owner)) * event.n_causes,
        n_causes=event.n_causes,
        ratios=event.by_cause(f"score {name}, per SD" for name in structure.component_names),
        information=structure.score_information,
        rate=np.array(inflation_rate(structure, priors)),
    )


@dataclass(frozen=True)
class Stretch:
    """How much larger the unseen part of the risk makes the effects than it does at the pilot.

    The data fix effects averaged over that part, so η and the log hazard grow with it along a ridge. Their
    coordinates are divided by the growth. ``strength`` is one subject's information about each score.
    """

    strength: Array
    at_pilot: Array
    n_causes: int = 1
    reads = ("eigenvalue", "beta")

    @classmethod
    def around(cls, start: Start) -> Self | None:
        """Fit it at the pilot; there is none without scores."""
        structure = start.structure
        return cls(start.strength, start.unseen, structure.n_causes) if structure.trajectories else None

    def __call__(self, values: Values) -> Array:
        """Give the factor, with a last axis of 1."""
        unseen = 1 + unseen_risk(values["beta"], values["eigenvalue"], self.strength, self.n_causes)
        return namespace(unseen).sqrt(unseen / self.at_pilot)[..., None]


def _picking(leading: tuple[int, ...], n_causes: int) -> np.ndarray:
    """Give the matrix that takes each entry of β to its trajectory's first component."""
    return np.eye(len(leading) // n_causes)[:, leading]


@dataclass(frozen=True, kw_only=True)
class BetaCoordinates(Coordinates):
    """β about the ``pilot``, on the scale that the eigenvalues and the number of events give it."""

    pilot: Array
    strength: Array
    n_events: Array
    leading: tuple[int, ...]
    n_causes: int

    def _root(self, values: Values) -> Array:
        d = values["eigenvalue"]
        seen = 0.5 * self.n_events * join([d**2 * self.strength / (1 + d * self.strength)] * self.n_causes)
        return namespace(d).sqrt(seen + d @ _picking(self.leading, self.n_causes) / 10)

    def place(self, free: Array, values: Values) -> tuple[Array, Terms]:
        root = self._root(values)
        return self.pilot + free / root, {"log_jacobian": -namespace(root).log(root).sum(axis=-1)}

    def locate(self, value: Array, values: Values) -> Array:
        return (value - self.pilot) * self._root(values)


@dataclass(frozen=True, kw_only=True)
class Beta(Block):
    """β. The prior is for each β_k √d_1, times exp(−``rate`` × the log inflation).

    ``leading`` gives the first component of each one's trajectory; see `log_inflation` for ``information``.
    """

    prior: Prior
    leading: tuple[int, ...]
    information: Array
    rate: Array
    n_causes: int
    ratios: list[str] = field(repr=False)

    def log_prior(self, values: Values) -> Array:
        beta, eigenvalue = values[self.name], values["eigenvalue"]
        xp = namespace(beta)
        sd = xp.sqrt(eigenvalue @ _picking(self.leading, self.n_causes))
        leaning = self.rate * log_inflation(beta, eigenvalue, self.information, self.n_causes)
        return self.prior.logp(beta * sd) + xp.log(sd).sum() - leaning

    def draw(self, values: Values, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.draw_with(lambda which: values["eigenvalue"][which], rng, n)[1]

    def draw_with(
        self, eigenvalues: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator, n: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw d, as ``eigenvalues`` proposes it for each of some draws, and β.

        The inflation's factor is at most 1, so it is the chance that a pair is kept.
        """
        kept = np.empty((n, len(self.information))), np.empty((n, *self.shape))
        waiting = np.arange(n)
        for rounds in range(_MOST_ROUNDS):
            which = np.repeat(waiting, min(4**rounds, -(-_MOST_TRIALS // len(waiting))))
            d = eigenvalues(which)
            beta = self.prior.draw(rng, (len(d), *self.shape)) / np.sqrt(d[:, self.leading])
            leaning = self.rate * log_inflation(beta, d, self.information, self.n_causes)
            passed = leaning < rng.exponential(size=len(d))
            kept[0][which[passed]], kept[1][which[passed]] = d[passed], beta[passed]
            if not len(waiting := np.setdiff1d(waiting, which[passed])):
                return kept
        raise InputError(
            "The prior for inflation leaves almost none of the prior for beta. Widen it, or narrow beta's."
        )

    def coordinates(self, start: Start) -> Coordinates:
        assert start.observations.event is not None
        n_events = np.repeat(start.observations.event.failed.sum(axis=1), len(self.information))
        return BetaCoordinates(
            start=np.zeros(self.shape),
            reads=self.reads,
            pilot=start.parameters.beta,
            strength=start.strength,
            n_events=n_events,
            leading=self.leading,
            n_causes=self.n_causes,
        )

    def rows(self, values: Values) -> dict[str, Row]:
        beta, (names,) = values[self.name], self.dims.values()
        # A hazard ratio's values are its logarithm's, since the ratio itself can overflow.
        sd = np.tile(np.sqrt(values["eigenvalue"]), self.n_causes)
        ratios = rows_of("hazard_ratio[{}]", self.ratios, beta * sd, "ratio")
        return rows_of("beta[{}]", names, self.to_user(beta)) | ratios


@dataclass(frozen=True, kw_only=True)
class EtaCoordinates(Coordinates):
    """η as uncorrelated effects of a standard size, divided by the stretch."""

    whitening: Array
    stretch: Stretch | None

    def place(self, free: Array, values: Values) -> tuple[Array, Terms]:
        eta = free @ self.whitening.T
        if self.stretch is None:
            return eta, {}
        stretch = self.stretch(values)
        return stretch * eta, {"log_jacobian": eta.shape[-1] * namespace(stretch).log(stretch[..., 0])}

    def locate(self, value: Array, values: Values) -> Array:
        return value @ np.linalg.inv(self.whitening).T / (self.stretch(values) if self.stretch else 1)


@dataclass(frozen=True, kw_only=True)
class Eta(Block):
    """η, for standardised covariates. The prior is for ``to_prior_scale`` @ η."""

    prior: Prior
    to_prior_scale: Array

    @property
    def shape(self) -> tuple[int, ...]:
        # Two-stage fitting adds the scores as covariates without names.
        return (len(self.unit),)

    def log_prior(self, values: Values) -> Array:
        return self.prior.logp(self.to_prior_scale @ values[self.name])

    def draw(self, values: Values, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.prior.draw(rng, (n, *self.shape)) @ np.linalg.inv(self.to_prior_scale).T

    def coordinates(self, start: Start) -> Coordinates:
        assert start.structure.event is not None
        whitening, stretch = start.structure.event.whitening, Stretch.around(start)
        return EtaCoordinates(
            start=np.linalg.solve(whitening, start.parameters.eta),
            reads=stretch.reads if stretch else (),
            whitening=whitening,
            stretch=stretch,
        )

    def rows(self, values: Values) -> dict[str, Row]:
        eta, (names,) = self.to_user(values[self.name]), self.dims.values()
        return rows_of("eta[{}]", names, eta) | rows_of("hazard_ratio[{}]", names, eta, "ratio")
