"""A study design: everything that is true of a simulated cohort, read from a ``[simulation]`` table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayesjm.errors import InputError, name_some, unknown_name
from bayesjm.limits import check_limit
from bayesjm.simulation.covariates import CovariateDesign
from bayesjm.simulation.curves import BaselineHazard
from bayesjm.simulation.expressions import Expression
from bayesjm.simulation.settings import Settings, finite_arithmetic
from bayesjm.simulation.trajectory import TrajectoryDesign

_RESERVED = ("id", "time", "trials", "left", "right", "entry", "stratum")


class EventDesign:
    """The baseline hazard, and how the event comes to be observed.

    Attributes
    ----------
    hazards : dict of BaselineHazard
        By stratum; the only key is "" without strata.
    visits : ndarray
        Increasing, and ending with the end of follow-up.
    """

    def __init__(self, table: Settings) -> None:
        observation = ["follow_up", "visits", "interval_share", "dropout_rate", "entry", "resolution"]
        table.allow(["baseline_hazard", "stratum_shares", *observation])
        visits = table.numbers("visits", "positive", [])
        self.follow_up = table.number("follow_up", "positive", float(visits.max()) if visits.size else None)
        if (visits > self.follow_up).any():
            raise table.error("visits", "no later than follow_up")
        self.visits = np.union1d(visits, [self.follow_up])
        self.interval_share = table.number("interval_share", "share", 1 if visits.size else 0)
        self.dropout_rate = table.number("dropout_rate", "non-negative", 0)
        self.resolution = table.number("resolution", "positive") if "resolution" in table else None
        self.entry = table.numbers("entry", "non-negative", size=2) if "entry" in table else None
        if self.entry is not None and not self.entry[0] <= self.entry[1] < self.follow_up:
            raise table.error("entry", "[earliest, latest], before the end of follow-up")
        written = table.get("baseline_hazard")
        self.stratified = isinstance(written, Mapping)
        rates = written if self.stratified else {"": written}
        if not rates:
            raise table.error("baseline_hazard", "an expression in t, or one for each stratum")
        check_limit("levels", len(rates), f"In [{table.name}], baseline_hazard")
        self.hazards = {name: BaselineHazard(Expression(rates[name]), self.follow_up) for name in rates}
        self.stratum_shares = table.shares("stratum_shares", len(rates))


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
    """

    n_subjects: int
    trajectories: dict[str, TrajectoryDesign]
    covariates: list[CovariateDesign]
    event: EventDesign | None
    score_correlation: np.ndarray
    score_skewness: float
    source: str
    score_groups: ScoreGroups | None = None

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
        if taken := [name for name in [*named.content, *covariates.content] if name in _RESERVED]:
            raise InputError(f"[simulation] cannot use the name {name_some(taken)}: a column has it already.")
        check_limit("coefficients", len(covariates.content), "In [simulation.covariates]")
        columns = [CovariateDesign(name, covariates.table(name)) for name in covariates.content]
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
        return cls(
            n_subjects=table.count("n_subjects", "simulated_subjects"),
            trajectories=trajectories,
            covariates=columns,
            event=EventDesign(table.table("event")) if "event" in table else None,
            score_correlation=_score_correlation(table, trajectories),
            score_skewness=table.number("score_skewness", default=0),
            source=repr(content),
            score_groups=ScoreGroups(table.table("score_groups")) if "score_groups" in table else None,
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
        """The scores' log hazard ratios β, in the order of ``components``."""
        return np.array([b for part in self.trajectories.values() for b in part.beta])

    @property
    def truth(self) -> dict[str, float]:
        """The true values, keyed like the rows of a fit's summary."""
        labels = self.components
        truth: dict[str, float] = {}
        if self.event is not None:
            truth |= {f"beta[{k}]": float(b) for k, b in zip(labels, self.beta, strict=True)}
            truth |= {f"eta[{term}]": eta for z in self.covariates for term, eta in z.eta.terms.items()}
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

    def coefficient_function(self, t: ArrayLike, *, trajectory: str | None = None) -> np.ndarray:
        """Evaluate Σ β_k ψ_k(t)."""
        part = _pick(self.trajectories, trajectory, "trajectory")
        return part.eigenfunctions(t) @ part.beta

    def log_baseline_hazard(self, t: ArrayLike, *, stratum: str | None = None) -> np.ndarray:
        """Evaluate log λ_0(t), for scores and covariates of 0."""
        with np.errstate(divide="ignore"):
            return np.log(self._hazard(stratum).rate(t))

    def cumulative_hazard(self, t: ArrayLike, *, stratum: str | None = None) -> np.ndarray:
        """Evaluate Λ_0(t), for scores and covariates of 0."""
        return self._hazard(stratum).cumulative(t)

    def _hazard(self, stratum: str | None) -> BaselineHazard:
        if self.event is None:
            raise InputError("This design has no [simulation.event] table, and so no hazard.")
        return _pick(self.event.hazards, stratum, "stratum")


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
