"""A study design: everything that is true of a simulated cohort, read from a ``[simulation]`` table."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayesjm.errors import InputError, name_some, unknown_name
from bayesjm.limits import check_limit
from bayesjm.simulation.causes import CauseDesign
from bayesjm.simulation.coefficients import Coefficient
from bayesjm.simulation.covariates import Chance, CovariateDesign, read_missing
from bayesjm.simulation.curves import BaselineHazard
from bayesjm.simulation.event import EventDesign
from bayesjm.simulation.settings import Settings, finite_arithmetic
from bayesjm.simulation.trajectory import TrajectoryDesign

_RESERVED = ("id", "time", "trials", "left", "right", "entry", "stratum")
_ADDED = {"causes": "cause", "frailty": "site"}


class ScoreGroups:
    """A mixture of normal laws with one variance and equally spaced means, of mean 0 and variance 1.

    Attributes
    ----------
    shares, means : ndarray
        By group, from the lowest mean to the highest.
    sd : float
        Within a group.
    """

    def __init__(self, table: Settings) -> None:
        table.allow(["shares", "separation"])
        if (count := table.numbers("shares", "positive").size) < 2:
            raise table.error("shares", "a list of two or more numbers, above 0")
        self.shares = table.shares("shares", count)
        centres = table.number("separation", "non-negative") * np.arange(count)
        centres -= self.shares @ centres
        self.sd = float(1 / np.sqrt(1 + self.shares @ centres**2))
        self.means = centres * self.sd


@dataclass(frozen=True)
class Design:
    """A complete simulation design, with its true curves as functions of time.

    Attributes
    ----------
    n_subjects : int
    trajectories : dict of TrajectoryDesign
        By name; a lone ``[simulation.trajectory]`` is named "value".
    covariates : list of CovariateDesign
    event : EventDesign or None
        None for trajectories alone.
    score_correlation : ndarray
        Between all scores, in the order of ``components``.
    score_skewness : float
    source : str
        The table as it was written, which tells one design from another.
    score_groups : ScoreGroups or None
        The first score's law, before it is scaled to its eigenvalue.
    missing : dict of Chance
        For each covariate that can be missing.
    """

    n_subjects: int
    trajectories: dict[str, TrajectoryDesign]
    covariates: list[CovariateDesign]
    event: EventDesign | None
    score_correlation: np.ndarray
    score_skewness: float
    source: str
    score_groups: ScoreGroups | None = None
    missing: dict[str, Chance] = field(default_factory=dict)

    @classmethod
    @finite_arithmetic()
    def from_dict(cls, content: Mapping[str, Any]) -> "Design":
        """Read and check the ``[simulation]`` table of a model file."""
        table = Settings(content, "simulation")
        parts = ["trajectory", "trajectories", "covariates", "event"]
        table.allow(["n_subjects", "score_correlations", "score_skewness", "score_groups", *parts])
        if "trajectory" in table and "trajectories" in table:
            raise InputError("Use [simulation.trajectory] or [simulation.trajectories.NAME], not both.")
        named, covariates = table.table("trajectories"), table.table("covariates")
        added = [column for key, column in _ADDED.items() if key in table.table("event")]
        taken = [name for name in [*named.content, *covariates.content] if name in _RESERVED]
        if taken := taken + [name for name in added if name in covariates]:
            raise InputError(f"[simulation] cannot use the name {name_some(taken)}: a column has it already.")
        check_limit("coefficients", len(covariates.content), "In [simulation.covariates]")
        columns: list[CovariateDesign] = []
        for name in covariates.content:
            columns.append(CovariateDesign(name, covariates.table(name), columns))
        trajectories = {}
        for name in named.content:
            trajectories[name] = TrajectoryDesign(named.table(name), columns)
            check_limit("components", len(_labels(trajectories)), "In [simulation.trajectories]")
        if "trajectory" in table:
            trajectories = {"value": TrajectoryDesign(table.table("trajectory"), columns)}
        if not trajectories and "event" not in table:
            raise InputError("[simulation] needs a [simulation.trajectory] or a [simulation.event] table.")
        if "score_groups" in table and not trajectories:
            raise InputError("In [simulation], score_groups needs a trajectory.")
        for name, part in trajectories.items():
            if part.exposure is not None and f"exposure_{name}" in trajectories:
                raise InputError(
                    f"[simulation] cannot use the name 'exposure_{name}': a column has it already."
                )
        event = None
        if "event" in table:
            event = EventDesign(
                table.table("event"), _labels(trajectories), [*trajectories.values()], columns
            )
        return cls(
            n_subjects=table.count("n_subjects", "simulated_subjects"),
            trajectories=trajectories,
            covariates=columns,
            event=event,
            score_correlation=_score_correlation(table, trajectories),
            score_skewness=table.number("score_skewness", default=0),
            source=repr(content),
            score_groups=ScoreGroups(table.table("score_groups")) if "score_groups" in table else None,
            missing=read_missing(covariates, columns, event=event is not None),
        )

    def value_column(self, trajectory: str) -> str:
        """Give the column of a cohort's long table that holds a trajectory's values."""
        return trajectory if len(self.trajectories) > 1 else "value"

    def exposure_column(self, trajectory: str) -> str:
        """Give the column that holds a trajectory's exposures, if it has any."""
        return f"exposure_{trajectory}" if len(self.trajectories) > 1 else "exposure"

    @property
    def components(self) -> list[str]:
        """The components' labels: "1", "2", or "name:1" with several trajectories."""
        return _labels(self.trajectories)

    @property
    def eigenvalues(self) -> np.ndarray:
        """The scores' variances d, in the order of ``components``."""
        return np.array([d for part in self.trajectories.values() for d in part.eigenvalues])

    @property
    def beta(self) -> np.ndarray:
        """The scores' log hazard ratios β, in the order of ``components``, if each is one number."""
        return _constants(self._score_effects(None))

    @property
    def truth(self) -> dict[str, float]:
        """The true values, keyed like the rows of a fit's summary. An effect that changes has none."""
        labels = self.components
        truth = {} if self.event is None else self.event.truth()
        truth |= {f"eigenvalue[{k}]": float(d) for k, d in zip(labels, self.eigenvalues, strict=True)}
        for name, part in self.trajectories.items():
            truth |= part.truth(name if len(self.trajectories) > 1 else "")
        return truth

    def mean(self, t: ArrayLike, *, trajectory: str | None = None) -> np.ndarray:
        """Evaluate the mean μ(t) with its cycle, on the scale of the link, for covariates of 0."""
        return _pick(self.trajectories, trajectory, "trajectory").mean(t)

    def eigenfunctions(self, t: ArrayLike, *, trajectory: str | None = None) -> np.ndarray:
        """Evaluate the eigenfunctions ψ(t), with the components along the last axis."""
        return _pick(self.trajectories, trajectory, "trajectory").eigenfunctions(t)

    def coefficient_function(
        self, t: ArrayLike, *, trajectory: str | None = None, cause: str | None = None
    ) -> np.ndarray:
        """Evaluate Σ β_k ψ_k(t)."""
        part = _pick(self.trajectories, trajectory, "trajectory")
        owners = [each for each in self.trajectories.values() for _ in each.beta]
        beta = [b for b, owner in zip(self._score_effects(cause), owners, strict=True) if owner is part]
        return part.eigenfunctions(t) @ _constants(beta)

    def log_hazard_ratio(self, t: ArrayLike, *, term: str, cause: str | None = None) -> np.ndarray:
        """Evaluate the effect of a term, such as "z", "arm[b]" or "score 1", at times of follow-up."""
        own = self._cause(cause)
        return _pick(dict(own.effects), term, "term")(np.minimum(t, own.follow_up))

    def log_baseline_hazard(
        self, t: ArrayLike, *, stratum: str | None = None, cause: str | None = None
    ) -> np.ndarray:
        """Evaluate log λ_0(t), for scores, covariates and a frailty of 0, among those who are not cured."""
        with np.errstate(divide="ignore"):
            return np.log(self._hazard(stratum, cause).rate(t))

    def cumulative_hazard(
        self, t: ArrayLike, *, stratum: str | None = None, cause: str | None = None
    ) -> np.ndarray:
        """Evaluate Λ_0(t), the integral of that hazard."""
        return self._hazard(stratum, cause).cumulative(t)

    def _cause(self, cause: str | None) -> CauseDesign:
        if self.event is None:
            raise InputError("This design has no [simulation.event] table, and so no hazard.")
        return _pick(self.event.causes, cause, "cause")

    def _hazard(self, stratum: str | None, cause: str | None) -> BaselineHazard:
        return _pick(self._cause(cause).hazards, stratum, "stratum")

    def _score_effects(self, cause: str | None) -> list[Coefficient]:
        if self.event is None:
            return [b for part in self.trajectories.values() for b in part.beta]
        return list(self._cause(cause).beta.values())


