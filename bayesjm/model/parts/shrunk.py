"""Effects that are normal about 0, and the standard deviations that shrink them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bayesjm.model.arrays import Array, namespace
from bayesjm.model.event.outcomes import EventArrays
from bayesjm.model.parts.block import Block, Coordinates, Row, Start, Terms, Values, rows_of
from bayesjm.model.priors import Prior


@dataclass(frozen=True, kw_only=True)
class Logarithms(Coordinates):
    """The values are the logarithms of what their prior is stated for."""

    def place(self, free: Array, values: Values) -> tuple[Array, Terms]:
        return free, {"log_jacobian": free.sum(axis=-1)}


@dataclass(frozen=True, kw_only=True)
class Spreads(Block):
    """Standard deviations, held as logarithms."""

    prior: Prior

    def to_user(self, value: Array) -> Array:
        return namespace(value).exp(value)

    def from_user(self, value: Array) -> Array:
        return namespace(value).log(value)

    def log_prior(self, values: Values) -> Array:
        return self.prior.logp(self.to_user(values[self.name]))

    def draw(self, values: Values, rng: np.random.Generator, n: int) -> np.ndarray:
        return np.log(self.prior.draw(rng, (n, *self.shape)))

    def coordinates(self, start: Start) -> Coordinates:
        return Logarithms(start=self.read(start.parameters))

    def rows(self, values: Values) -> dict[str, Row]:
        (labels,) = self.dims.values()
        return rows_of(self.name + "[{}]", labels, self.to_user(values[self.name]), "log")


@dataclass(frozen=True, kw_only=True)
class PartlyCentred(Coordinates):
    """Centred where the data's rough ``information`` dominates, and not where the prior does."""

    member: Array
    information: Array
    pull: Array

    def _precision(self, values: Values) -> Array:
        log_sd = values[self.reads[0]] @ self.member
        return self.information + namespace(log_sd).exp(-2 * log_sd)

    def place(self, free: Array, values: Values) -> tuple[Array, Terms]:
        precision = self._precision(values)
        xp = namespace(precision)
        jacobian = -0.5 * xp.log(precision).sum(axis=-1)
        return self.pull / precision + free / xp.sqrt(precision), {"log_jacobian": jacobian}

    def locate(self, value: Array, values: Values) -> Array:
        precision = self._precision(values)
        return (value - self.pull / precision) * namespace(precision).sqrt(precision)


@dataclass(frozen=True, kw_only=True)
class Shrunk(Block):
    """Effects whose standard deviations are in the `Spreads` that the block ``reads``.

    Attributes
    ----------
    member : ndarray
        Ones where an effect (column) has a standard deviation (row).
    rough_information : callable
        Gives about how much some outcomes say of each effect.
    """

    member: Array
    rough_information: Callable[[EventArrays], np.ndarray] = field(repr=False)

    def log_sd(self, values: Values) -> Array:
        """Give the logarithm of each effect's standard deviation."""
        return values[self.reads[0]] @ self.member

    def log_prior(self, values: Values) -> Array:
        log_sd = self.log_sd(values)
        standard = values[self.name] * namespace(log_sd).exp(-log_sd)
        return -(standard**2 / 2 + log_sd + np.log(2 * np.pi) / 2).sum(axis=-1)

    def draw(self, values: Values, rng: np.random.Generator, n: int) -> np.ndarray:
        return rng.normal(size=(n, *self.shape)) * np.exp(self.log_sd(values))

    def coordinates(self, start: Start) -> Coordinates:
        assert start.observations.event is not None
        information = self.rough_information(start.observations.event)
        precision = information + np.exp(-2 * getattr(start.parameters, self.reads[0]) @ self.member)
        return PartlyCentred(
            start=np.zeros(self.shape),
            reads=self.reads,
            member=self.member,
            information=information,
            pull=precision * self.read(start.parameters),
        )
