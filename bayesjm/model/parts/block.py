"""A block of parameters: the unit that the model's parts are made of.

A block knows its own prior, penalty, units, rows of the summary and coordinates for the sampler. Samplers,
optimisers, the PyMC graph and saved fits walk over blocks, and so need no change when one is added.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from bayesjm.model.arrays import Array, join, namespace
from bayesjm.model.observations import Observations
from bayesjm.model.parameters import Parameters, Weights
from bayesjm.model.parts.inflation import unseen_risk
from bayesjm.model.scores.conditional import Sites
from bayesjm.model.structure import Structure

#: Terms of the log density by name. Those whose names end in ``_penalty`` are subtracted.
type Terms = dict[str, Array]


class Row(NamedTuple):
    """A row of the summary: its values, and the scale on which they are nearest to normal."""

    values: np.ndarray
    scale: str = "identity"


@dataclass(frozen=True)
class Start:
    """A pilot estimate, with what the sampler's coordinates are scaled by.

    Attributes
    ----------
    structure, observations, parameters, weights
        The model, its data and the estimate.
    fixed : dict
        The smoothing weights that are not sampled.
    hazard_information : ndarray or None
        The data's rough information about the hazard's coefficients.
    sites, covariance
        The working observations, and the covariance of each subject's scores under them.
    grams : list of ndarray
        For each trajectory, all the subjects' information about a curve's coefficients.
    """

    structure: Structure
    observations: Observations
    parameters: Parameters
    weights: Weights
    fixed: Weights
    hazard_information: Array
    sites: Sites
    covariance: Array
    grams: list[np.ndarray]

    @cached_property
    def strength(self) -> np.ndarray:
        """One subject's information about each score."""
        each = zip(self.grams, self.parameters.eigenvectors, strict=True)
        return np.hstack([np.diag(own.T @ gram @ own) for gram, own in each]) / self.observations.n_subjects

    @cached_property
    def unseen(self) -> np.ndarray:
        """The square of the inflation."""
        beta, d = self.parameters.beta, self.parameters.eigenvalue
        return np.array(1 + unseen_risk(beta, d, self.strength, self.structure.n_causes))


@dataclass(frozen=True, kw_only=True)
class Coordinates:
    """The sampler's coordinates for one block, in which its posterior is close to a standard normal.

    They are fitted around a pilot estimate. They never change the model, since every map comes with its
    Jacobian, so a poor pilot costs time and nothing else.

    Attributes
    ----------
    start : array
        The pilot's position.
    reads : tuple of str
        The earlier blocks that the map depends on.
    """

    start: Array
    reads: tuple[str, ...] = ()

    def place(self, free: Array, values: "Values") -> tuple[Array, Terms]:
        """Give the block's value, and the ``log_jacobian`` to what its prior is stated for."""
        return free, {}

    def locate(self, value: Array, values: "Values") -> Array:
        """Undo `place`."""
        return value


