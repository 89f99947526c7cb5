"""What a model fixes about its event before fitting."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np

from bayesjm.data.formulas.design import Design, Levels
from bayesjm.errors import InputError, unknown_name
from bayesjm.files.cells import label
from bayesjm.model.coding import Coding, with_tuples
from bayesjm.model.imputation import Column, Imputation
from bayesjm.model.parts.hazard_effect import HazardEffect
from bayesjm.model.parts.plugin import Parameter, class_named
from bayesjm.model.splines.changes import Changes
from bayesjm.model.splines.hazard import HazardSpline


@dataclass(frozen=True)
class Event:
    """The event's part of the model.

    Fitting sees time / ``follow_up``, and the covariates as (column − centre) / scale. ``contrasts`` holds
    the rows of `whitening`; with ``whitened_prior`` the prior for η is stated on that scale. Each of the
    further ``effects`` comes with the coding of its columns.

    With ``causes``, β, η and the baselines hold one cause's entries after another's, so the spline has a
    "stratum" for each cause in each stratum. ``changes``, ``cure``, ``frailty`` and ``imputation`` are the
    options for trials. ``shrunk_information`` serves maximum likelihood: see
    `bayesjm.inference.mcem.spreads`.
    """

    spline: HazardSpline
    follow_up: float
    resolution: float | None
    design: Design
    centre: tuple[float, ...]
    scale: tuple[float, ...]
    strata: Levels | None
    contrasts: tuple[tuple[float, ...], ...] = ()
    whitened_prior: bool = False
    effects: tuple[tuple[HazardEffect, Design], ...] = ()
    causes: tuple[str, ...] = ()
    changes: Changes | None = None
    cure: Coding | None = None
    frailty: Levels | None = None
    imputation: Imputation | None = None
    shrunk_information: dict[str, list[float]] = field(default_factory=dict)

    @property
    def effect_parameters(self) -> list[Parameter]:
        """What the further effects estimate."""
        return [parameter for effect, _ in self.effects for parameter in effect.parameters]

    @property
    def columns(self) -> list[str]:
        """The columns of the subjects table that the hazard reads."""
        readers = [self.design, *(design for _, design in self.effects), self.strata, self.frailty]
        readers.append(self.cure.design if self.cure else None)
        return list(dict.fromkeys(column for each in readers if each for column in each.columns))

    @property
    def n_causes(self) -> int:
        """The number of hazards that each subject has."""
        return max(len(self.causes), 1)

    @property
    def n_strata(self) -> int:
        """The number of baselines that each cause has."""
        return self.spline.n_strata // self.n_causes

    @property
    def trial_options(self) -> list[str]:
        """The options for trials that are on, by their public names."""
        options: dict[str, Any] = {"cause": self.causes, "time_varying": self.changes, "cure": self.cure}
        options |= {"frailty": self.frailty, "impute_missing": self.imputation}
        return [name for name, value in options.items() if value]

    @property
    def form(self) -> list[str]:
        """What those options do to the graph, beyond what its arrays show."""
        changes = self.changes and (len(self.changes.shapes), len(self.changes.columns), self.changes.scores)
        sizes = self.n_causes, len(self.scale), changes, self.imputation and self.imputation.sizes
        return [repr((self.trial_options, sizes))] if self.trial_options else []

    def plain(self) -> Self:
        """Give the event of any cause, without those options."""
        off: dict[str, Any] = dict.fromkeys(("changes", "cure", "frailty", "imputation"))
        return replace(self, spline=replace(self.spline, n_strata=self.n_strata), causes=(), **off)

    def by_cause(self, names: Iterable[str]) -> list[str]:
        """Give ``name|cause`` for one cause after another, or the names alone without causes."""
        names = list(names)
        return [f"{name}|{cause}" for cause in self.causes for name in names] if self.causes else names

    def cause_index(self, cause: Any) -> int:
        """Find a cause by its name."""
        if not self.causes:
            raise InputError("This model has no causes. Read the data with JointData(cause=...).")
        if cause is None:
            raise InputError(f"Choose a cause with cause=: {', '.join(self.causes)}.")
        if label(cause) not in self.causes:
            raise unknown_name("cause", cause, self.causes)
        return self.causes.index(label(cause))

    def each_cause(self, matrix: np.ndarray) -> np.ndarray:
        """Give the map that applies a matrix to each cause's entries."""
        return np.kron(np.eye(self.n_causes), matrix)

    @property
    def whitening(self) -> np.ndarray:
        """The map to η from effects of a standard size; see `bayesjm.model.parts.whitening`."""
        return self.each_cause(np.array(self.contrasts) if self.contrasts else np.eye(len(self.scale)))

    @property
    def from_prior_scale(self) -> np.ndarray:
        """The map to η from the numbers that its prior is stated for."""
        return self.whitening if self.whitened_prior else np.eye(self.n_causes * len(self.scale))

    def to_dict(self) -> dict[str, Any]:
        """Describe it in plain values."""
        return vars(self) | {
            "spline": asdict(self.spline),
            "design": self.design.to_dict(),
            "strata": self.strata and self.strata.to_dict(),
            "effects": [[effect.name, design.to_dict()] for effect, design in self.effects],
            "changes": self.changes and asdict(self.changes),
            "cure": self.cure and self.cure.to_dict(),
            "frailty": self.frailty and self.frailty.to_dict(),
            "imputation": self.imputation and asdict(self.imputation),
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any], known: Sequence[Any]) -> Self:
        """Undo `to_dict`, finding the effects' classes among those ``known``."""
        effects = [(name, Design.from_dict(design)) for name, design in stored.get("effects", ())]
        readers: dict[str, Any] = {
            "strata": Levels.from_dict,
            "changes": lambda each: Changes(**with_tuples(each)),
            "cure": Coding.from_dict,
            "frailty": Levels.from_dict,
            "imputation": lambda each: Imputation(
                **{key: tuple(Column(**with_tuples(c)) for c in columns) for key, columns in each.items()}
            ),
        }
        rebuilt: dict[str, Any] = {
            name: read(stored[name]) for name, read in readers.items() if stored.get(name)
        } | {
            "spline": HazardSpline(**with_tuples(stored["spline"])),
            "design": Design.from_dict(stored["design"]),
            "contrasts": tuple(map(tuple, stored.get("contrasts", ()))),
            "effects": tuple(
                (class_named(HazardEffect, "effect", name, known)(str(design.formula)), design)
                for name, design in effects
            ),
        }
        return cls(**with_tuples(stored) | rebuilt)
