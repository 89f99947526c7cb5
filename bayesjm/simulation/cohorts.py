"""Draw a cohort from a design. Its curves, families and hazard share no code with those that are fitted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjm.data import JointData
from bayesjm.errors import InputError
from bayesjm.limits import check_limit
from bayesjm.simulation.design import Design
from bayesjm.simulation.diaries import draw_diaries, meets_entry_rule
from bayesjm.simulation.event import EventDesign
from bayesjm.simulation.settings import Settings, finite_arithmetic

_MAX_RECRUITMENT_ROUNDS = 200


@dataclass(frozen=True)
class Simulation:
    """A simulated cohort, and the truth behind it.

    Attributes
    ----------
    trajectories : DataFrame or None
        ``id, time, value``, with ``exposure`` and ``trials`` where they apply. Several trajectories have
        a column each in place of ``value``, blank where that one was not observed, and ``exposure_NAME``.
    subjects : DataFrame or None
        ``id, left, right``, then ``cause``, ``entry``, ``stratum`` and ``site`` if the design has them, then
        the covariates. Without an event it is None, or ``id`` and the covariates if any shifts a
        trajectory.
    scores : ndarray
        The true scores ξ, subjects by components.
    event_times : ndarray or None
        The true times, before any censoring or rounding; ``inf`` for an event that never comes.
    design : Design
        The true curves, as functions of time.
    complete_subjects : DataFrame or None
        ``subjects`` before any covariate went missing.
    event_causes : ndarray or None
        The true causes, recorded or not; ``""`` for an event that never comes. None without causes.
    cured : ndarray or None
        Who will never have the event. None without ``cure``.
    frailties : Series or None
        What each site adds to the log hazard.
    """

    trajectories: pd.DataFrame | None
    subjects: pd.DataFrame | None
    scores: np.ndarray
    event_times: np.ndarray | None
    design: Design
    complete_subjects: pd.DataFrame | None = None
    event_causes: np.ndarray | None = None
    cured: np.ndarray | None = None
    frailties: pd.Series | None = None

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
        if exposed := [name for name, part in self.design.trajectories.items() if part.exposure is not None]:
            columns = {name: self.design.exposure_column(name) for name in exposed}
            options["exposure"] = columns if len(names) > 1 else "exposure"
        if self.subjects is not None and self.design.event is None:
            options["outcomes"] = False
        if self.subjects is not None and "entry" in self.subjects:
            options["entry"] = "entry"
        if self.event_causes is not None:
            options["cause"] = "cause"
        return options

    @property
    def data(self) -> JointData:
        """The two tables, read with `data_options`."""
        return JointData(self.trajectories, self.subjects, **self.data_options)

    def survival(self, times: ArrayLike) -> np.ndarray:
        """Give each subject's true chance of no event of any cause by these times, subjects by times.

        It counts from time 0, whatever the entry. It is given the true scores, the complete covariates and
        the site's frailty, and averaged over whether the subject is cured.
        """
        return np.maximum(1 - self._incidence(times).sum(axis=0), 0)

    def incidence(self, times: ArrayLike) -> dict[str, np.ndarray]:
        """Give the true cumulative incidence of each cause, in the same sense and shape as `survival`."""
        if self.design.event is None or not self.design.event.competing:
            raise InputError("This design has no causes. The chance of its event is 1 − survival.")
        return dict(zip(self.design.event.causes, self._incidence(times), strict=True))

    def _incidence(self, times: ArrayLike) -> np.ndarray:
        if self.design.event is None or self.complete_subjects is None:
            raise InputError("This design has no [simulation.event] table, and so no survival.")
        asked = Settings({"times": np.atleast_1d(times).tolist()}, "simulation").numbers(
            "times", "non-negative"
        )
        check_limit("numbers", asked.size * len(self.scores) * len(self.design.event.causes))
        return self.design.event.incidence(self.complete_subjects, self.scores, self.frailties, asked)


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

    event, frailties = design.event, None
    if event is not None and event.sites:
        frailties = pd.Series(event.frailty_sd * rng.standard_normal(len(event.sites)), event.sites)
    people, scores, fates, diaries = _recruit(design, size, frailties, rng)
    first: dict[str, np.ndarray] = {"id": np.arange(1, size + 1)}
    times, causes, cured = (fates[name].to_numpy(copy=True) for name in ("time", "cause", "cured"))
    seen = np.zeros(size, dtype=bool)
    if event is not None:
        entry = people["entry"].to_numpy() if "entry" in people else np.zeros(size)
        first["left"], first["right"] = _observe(event, times, entry, rng)
        seen = np.isfinite(first["right"])
        if event.competing:
            first["cause"] = np.where(seen & (rng.random(size) >= event.unknown_cause_share), causes, "")
    if diaries is None:
        diaries = draw_diaries(design, scores, people, rng)
    complete = pd.DataFrame(first).join(people)
    if complete.shape[1] == 1:
        return Simulation(diaries, None, scores, None, design)
    # Last, so that a design gives the same cohort with and without its gaps.
    subjects = complete.copy()
    for name, chance in design.missing.items():
        subjects[name] = complete[name].mask(rng.random(size) < chance(complete, seen))
    return Simulation(
        diaries,
        subjects,
        scores,
        times if event else None,
        design,
        complete,
        causes if event and event.competing else None,
        cured if event and event.cure else None,
        frailties,
    )


def _draw_scores(design: Design, size: int, rng: np.random.Generator) -> np.ndarray:
    shape = (size, design.eigenvalues.size)
    if design.score_skewness:
        from scipy import stats  # slow to import, and rarely needed

        # Pearson III is a gamma law shifted and scaled to mean 0 and variance 1.
        standard = stats.pearson3.rvs(design.score_skewness, size=shape, random_state=rng)
    else:
        standard = rng.standard_normal(shape)
    if groups := design.score_groups:
        standard[:, 0] = rng.normal(rng.choice(groups.means, size, p=groups.shares), groups.sd)
    return standard @ np.linalg.cholesky(design.score_correlation).T * np.sqrt(design.eigenvalues)


def _draw_candidates(
    design: Design, size: int, frailties: pd.Series | None, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray, pd.DataFrame]:
    """Draw people from the population: their columns, their scores, and their true fates."""
    scores, people, event = _draw_scores(design, size, rng), pd.DataFrame(index=range(size)), design.event
    if event is not None:
        if event.entry is not None:
            entry = rng.uniform(event.entry[0], event.entry[1], size)
            people["entry"] = (
                np.floor(entry / event.resolution) * event.resolution if event.resolution else entry
            )
        stratum = rng.choice(len(event.strata), size, p=event.stratum_shares)
        if event.stratified:
            people["stratum"] = np.array(event.strata)[stratum]
        if event.sites:
            people["site"] = rng.choice(event.sites, size)
    if event is not None or any(part.covariate_effects for part in design.trajectories.values()):
        for covariate in design.covariates:
            people[covariate.name] = covariate.draw(people, rng)
    time, cause, cured = (np.inf, "", False) if event is None else event.draw(people, scores, frailties, rng)
    return people, scores, pd.DataFrame({"time": time, "cause": cause, "cured": cured}, people.index)


def _recruit(
    design: Design, size: int, frailties: pd.Series | None, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray, pd.DataFrame, pd.DataFrame | None]:
    """Keep the first ``size`` people who are event-free at entry and have enough non-zero values.

    Their trajectories come last, and are None unless they had to be drawn to decide that.
    """
    screened = any(part.at_least for part in design.trajectories.values())
    tables, scores, fates, diaries, found, event_free = [], [], [], [], 0, 0
    for rounds in range(1, _MAX_RECRUITMENT_ROUNDS + 1):
        people, score, fate = _draw_candidates(design, size, frailties, rng)
        keep = fate["time"].to_numpy() > np.asarray(people.get("entry", 0))
        event_free += int(keep.sum())
        if screened and (diary := draw_diaries(design, score, people, rng)) is not None:
            keep &= meets_entry_rule(design, diary, size)
            row = diary["id"].to_numpy() - 1
            diary["id"] = found + np.cumsum(keep)[row]
            diaries.append(diary[keep[row] & (diary["id"] <= size)])
        tables.append(people[keep])
        scores.append(score[keep])
        fates.append(fate[keep])
        found += int(keep.sum())
        if found >= size:
            people = pd.concat(tables, ignore_index=True).iloc[:size]
            kept = pd.concat(diaries, ignore_index=True) if screened else None
            return people, np.concatenate(scores)[:size], pd.concat(fates).iloc[:size], kept
        # Give up once even a generous bound on the share who enter could not fill the cohort.
        if (2 * found + 20) * _MAX_RECRUITMENT_ROUNDS < rounds * size:
            break
    # Blame the rule that lets the smaller share through.
    if found * rounds * size < event_free**2:
        raise InputError(
            "Almost nobody in this design has enough non-zero values. Lower at_least, or raise the mean."
        )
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