@dataclass(frozen=True, kw_only=True)
class Block:
    """Some parameters with one name. Its value is standardised, and may have leading axes for draws.

    Arrays that a graph reads are fields in the ``repr``, so that compiled code takes them as inputs.

    Attributes
    ----------
    name : str
        In the posterior and in the PyMC graph.
    home, index
        The field of `Parameters` that holds it, and for which trajectory.
    reads : tuple of str
        The earlier blocks that its prior depends on.
    dims : dict
        The labels along each of its dimensions, in the user's units.
    unit : array
        What turns the standardised value into the user's.
    """

    name: str
    home: str
    index: int | None = None
    reads: tuple[str, ...] = ()
    dims: dict[str, Sequence[Any]] = field(default_factory=dict, repr=False)
    unit: Array = field(default=1.0, repr=False)
    #: The name of its penalty among the `Terms`, if it has one.
    penalty_name: ClassVar[str] = ""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one standardised value."""
        return tuple(map(len, self.dims.values())) or (1,)

    @property
    def user_shape(self) -> tuple[int, ...]:
        """The shape of one value in the user's units."""
        return self.shape if self.dims else ()

    @property
    def n_free(self) -> int:
        """How many of its entries are free to vary."""
        return int(np.prod(self.shape))

    def held(self, value: Array) -> Array:
        """Give the value as `Parameters` holds it."""
        return value

    def read(self, parameters: Parameters) -> Array:
        """Take the value out of the parameters."""
        held = getattr(parameters, self.home)
        return held if self.index is None else held[self.index]

    def to_user(self, value: Array) -> Array:
        """Give the value in the user's units."""
        return value * self.unit

    def from_user(self, value: Array) -> Array:
        """Undo `to_user`."""
        return value / self.unit

    def log_slope(self, value: Array) -> Array:
        """Give the log Jacobian, less a constant, from the user's value to what the prior is stated for."""
        return 0.0

    def stiffness(self, values: "Values") -> Array:
        """Give the weight of each entry's square in a penalty that halves their sum."""
        return 0.0

    def penalty(self, values: "Values") -> Terms:
        """Give the penalty, which is part of the prior too."""
        if not self.penalty_name:
            return {}
        squares = self.stiffness(values) * values[self.name] ** 2
        return {self.penalty_name: 0.5 * squares.sum(axis=tuple(range(-len(self.shape), 0)))}

    def for_density(self) -> Self:
        """Give the block with whatever `log_constant` needs and is slow to make."""
        return self

    def log_prior(self, values: "Values") -> Array:
        """Give the log prior density at symbolic values, less the penalty and its constant."""
        return 0.0

    def log_constant(self, values: "Values") -> Array:
        """Give the term in the penalty's weight that turns the penalty into a density."""
        return 0.0

    def prior_terms(self, values: "Values") -> Terms:
        """Give both, by name."""
        return {"log_prior": self.log_prior(values), "log_constant": self.log_constant(values)}

    def draw(self, values: "Values", rng: np.random.Generator, n: int) -> np.ndarray:
        """Draw ``n`` values from the prior, one for each of the earlier blocks' values."""
        raise NotImplementedError

    def coordinates(self, start: Start) -> Coordinates:
        """Fit the sampler's coordinates."""
        return Coordinates(start=self.read(start.parameters))

    def rows(self, values: "Values") -> dict[str, Row]:
        """Give its rows of the summary."""
        return {}


class Values(dict[str, Array]):
    """Blocks' standardised values, by name."""

    def __init__(self, blocks: Iterable[Block], known: dict[str, Array] | None = None) -> None:
        super().__init__(known or {})
        self.blocks = tuple(blocks)

    def fields(self) -> dict[str, Any]:
        """Put the values that are here in the fields of `Parameters` that hold them."""
        found: dict[str, dict[int | None, list[Array]]] = {}
        for block in self.blocks:
            if block.home and block.name in self:
                pieces = found.setdefault(block.home, {}).setdefault(block.index, [])
                pieces.append(block.held(self[block.name]))
        if "mean" in found:
            # A family need not have a parameter.
            empty = {i: [each[0][..., :0]] for i, each in found["mean"].items()}
            found["nuisance"] = empty | found.get("nuisance", {})
        return {
            home: join(each[None]) if None in each else tuple(map(join, each.values()))
            for home, each in found.items()
        }

    @property
    def parameters(self) -> Parameters:
        """The values as the likelihood takes them."""
        fields = {"mean": (), "eigenvectors": (), "nuisance": ()} | self.fields()
        if "eigenvalue" not in fields:
            fields["eigenvalue"] = fields["beta"] = self["eta"][..., :0]
        return Parameters(**fields)


def add_terms(total: Terms, more: Terms) -> None:
    """Add each of ``more`` to the term of that name."""
    for name, term in more.items():
        total[name] = total[name] + term if name in total else term


def log_density(terms: Terms) -> Array:
    """Add symbolic terms up, over subjects too."""
    totals = {name: namespace(term).sum(term) for name, term in terms.items()}
    return sum(-total if name.endswith("_penalty") else total for name, total in totals.items())


def rows_of(form: str, labels: Iterable[str], values: np.ndarray, scale: str = "identity") -> dict[str, Row]:
    """Give a row for each entry along the last axis, named by putting its label in ``form``."""
    return {label.join(form.rsplit("{}", 1)): Row(values[..., k], scale) for k, label in enumerate(labels)}
