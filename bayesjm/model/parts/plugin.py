"""What a part that is written against a base class declares: a name, and parameters with their priors."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bayesjm.errors import InputError
from bayesjm.model.arrays import Array
from bayesjm.model.parts.links import LINKS
from bayesjm.model.priors import Prior, Priors


@dataclass(frozen=True)
class Parameter:
    """One number that a family or an effect on the hazard estimates.

    Parameters
    ----------
    name : str
        Its name in summaries, in the posterior and in the PyMC graph.
    prior : Prior or str
        Its prior, or the field of `Priors` that holds it. The number is positive unless that is
        ``Normal`` or ``StudentT``.
    start : float, optional
        Where estimation starts; by default 1 for a positive number, a half for a probability and 0 otherwise.
    has_unit : bool
        Whether it is measured in the unit of a family's values. It is then estimated, and its prior
        stated, for standardised values, and reported in the user's unit.
    power : int
        What a positive number is raised to when it is reported, such as 2 for a variance from an SD.
    is_probability : bool
        Whether it lies between 0 and 1. Its prior is then a signed one, for its log odds.
    """

    name: str
    prior: Prior | str
    _: KW_ONLY
    start: float | None = field(default=None, repr=False)
    has_unit: bool = False
    power: int = 1
    is_probability: bool = False
    holds_arrays: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.isidentifier():
            raise InputError(f"A parameter's name must be a word such as 'shape', not {self.name!r}.")
        prior = getattr(Priors, self.prior, None) if isinstance(self.prior, str) else self.prior
        if not isinstance(prior, Prior) or any(isinstance(each, tuple) for _, each in prior.parameters):
            raise InputError(f"The prior for {self.name} must be a bayesjm.Prior with single numbers.")
        if self.is_probability and (self.is_positive or self.has_unit):
            raise InputError(
                f"{self.name} is a probability, so it has no unit, and a signed prior for its log odds."
            )
        low, high = LINKS[self.link].forward(np.array([-np.inf, np.inf]))
        if self.start is not None and not low < self.start < high:
            raise InputError(f"{self.name} cannot start at {self.start}, where its prior has no density.")
        if self.power != 1 and not (self.is_positive and self.power):
            raise InputError(f"{self.name} cannot be reported to the power {self.power}.")

    def prior_among(self, priors: Priors) -> Prior:
        """Give its prior in a model that has these."""
        return getattr(priors, self.prior) if isinstance(self.prior, str) else self.prior

    @cached_property
    def is_positive(self) -> bool:
        """Whether it is positive, and so is estimated as its logarithm."""
        return not self.prior_among(Priors()).is_signed

    @property
    def link(self) -> str:
        """The scale on which it is estimated, among `LINKS`."""
        return "log" if self.is_positive else "logit" if self.is_probability else "identity"

    @property
    def held_start(self) -> float:
        """The start, as it is estimated."""
        return 0.0 if self.start is None else float(LINKS[self.link].inverse(self.start))


class Plugin:
    """A part that a saved fit knows only by its name."""

    name: ClassVar[str]
    parameters: Sequence[Parameter] = ()
    holds_arrays: ClassVar[bool] = False

    def own_values(self, held: Array, n_axes: int) -> list[Array]:
        """Turn the last axis of ``held`` into a value for each parameter, with so many new axes of 1."""
        listed = enumerate(self.parameters)
        return [LINKS[each.link].forward(held[(..., k) + (None,) * n_axes]) for k, each in listed]

    def check_declaration(self) -> None:
        """Refuse a class whose name or parameters are not as the base class asks."""
        kind, listed = type(self).__name__, self.parameters
        if not re.fullmatch(r"\w+", str(getattr(self, "name", ""))):
            raise InputError(f'{kind} needs a name of one word, such as name = "{kind.lower()}".')
        if not isinstance(listed, tuple | list) or not all(isinstance(each, Parameter) for each in listed):
            raise InputError(f"{kind}.parameters must be a tuple of bayesjm.parts.Parameter.")

    def code_key(self) -> str:
        """Tell its formula from any other, for the cache of compiled code."""
        if type(self).__module__.startswith("bayesjm."):
            return repr(self)
        # The cache knows bayesjm's source and no other, so the formula is told by the graph that it builds.
        from bayesjm.compiler.merging import graph_digest

        return f"{self.name} {graph_digest(self.example_graph)}"

    def example_graph(self) -> Array:
        """Apply its formula to symbolic arguments."""
        raise NotImplementedError


def class_named[T: Plugin](base: type[T], what: str, name: Any, known: Iterable[Any]) -> type[T]:
    """Find the class that a saved fit names, among classes and their instances."""
    for each in known:
        found = each if isinstance(each, type) else type(each)
        if issubclass(found, base) and getattr(found, "name", None) == name:
            return found
    raise MissingPartError(
        f"This fit used the {what} {name!r}, whose code is not part of bayesjm and is never saved. "
        "Give its class, as in bayesjm.load(path, parts=[TheClass])."
    )


class MissingPartError(InputError):
    """A saved fit names a part whose class was not given."""
