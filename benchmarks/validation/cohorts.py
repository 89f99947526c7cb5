"""Whole designs, fixed or drawn at random, and cohorts from them. None of it uses bayesjm's simulator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

END = 20.0
#: Cumulative baseline hazards.
BASELINES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "paper": lambda t: t**2 / 40,
    "constant": lambda t: t / 10,
    "weibull 0.5": lambda t: (t / 8) ** 0.5,
    "weibull 3": lambda t: (t / 9) ** 3,
    "log-normal": lambda t: -stats.norm.logsf(np.log(t / 6)),
    "gompertz": lambda t: 0.2 * np.expm1(0.15 * t),
    "bathtub": lambda t: 0.2 * t**0.5 + (t / 14) ** 4,
}
#: The visits after time 0. With "own", each subject has five at random times.
SCHEDULES = {"three": [4, 10, 20], "early": [1.5, 3.5, 10, 20], "even": [*range(2, 21, 2)], "own": []}
COVARIATES = ("balanced", "rare", "skewed", "collinear", "far from zero", "several")
_EIGENVALUES = {"poisson": (3, 0.75)}
_TRIALS = 7


@dataclass(frozen=True)
class Design:
    """A design; the defaults are the paper's. ``effect`` is the standard deviation of ξ'β."""

    n_subjects: int = 100
    family: str = "gaussian"
    baseline: str = "paper"
    effect: float = 11.25**0.5
    eta: float = 1.0
    schedule: str = "three"
    exact_share: float = 0.5
    times: str = "20 shared"
    n_components: int = 2
    covariates: str = "balanced"

    @classmethod
    def at_random(cls, rng: np.random.Generator) -> "Design":
        """Draw every factor independently."""
        return cls(
            n_subjects=round(50 * 40 ** rng.random()),
            family=str(
                rng.choice(["gaussian", "bernoulli", "poisson", "binomial"], p=[0.4, 0.3, 0.15, 0.15])
            ),
            baseline=str(rng.choice(list(BASELINES))),
            effect=float(rng.choice([0, 0.5, 1, 2, 3])),
            eta=float(rng.choice([0, 0.5, 1])),
            schedule=str(rng.choice(list(SCHEDULES))),
            exact_share=float(rng.choice([0, 0.5, 1])),
            times=str(rng.choice(["20 shared", "8 shared", "3 to 9 own"], p=[0.5, 0.25, 0.25])),
            n_components=int(rng.choice([1, 2])),
            covariates=str(rng.choice(COVARIATES)),
        )


@dataclass(frozen=True)
class Cohort:
    """Two tables and a formula, with the true β and η by row of the summary and the mean survival at 10."""

    trajectories: pd.DataFrame
    subjects: pd.DataFrame
    formula: str
    truth: dict[str, float]


def eigenfunctions(time: np.ndarray) -> np.ndarray:
    """Give the paper's two, on the last axis."""
    return np.stack([-np.cos(np.pi * time / 10), np.sin(np.pi * time / 10)], axis=-1) / np.sqrt(10)


def draw(design: Design, rng: np.random.Generator) -> Cohort:
    """Simulate one cohort."""
    n, p = design.n_subjects, design.n_components
    eigenvalues = np.array(_EIGENVALUES.get(design.family, (9, 2.25))[:p])
    scores, beta = rng.normal(size=(n, p)) * np.sqrt(eigenvalues), design.effect / np.sqrt(eigenvalues.sum())
    table, formula, columns = _covariates(design, rng)
    fixed = sum(eta * values for eta, values in columns.values())
    # Covariates far from zero must not move every event to the start.
    relative = np.exp(beta * scores.sum(axis=1) + fixed - np.quantile(fixed, 0.4))
    cumulative, grid = BASELINES[design.baseline], np.geomspace(1e-40, END, 40_000)
    totals = np.log(np.maximum(cumulative(grid), 1e-300))
    time = np.exp(np.interp(np.log(rng.exponential(size=n) / relative), totals, np.log(grid), right=np.inf))

    visits = np.tile(SCHEDULES[design.schedule], (n, 1))
    if design.schedule == "own":
        visits = np.sort(rng.uniform(0, END, (n, 5)), axis=1)
    visits, hidden = np.pad(visits * 1.0, ((0, 0), (1, 1)), constant_values=(0, np.inf)), rng.random(n)
    passed, hidden = (visits[:, :-1] < time[:, None]).sum(axis=1), hidden >= design.exact_share
    left = np.where(hidden, visits[np.arange(n), passed - 1], np.minimum(time, END))
    right = np.where(hidden, visits[np.arange(n), passed], time)
    subjects = pd.DataFrame({"id": np.arange(n), "left": left, "right": right} | table)

    truth = {f"beta[{k + 1}]": beta for k in range(p)} | {f"eta[{k}]": v[0] for k, v in columns.items()}
    truth["survival"] = float(np.exp(-cumulative(np.array(10.0)) * relative).mean())
    return Cohort(_trajectories(design, scores, rng), subjects, formula, truth)


def _covariates(
    design: Design, rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], str, dict[str, tuple[float, np.ndarray]]]:
    """Give the table's columns, the formula, and the effect and values of each column of the design."""
    n, eta = design.n_subjects, design.eta
    table, effects = {"z": rng.permutation(np.arange(n) % 2)}, {"z": eta}
    match design.covariates:
        case "rare":
            table["x"], effects["x"] = 1 * (rng.permutation(n) < max(5, 0.03 * n)), eta
        case "skewed":
            table["x"], effects["x"] = rng.lognormal(size=n), eta / 4
        case "collinear":
            table["x"] = rng.normal(size=n)
            table["w"] = table["x"] + 0.2 * rng.normal(size=n)
            effects |= {"x": eta / 2, "w": 0.0}
        case "far from zero":
            table["year"] = rng.integers(2000, 2021, n)
            curvature = eta / 100
            effects |= {"year": -2 * 2010 * curvature, "I(year ** 2)": curvature}
        case "several":
            table |= {f"x{k}": rng.normal(size=n) for k in range(5)}
            effects |= {f"x{k}": eta * (k - 2) / 5 for k in range(5)}
    values = table | ({"I(year ** 2)": table["year"] ** 2} if "year" in table else {})
    return table, " + ".join(effects), {name: (effect, values[name]) for name, effect in effects.items()}


def _trajectories(design: Design, scores: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    n = len(scores)
    if design.times.endswith("shared"):
        grid = np.linspace(0, END, int(design.times.split()[0]))
        subject, time = np.repeat(np.arange(n), len(grid)), np.tile(grid, n)
    else:
        subject = np.repeat(np.arange(n), rng.integers(3, 10, n))
        time = rng.uniform(0, END, len(subject))
    latent = time / 60 + np.sin(3 * np.pi * time / 20)
    latent += (eigenfunctions(time)[:, : scores.shape[1]] * scores[subject]).sum(axis=1)
    table = pd.DataFrame({"id": subject, "time": time})
    if design.family == "gaussian":
        return table.assign(value=rng.normal(latent, 0.7))
    if design.family == "poisson":
        return table.assign(value=rng.poisson(np.exp(latent)))
    if design.family == "binomial":
        return table.assign(value=rng.binomial(_TRIALS, special.expit(latent)), trials=_TRIALS)
    return table.assign(value=rng.binomial(1, special.expit(latent)))
