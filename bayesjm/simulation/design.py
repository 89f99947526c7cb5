"""A study design: everything that is true of a simulated cohort, read from a ``[simulation]`` table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayesjm.errors import InputError, name_some, unknown_name
from bayesjm.limits import check_limit
from bayesjm.simulation.curves import BaselineHazard, Eigenfunctions
from bayesjm.simulation.expressions import Expression
from bayesjm.simulation.settings import Settings, finite_arithmetic

# Each family's own keys with their defaults; None marks a required key.
_FAMILIES: dict[str, dict[str, float | None]] = {
    "gaussian": {"noise_variance": None},
    "bernoulli": {},
    "poisson": {},
    "negative_binomial": {"dispersion": None},
    "binomial": {"trials": None},
    "student_t": {"scale": None, "degrees_of_freedom": 4},
}
_DISTRIBUTIONS = {
    "bernoulli": ["probability"],
    "normal": ["mean", "sd"],
    "uniform": ["range"],
    "poisson": ["mean"],
    "categorical": ["levels", "shares"],
}
_RESERVED = ("id", "time", "trials", "left", "right", "entry", "stratum")


class TrajectoryDesign:
    """One trajectory's law: X(t) = μ(t) + Σ ξ_k ψ_k(t), observed through a family.

    Attributes
    ----------
    family : str
    parameters : dict
        The family's own values, such as ``noise_variance``.
    window : tuple of float
    mean, eigenfunctions : callable
        μ(t), and ψ(t) with the components along the last axis.
    eigenvalues, beta : ndarray
        β is for the eigenfunctions as signed by the package's rule.
    grid : ndarray or None
        The common times; None when each subject's times are uniform on the window.
    points : tuple of int
        The fewest and the most observations of a subject.
    autocorrelation : float
        Of the noise, between successive observations.
    """

    def __init__(self, table: Settings) -> None:
        self.family = table.choice("family", _FAMILIES, "gaussian")
        own = _FAMILIES[self.family]
        common = ["family", "window", "grid", "points", "mean", "eigenfunctions", "eigenvalues", "beta"]
        table.allow([*common, "autocorrelation", *own])
        self.parameters = {
            key: table.count(key, "trials") if key == "trials" else table.number(key, "positive", default)
            for key, default in own.items()
        }
        self.autocorrelation = table.number("autocorrelation", "correlation", 0)
        start, end = table.numbers("window", size=2).tolist()
        if start >= end:
            raise table.error("window", "[start, end] with start before end")
        self.window = (start, end)
        self.grid = self._read_grid(table)
        self.points = self._read_points(table)

        self.mean = table.expression("mean", "0")
        if not np.isfinite(self.mean(np.linspace(start, end, 1001))).all():
            raise table.error("mean", "finite on the whole window")
        shapes = table.get("eigenfunctions")
        if not isinstance(shapes, list) or not shapes:
            raise table.error("eigenfunctions", "a list of expressions in t")
        check_limit("components", len(shapes), f"In [{table.name}], eigenfunctions")
        self.eigenfunctions = Eigenfunctions([Expression(shape) for shape in shapes], self.window)
        self.eigenvalues = table.numbers("eigenvalues", "positive", size=len(shapes))
        if (np.diff(self.eigenvalues) > 0).any():
            raise table.error("eigenvalues", "in decreasing order")
        written = table.numbers("beta", default=[0.0] * len(shapes), size=len(shapes))
        self.beta = written * self.eigenfunctions.signs + 0.0  # adding 0 turns -0 into 0

    def _read_grid(self, table: Settings) -> np.ndarray | None:
        if "grid" not in table:
            return None
        if not isinstance(table.get("grid"), list):
            return np.linspace(*self.window, table.count("grid", "times"))
        grid = np.sort(table.numbers("grid"))
        if not grid.size or grid[0] < self.window[0] or grid[-1] > self.window[1]:
            raise table.error("grid", "a list of times inside the window")
        return grid

    def _read_points(self, table: Settings) -> tuple[int, int]:
        if "points" not in table:
            if self.grid is None:
                raise InputError(f"[{table.name}] needs 'grid' (common times), 'points' (own times) or both.")
            return self.grid.size, self.grid.size
        if isinstance(table.get("points"), list):
            fewest, most = table.numbers("points", "non-negative", size=2)
        else:
            fewest = most = table.count("points", "times")
        if fewest > most or fewest % 1 or most % 1 or most < 1:
            raise table.error("points", "a whole number or [fewest, most]")
        check_limit("times", int(most), f"In [{table.name}], points")
        if self.grid is not None and most > self.grid.size:
            raise table.error("points", f"at most the {self.grid.size} times of the grid")
        return int(fewest), int(most)


class CovariateDesign:
    """One covariate's distribution and its log hazard ratio η.

    Attributes
    ----------
    eta : dict
        By the name of the covariate's column in the design matrix.
    """

    def __init__(self, name: str, table: Settings) -> None:
        self.name = name
        self.distribution = table.choice("distribution", _DISTRIBUTIONS)
        table.allow(["distribution", "eta", *_DISTRIBUTIONS[self.distribution]])
        self.levels: list[str] = []
        match self.distribution:
            case "bernoulli":
                self.parameters = [table.number("probability", "share", 0.5)]
            case "normal":
                self.parameters = [table.number("mean", default=0), table.number("sd", "positive", 1)]
            case "uniform":
                self.parameters = sorted(table.numbers("range", size=2))
            case "poisson":
                self.parameters = [table.number("mean", "positive")]
                if self.parameters[0] > 1e15:
                    raise table.error("mean", "at most 1e15")
            case _:
                levels = table.get("levels")
                self.levels = [str(level) for level in levels] if isinstance(levels, list) else []
                if len(set(self.levels)) < max(2, len(self.levels)):
                    raise table.error("levels", "a list of two or more different names")
                check_limit("levels", len(self.levels), f"In [{table.name}]")
                self.parameters = list(_shares(table, "shares", len(self.levels)))
        if self.levels:
            self.effects = table.numbers("eta", default=[0.0] * len(self.levels), size=len(self.levels))
            # A formula contrasts each level with the first in sorted order.
            reference, *others = sorted(zip(self.levels, self.effects.tolist(), strict=True))
            self.eta = {f"{name}[{level}]": effect - reference[1] for level, effect in others}
            self.effects = self.effects - reference[1]
        else:
            self.eta = {name: table.number("eta", default=0)}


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
        self.stratum_shares = _shares(table, "stratum_shares", len(rates))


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
    """

    n_subjects: int
    trajectories: dict[str, TrajectoryDesign]
    covariates: list[CovariateDesign]
    event: EventDesign | None
    score_correlation: np.ndarray
    score_skewness: float
    source: str

    @classmethod
    @finite_arithmetic()
    def from_dict(cls, content: Mapping[str, Any]) -> "Design":
        """Read and check the ``[simulation]`` table of a model file."""
        table = Settings(content, "simulation")
        parts = ["trajectory", "trajectories", "covariates", "event"]
        table.allow(["n_subjects", "score_correlations", "score_skewness", *parts])
        if "trajectory" in table and "trajectories" in table:
            raise InputError("Use [simulation.trajectory] or [simulation.trajectories.NAME], not both.")
        named, covariates = table.table("trajectories"), table.table("covariates")
        if taken := [name for name in [*named.content, *covariates.content] if name in _RESERVED]:
            raise InputError(f"[simulation] cannot use the name {name_some(taken)}: a column has it already.")
        check_limit("coefficients", len(covariates.content), "In [simulation.covariates]")
        trajectories = {}
        for name in named.content:
            trajectories[name] = TrajectoryDesign(named.table(name))
            check_limit("components", len(_labels(trajectories)), "In [simulation.trajectories]")
        if "trajectory" in table:
            trajectories = {"value": TrajectoryDesign(table.table("trajectory"))}
        if not trajectories and "event" not in table:
            raise InputError("[simulation] needs a [simulation.trajectory] or a [simulation.event] table.")
        return cls(
            n_subjects=table.count("n_subjects", "simulated_subjects"),
            trajectories=trajectories,
            covariates=[CovariateDesign(name, covariates.table(name)) for name in covariates.content],
            event=EventDesign(table.table("event")) if "event" in table else None,
            score_correlation=_score_correlation(table, trajectories),
            score_skewness=table.number("score_skewness", default=0),
            source=repr(content),
        )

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
            truth |= {f"eta[{term}]": eta for z in self.covariates for term, eta in z.eta.items()}
        truth |= {f"eigenvalue[{k}]": float(d) for k, d in zip(labels, self.eigenvalues, strict=True)}
        for name, part in self.trajectories.items():
            suffix = f"[{name}]" if len(self.trajectories) > 1 else ""
            own = {key: value for key, value in part.parameters.items() if key != "trials"}
            truth |= {("noise_scale" if key == "scale" else key) + suffix: own[key] for key in own}
        return truth

    def mean(self, t: ArrayLike, *, trajectory: str | None = None) -> np.ndarray:
        """Evaluate the mean μ(t), on the scale of the link."""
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


def _shares(table: Settings, key: str, size: int) -> np.ndarray:
    weights = table.numbers(key, "positive", [1.0] * size, size)
    return weights / weights.sum()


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
