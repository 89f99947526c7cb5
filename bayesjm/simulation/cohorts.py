"""Draw a cohort from a design. Its curves, families and hazard share no code with those that are fitted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from bayesjm.errors import InputError
from bayesjm.limits import check_limit
from bayesjm.model.event.survival import event_time
from bayesjm.simulation.design import CovariateDesign, Design, EventDesign, TrajectoryDesign
from bayesjm.simulation.settings import Settings, finite_arithmetic

_MAX_RECRUITMENT_ROUNDS = 200
_MAX_LOG_COUNT = 30
_MAX_VALUE = 1e150


@dataclass(frozen=True)
class Simulation:
    """A simulated cohort, and the truth behind it.

    Attributes
    ----------
    trajectories : DataFrame or None
        ``id, time, value``, and ``trials`` for the binomial family. Several trajectories
        have a column each in place of ``value``, blank where that one was not observed.
    subjects : DataFrame or None
        ``id, left, right``, then ``entry`` and ``stratum`` if the design has them, then the
        covariates. None if the design has no event.
    scores : ndarray
        The true scores ξ, subjects by components.
    event_times : ndarray or None
        The true times, before any censoring or rounding; ``inf`` for an event that never comes.
    design : Design
        The true curves, as functions of time.
    """

    trajectories: pd.DataFrame | None
    subjects: pd.DataFrame | None
    scores: np.ndarray
    event_times: np.ndarray | None
    design: Design

    @property
    def truth(self) -> dict[str, float]:
        """The true values, keyed like the rows of a fit's summary."""
        return self.design.truth

    @property
    def data_options(self) -> dict[str, Any]:
        """The keywords that ``JointData`` needs to read the two tables."""
        options: dict[str, Any] = {}
        names = list(self.design.trajectories)
        if len(names) > 1:
            options["value"] = names
        if self.trajectories is not None and "trials" in self.trajectories:
            options["trials"] = "trials"
        if self.subjects is not None and "entry" in self.subjects:
            options["entry"] = "entry"
        return options


@finite_arithmetic()
def draw_cohort(
    design: Design,
    *,
    random_seed: int | np.random.SeedSequence | np.random.Generator | None = None,
    n_subjects: int | None = None,
) -> Simulation:
    """Simulate one cohort.

    Parameters
    ----------
    design : Design
    random_seed : int, SeedSequence or Generator, optional
    n_subjects : int, optional
        In place of the design's own size.
    """
    size = design.n_subjects
    if n_subjects is not None:
        size = Settings({"n_subjects": n_subjects}, "simulation").count("n_subjects", "simulated_subjects")
    widths = [
        part.points[1] if part.grid is None else part.grid.size for part in design.trajectories.values()
    ]
    check_limit("simulated_values", size * sum(widths), f"{size:,} subjects with {sum(widths):,} times each")
    check_limit("design", size * len(design.covariates))
    try:
        rng = np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise InputError(f"The seed must be a whole number, 0 or more; it is {random_seed!r}.") from None

    subjects, event_times = None, None
    if design.event is None:
        scores = _draw_scores(design, size, rng)
    else:
        subjects, scores, event_times = _recruit(design, design.event, size, rng)
        entry = subjects["entry"].to_numpy() if "entry" in subjects else np.zeros(size)
        left, right = _observe(design.event, event_times, entry, rng)
        subjects = pd.DataFrame({"id": np.arange(1, size + 1), "left": left, "right": right}).join(subjects)
    return Simulation(_draw_trajectories(design, scores, rng), subjects, scores, event_times, design)


def _draw_scores(design: Design, size: int, rng: np.random.Generator) -> np.ndarray:
    shape = (size, design.eigenvalues.size)
    if design.score_skewness:
        # Pearson III is a gamma law shifted and scaled to mean 0 and variance 1.
        standard = stats.pearson3.rvs(design.score_skewness, size=shape, random_state=rng)
    else:
        standard = rng.standard_normal(shape)
    return standard @ np.linalg.cholesky(design.score_correlation).T * np.sqrt(design.eigenvalues)