def _constants(beta: list[Coefficient]) -> np.ndarray:
    if any(b.curves for b in beta):
        raise InputError("In this design β changes over follow-up. Read it with log_hazard_ratio.")
    return np.array([b.constant for b in beta])


def _pick[T](options: dict[str, T], name: str | None, kind: str) -> T:
    if name is None:
        if len(options) != 1:
            raise InputError(f"Say which {kind} is meant; this design has {name_some(options) or 'none'}.")
        return next(iter(options.values()))
    if name not in options:
        raise unknown_name(kind, name, options)
    return options[name]


def _labels(trajectories: dict[str, TrajectoryDesign]) -> list[str]:
    return [
        f"{name}:{k + 1}" if len(trajectories) > 1 else str(k + 1)
        for name, part in trajectories.items()
        for k in range(part.eigenvalues.size)
    ]


def _score_correlation(table: Settings, trajectories: dict[str, TrajectoryDesign]) -> np.ndarray:
    labels = _labels(trajectories)
    correlation = np.eye(len(labels))
    entries = table.get("score_correlations", [])
    if not isinstance(entries, list) or not all(isinstance(e, list) and len(e) == 3 for e in entries):
        raise table.error("score_correlations", 'a list such as [["use:1", "drinks:1", 0.5]]')
    for first, second, value in entries:
        for label in (first, second):
            if label not in labels:
                raise unknown_name("component in score_correlations", label, labels)
        if first.rpartition(":")[0] == second.rpartition(":")[0]:
            raise InputError(f"Scores {first} and {second} are of one trajectory, so they are uncorrelated.")
        i, j = labels.index(first), labels.index(second)
        entry = Settings({"each correlation": value}, table.name)
        correlation[i, j] = correlation[j, i] = entry.number("each correlation", "correlation")
    if labels and np.linalg.eigvalsh(correlation)[0] < 1e-10:
        raise table.error("score_correlations", "possible together (a positive definite matrix)")
    signs = np.array([sign for part in trajectories.values() for sign in part.eigenfunctions.signs])
    return correlation * np.outer(signs, signs)
