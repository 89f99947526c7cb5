"""What a model fixes before fitting: families, bases, knots, covariate coding and units."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from bayesjm.data.records import Curves
from bayesjm.errors import InputError, name_some, unknown_name
from bayesjm.model.coding import Coding, with_tuples
from bayesjm.model.event.description import Event
from bayesjm.model.parts.family import Family
from bayesjm.model.parts.listed import EFFECTS, FAMILIES
from bayesjm.model.parts.memory import Memory, check_distinct_times
from bayesjm.model.parts.plugin import Plugin, class_named
from bayesjm.model.splines.basis import Basis, orthonormal_basis
from bayesjm.model.splines.cycle import cyclic_basis


@dataclass(frozen=True)
class Trajectory:
    """One trajectory's part of the model.

    Fitting sees the window as [0, 1], and the values as (value − centre) / scale. ``information`` is
    what an average subject's values say about a score, which the prior on β needs; see `log_inflation`.
    The fields after it are the model's options of the same names, checked; ``harmonics`` is the cycle's
    number.
    """

    name: str
    family: Family
    window: tuple[float, float]
    n_basis: int
    n_components: int
    centre: float
    scale: float
    information: float | None = None
    memory: Memory | None = None
    covariates: Coding | None = None
    period: float | None = None
    harmonics: int = 0
    periodic_components: bool = False
    at_least: int = 0
    flexible: bool = False

    @property
    def basis(self) -> Basis:
        """The orthonormal basis on [0, 1]."""
        if self.period is None:
            return orthonormal_basis(self.n_basis)
        return cyclic_basis(self.n_basis, self.length / self.period, self.harmonics, self.periodic_components)

    @property
    def size(self) -> int:
        """The number of functions in the basis."""
        return self.n_basis + 2 * self.harmonics

    @property
    def own_start(self) -> np.ndarray:
        """Where its family's parameters, then its lags' and its covariates' coefficients, start."""
        count = len(self.memory.lags if self.memory else ()) + len(
            self.covariates.scale if self.covariates else ()
        )
        return np.array([each.held_start for each in self.family.parameters] + [0.0] * count)

    def check(self, curves: Curves, ids: np.ndarray) -> None:
        """Refuse values that this part cannot have produced."""
        self.family.check(self.name, curves, ids)
        if self.memory:
            check_distinct_times(self.name, curves, ids)

    def check_enrolled(self, curves: Curves, ids: np.ndarray) -> None:
        """Refuse subjects whom the rule of entry would have kept out."""
        if (short := np.bincount(curves.subject, curves.value != 0, len(ids)) < self.at_least).any():
            raise InputError(
                f"at_least={self.at_least} says that every subject has so many values of {self.name!r} that "
                f"are not 0, but ids {name_some(ids[short])} have fewer."
            )

    def to_dict(self) -> dict[str, Any]:
        """Describe it in plain values."""
        described = {
            "family_name": self.family.name,
            "family_settings": self.family.settings,
            "covariates": self.covariates and self.covariates.to_dict(),
        }
        return _without(vars(self), "family") | described | {"memory": self.memory and asdict(self.memory)}

    @classmethod
    def from_dict(cls, described: dict[str, Any], known: Sequence[Any]) -> Self:
        """Undo `to_dict`, finding the family among those ``known``."""
        stored = with_tuples(described)
        family = class_named(Family, "family", stored.pop("family_name"), known)(
            **stored.pop("family_settings", {})
        )
        if memory := stored.get("memory"):
            stored["memory"] = Memory(**with_tuples(memory))
        if coding := stored.get("covariates"):
            stored["covariates"] = Coding.from_dict(coding)
        return cls(family=family, **stored)

    @property
    def length(self) -> float:
        """The window's length in the user's unit."""
        return self.window[1] - self.window[0]

    @property
    def score_unit(self) -> float:
        """What turns a standardised score into one whose eigenfunction has ∫ψ² dt = 1."""
        return self.scale * float(np.sqrt(self.length))

    def expected(self, curve: np.ndarray, nuisance: np.ndarray) -> np.ndarray:
        """Give the mean of a value from the latent curve, both in the user's unit, along a last axis."""
        standard = self.family.expected(
            (curve - self.centre) / self.scale, self.family.own_values(nuisance, 1)
        )
        return self.centre + self.scale * standard

    def design(self, time: np.ndarray) -> np.ndarray:
        """Evaluate the basis at times in the user's unit."""
        return self.basis((np.asarray(time, float) - self.window[0]) / self.length)