def _draw_covariate(z: CovariateDesign, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Give the values, and what they add to the log hazard."""
    values: np.ndarray
    match z.distribution:
        case "categorical":
            level = rng.choice(len(z.levels), size, p=z.parameters)
            return np.array(z.levels)[level], z.effects[level]
        case "bernoulli":
            values = rng.binomial(1, z.parameters[0], size)
        case "poisson":
            values = rng.poisson(z.parameters[0], size)
        case "uniform":
            values = rng.uniform(z.parameters[0], z.parameters[1], size)
        case _:
            values = rng.normal(z.parameters[0], z.parameters[1], size)
    return values, values * z.eta[z.name]


def _draw_candidates(
    design: Design, event: EventDesign, size: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Draw people from the population: their columns, scores and event times."""
    scores = _draw_scores(design, size, rng)
    log_risk = scores @ design.beta
    people = pd.DataFrame(index=range(size))
    if event.entry is not None:
        entry = rng.uniform(event.entry[0], event.entry[1], size)
        people["entry"] = np.floor(entry / event.resolution) * event.resolution if event.resolution else entry
    stratum = rng.choice(len(event.hazards), size, p=event.stratum_shares)
    if event.stratified:
        people["stratum"] = np.array(list(event.hazards))[stratum]
    for covariate in design.covariates:
        people[covariate.name], effect = _draw_covariate(covariate, size, rng)
        log_risk = log_risk + effect
    with np.errstate(over="ignore"):
        relative, spent, times = np.exp(log_risk), rng.standard_exponential(size), np.empty(size)
    for k, hazard in enumerate(event.hazards.values()):
        times[stratum == k] = event_time(hazard.inverse, relative[stratum == k], spent[stratum == k])
    return people, scores, times


def _recruit(
    design: Design, event: EventDesign, size: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Keep the first ``size`` people who are still event-free at entry."""
    tables, scores, times, found = [], [], [], 0
    for rounds in range(1, _MAX_RECRUITMENT_ROUNDS + 1):
        people, score, time = _draw_candidates(design, event, size, rng)
        keep = time > np.asarray(people.get("entry", 0))
        tables.append(people[keep])
        scores.append(score[keep])
        times.append(time[keep])
        found += int(keep.sum())
        if found >= size:
            people = pd.concat(tables, ignore_index=True).iloc[:size]
            return people, np.concatenate(scores)[:size], np.concatenate(times)[:size]
        # Give up once even a generous bound on the share who enter could not fill the cohort.
        if (2 * found + 20) * _MAX_RECRUITMENT_ROUNDS < rounds * size:
            break
    raise InputError("Almost everyone in this design has the event before entry. Make entry earlier.")


def _observe(
    event: EventDesign, times: np.ndarray, entry: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Censor the true times into (left, right]."""
    visits = np.r_[0, event.visits]
    only_at_visits = rng.random(times.size) < event.interval_share
    end = np.full(times.size, event.follow_up)
    if event.dropout_rate:
        leaves = np.minimum(entry + rng.exponential(1 / event.dropout_rate, times.size), end)
        reported = np.floor(leaves / event.resolution) * event.resolution if event.resolution else leaves
        attended = visits[np.searchsorted(visits, leaves, side="right") - 1]
        end = np.maximum(np.where(only_at_visits, attended, np.where(leaves < end, reported, end)), entry)
    following = np.clip(np.searchsorted(visits, times), 1, visits.size - 1)
    exact = np.ceil(times / event.resolution) * event.resolution if event.resolution else times
    left = np.where(only_at_visits, np.maximum(visits[following - 1], entry), exact)
    right = np.where(only_at_visits, visits[following], exact)
    return np.where(times > end, end, left), np.where(times > end, np.inf, right)


def _draw_trajectories(design: Design, scores: np.ndarray, rng: np.random.Generator) -> pd.DataFrame | None:
    table, start = None, 0
    for name, part in design.trajectories.items():
        own = scores[:, start : start + part.eigenvalues.size]
        start += part.eigenvalues.size
        subject, time = _draw_times(part, len(scores), rng)
        latent = part.mean(time) + np.einsum("ik,ik->i", part.eigenfunctions(time), own[subject])
        values = _draw_values(part, latent, subject, rng) if np.isfinite(latent).all() else latent
        if (wild := ~(np.abs(values) < _MAX_VALUE)).any():
            raise InputError(
                f"The simulated {name!r} is {values[wild][0]:g} at time {time[wild][0]:g}. "
                "Check the trajectory's mean, eigenfunctions and noise."
            )
        column = name if len(design.trajectories) > 1 else "value"
        new = pd.DataFrame({"id": subject + 1, "time": time, column: values})
        table = new if table is None else table.merge(new, how="outer", on=["id", "time"])
    trials = {part.parameters["trials"] for part in design.trajectories.values() if part.family == "binomial"}
    if len(trials) > 1:
        raise InputError("Binomial trajectories share one trials column, so they need the same trials.")
    return table.assign(trials=trials.pop()) if table is not None and trials else table


def _draw_times(part: TrajectoryDesign, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Give each observation's subject and time, sorted by both."""
    fewest, most = part.points
    counts = rng.integers(fewest, most + 1, size)
    subject = np.repeat(np.arange(size), counts)
    if part.grid is None:
        time = rng.uniform(part.window[0], part.window[1], subject.size)
        return subject, time[np.lexsort((time, subject))]
    seen = rng.permuted(np.arange(part.grid.size) < counts[:, None], axis=1)
    return subject, np.broadcast_to(part.grid, seen.shape)[seen]


def _law(part: TrajectoryDesign, latent: np.ndarray) -> Any:
    """Give the observations' distribution, given the latent curve."""
    own = part.parameters
    match part.family:
        case "gaussian":
            return stats.norm(latent, np.sqrt(own["noise_variance"]))
        case "student_t":
            return stats.t(own["degrees_of_freedom"], latent, own["scale"])
        case "bernoulli" | "binomial":
            return stats.binom(own.get("trials", 1), special.expit(latent))
    if (latent > _MAX_LOG_COUNT).any():
        raise InputError(f"The mean count reaches exp({latent.max():.0f}); the curves are on the log scale.")
    if part.family == "poisson":
        return stats.poisson(np.exp(latent))
    return stats.nbinom(own["dispersion"], own["dispersion"] / (own["dispersion"] + np.exp(latent)))


def _draw_values(
    part: TrajectoryDesign, latent: np.ndarray, subject: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    law, rho = _law(part, latent), part.autocorrelation
    if not rho:
        return law.rvs(size=latent.size, random_state=rng)
    # A Gaussian copula: AR(1) noise for Gaussian values, and unchanged margins for every family.
    noise = rng.standard_normal(latent.size)
    first = np.flatnonzero(np.diff(subject, prepend=-1))
    counts = np.diff(first, append=subject.size)
    for step in range(1, counts.max(initial=0)):
        rows = first[counts > step] + step
        noise[rows] = rho * noise[rows - 1] + np.sqrt(1 - rho**2) * noise[rows]
    values = law.ppf(special.ndtr(noise))
    return values if part.family in ("gaussian", "student_t") else values.astype(int)
