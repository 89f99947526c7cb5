"""Blocks of plain numbers: a penalty's weight, a declared parameter, or a term's coefficients."""

from dataclasses import dataclass, field

import numpy as np

from bayesjm.model.arrays import Array, namespace
from bayesjm.model.parameters import Parameters
from bayesjm.model.parts.block import Block, Coordinates, Row, Start, Terms, Values, rows_of
from bayesjm.model.parts.links import LINKS
from bayesjm.model.parts.plugin import Parameter
from bayesjm.model.priors import Prior


@dataclass(frozen=True, kw_only=True)
class Logarithm(Coordinates):
    """The value is the logarithm of what its prior is stated for."""

    def place(self, free: Array, values: Values) -> tuple[Array, Terms]:
        return free, {"log_jacobian": free[..., 0]}


@dataclass(frozen=True, kw_only=True)
class Declared(Block):
    """A `Parameter`, at ``position`` in its home; a positive one is held as its logarithm."""

    parameter: Parameter
    prior: Prior
    position: int
    row: str = field(repr=False)

    def read(self, parameters: Parameters) -> Array:
        return super().read(parameters)[..., self.position, None]

    def to_user(self, value: Array) -> Array:
        return (LINKS[self.parameter.link].forward(value[..., 0]) * self.unit) ** self.parameter.power

    def from_user(self, value: Array) -> Array:
        return LINKS[self.parameter.link].inverse(value[..., None] ** (1 / self.parameter.power) / self.unit)

    def log_slope(self, value: Array) -> Array:
        if self.parameter.is_positive:
            return (1 - self.parameter.power) * value[..., 0]
        return -LINKS[self.parameter.link].log_slope(value[..., 0])

    def log_prior(self, values: Values) -> Array:
        value = values[self.name]
        return self.prior.logp(namespace(value).exp(value) if self.parameter.is_positive else value)

    def draw(self, values: Values, rng: np.random.Generator, n: int) -> np.ndarray:
        drawn = self.prior.draw(rng, (n, 1))
        return np.log(drawn) if self.parameter.is_positive else drawn

    def coordinates(self, start: Start) -> Coordinates:
        return (Logarithm if self.parameter.is_positive else Coordinates)(start=self.read(start.parameters))

    def rows(self, values: Values) -> dict[str, Row]:
        return {self.row: Row(self.to_user(values[self.name]), self.parameter.link)}


@dataclass(frozen=True, kw_only=True)
class Coefficients(Block):
    """Numbers from ``position`` on in their home, with one prior on the scale of ``link``.

    ``row`` names each one's row of the summary, with ``{}`` for its label.
    """

    prior: Prior
    position: int
    link: str = "identity"
    row: str = field(repr=False)

    def read(self, parameters: Parameters) -> Array:
        return super().read(parameters)[..., self.position : self.position + self.n_free]

    def to_user(self, value: Array) -> Array:
        return LINKS[self.link].forward(value) * self.unit

    def from_user(self, value: Array) -> Array:
        return LINKS[self.link].inverse(value / self.unit)

    def log_slope(self, value: Array) -> Array:
        return -LINKS[self.link].log_slope(value).sum(axis=-1)

    def log_prior(self, values: Values) -> Array:
        return self.prior.logp(values[self.name])

    def draw(self, values: Values, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.prior.draw(rng, (n, *self.shape))

    def rows(self, values: Values) -> dict[str, Row]:
        (labels,) = self.dims.values()
        return rows_of(self.row, labels, self.to_user(values[self.name]), self.link)


@dataclass(frozen=True, kw_only=True)
class LogRoughness(Coordinates):
    """The coordinate is log(1 / √h)."""

    def place(self, free: Array, values: Values) -> tuple[Array, Terms]:
        return namespace(free).exp(-2 * free[..., 0, None]), {"log_jacobian": free[..., 0]}

    def locate(self, value: Array, values: Values) -> Array:
        return -0.5 * namespace(value).log(value)


@dataclass(frozen=True, kw_only=True)
class Held(Coordinates):
    """No coordinate: the block stays at ``value``, and its prior plays no part."""

    value: Array

    def place(self, free: Array, values: Values) -> tuple[Array, Terms]:
        return self.value[..., 0, None], {}


@dataclass(frozen=True, kw_only=True)
class Weight(Block):
    """A penalty's weight h, known as ``key`` among `Weights`. The prior is for 1 / √h.

    It is ``unit`` × (the user's value) ** ``power``.
    """

    home: str = ""
    key: tuple[str, int]
    prior: Prior
    power: int = 1

    def to_user(self, value: Array) -> Array:
        return (value[..., 0] / self.unit) ** self.power

    def from_user(self, value: Array) -> Array:
        return self.unit * value[..., None] ** self.power

    def log_slope(self, value: Array) -> Array:
        return -(0.5 + self.power) * namespace(value).log(value[..., 0])

    def log_prior(self, values: Values) -> Array:
        return self.prior.logp(1 / namespace(values[self.name]).sqrt(values[self.name]))

    def draw(self, values: Values, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.prior.draw(rng, (n, 1)) ** -2

    def coordinates(self, start: Start) -> Coordinates:
        if self.key in start.fixed:
            return Held(start=np.zeros(0), value=np.array([start.fixed[self.key]], float))
        return LogRoughness(start=np.array([-0.5 * np.log(start.weights[self.key])]))