@dataclass(frozen=True)
class Structure:
    """A model's trajectories and its event; either may be absent."""

    trajectories: tuple[Trajectory, ...]
    event: Event | None

    @property
    def owner(self) -> np.ndarray:
        """The position of each component's trajectory."""
        sizes = [part.n_components for part in self.trajectories]
        return np.repeat(np.arange(len(sizes)), sizes)

    @property
    def n_components(self) -> int:
        """p, over all trajectories."""
        return len(self.owner)

    @property
    def n_causes(self) -> int:
        """The number of β's that each score has."""
        return self.event.n_causes if self.event else 1

    @property
    def component_counts(self) -> int | dict[str, int]:
        """p, or each trajectory's share of it by name if there are several."""
        counts = {part.name: part.n_components for part in self.trajectories}
        return counts if len(counts) > 1 else self.n_components

    @property
    def component_slices(self) -> list[slice]:
        """Where each trajectory's components lie among the p."""
        ends = np.cumsum([0] + [part.n_components for part in self.trajectories]).tolist()
        return [slice(ends[i], ends[i + 1]) for i in range(len(self.trajectories))]

    @property
    def component_names(self) -> list[str]:
        """``1``, ``2``, …, or ``name:1``, … when there are several trajectories."""
        several = len(self.trajectories) > 1
        return [
            f"{part.name}:{k + 1}" if several else str(k + 1)
            for part in self.trajectories
            for k in range(part.n_components)
        ]

    @property
    def score_unit(self) -> np.ndarray:
        """`Trajectory.score_unit` for each component."""
        return np.array([part.score_unit for part in self.trajectories])[self.owner]

    @property
    def score_information(self) -> np.ndarray:
        """`Trajectory.information` for each component; 0 where it is not known."""
        return np.array([part.information or 0.0 for part in self.trajectories])[self.owner]

    @property
    def correlated_pairs(self) -> tuple[np.ndarray, ...]:
        """Rows and columns, below the diagonal, of the correlations between trajectories' scores."""
        return np.nonzero(self.owner[:, None] > self.owner)

    def suffix(self, index: int) -> str:
        """Give what tells one trajectory's variables from another's: nothing, or ``_1``, ``_2``, …."""
        return f"_{index + 1}" if len(self.trajectories) > 1 else ""

    def trajectory_index(self, name: str | None) -> int:
        """Find a trajectory by its name, which a lone one does not need."""
        names = [part.name for part in self.trajectories]
        if not names:
            raise InputError("This model has no trajectory.")
        if name is None and len(names) > 1:
            raise InputError(
                f"This model has several trajectories; choose one with trajectory=: {', '.join(names)}."
            )
        if name is not None and name not in names:
            raise unknown_name("trajectory", name, names)
        return 0 if name is None else names.index(name)

    @property
    def flexible(self) -> bool:
        """Whether the scores' law may depart from the normal."""
        return any(part.flexible for part in self.trajectories)

    @property
    def plugins(self) -> list[Plugin]:
        """Its families and further effects."""
        return [
            *(part.family for part in self.trajectories),
            *(each for each, _ in (self.event.effects if self.event else ())),
        ]

    def code_keys(self) -> list[str]:
        """Tell the formulas of its `plugins` and its trajectories' options from any others."""
        options = [(each.memory and each.memory.form, each.at_least) for each in self.trajectories]
        return [
            *(each.code_key() for each in self.plugins),
            repr(options),
            *(self.event.form if self.event else ()),
        ]

    def with_components(self, counts: tuple[int, ...]) -> Self:
        """Give the same structure with other numbers of components."""
        parts = zip(self.trajectories, counts, strict=True)
        return replace(self, trajectories=tuple(replace(part, n_components=n) for part, n in parts))

    def with_information(self, information: tuple[float, ...]) -> Self:
        """Give the same structure with each trajectory's ``information`` known."""
        parts = zip(self.trajectories, information, strict=True)
        return replace(self, trajectories=tuple(replace(part, information=each) for part, each in parts))

    def to_dict(self) -> dict[str, Any]:
        """Describe the structure in plain values, for JSON."""
        described = self.event and self.event.to_dict()
        return {"trajectories": [part.to_dict() for part in self.trajectories], "event": described}

    @classmethod
    def from_dict(cls, described: dict[str, Any], parts: Sequence[Any] = ()) -> Self:
        """Undo `to_dict`; ``parts`` holds the classes of any families and effects that bayesjm lacks."""
        known = [*FAMILIES.values(), *EFFECTS, *parts]
        event = Event.from_dict(described["event"], known) if described["event"] else None
        return cls(tuple(Trajectory.from_dict(part, known) for part in described["trajectories"]), event)


def _without(stored: dict[str, Any], key: str) -> dict[str, Any]:
    return {name: value for name, value in stored.items() if name != key}
