"""The event's part of a design: its causes, who never has it, the sites, and how it comes to be observed."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from bayesjm.errors import InputError, name_some
from bayesjm.files.cells import MISSING, tidy_text
from bayesjm.limits import check_limit
from bayesjm.simulation.causes import PANELS, CauseDesign, Hazards
from bayesjm.simulation.coefficients import Coefficient
from bayesjm.simulation.covariates import Chance, CovariateDesign
from bayesjm.simulation.curves import BaselineHazard
from bayesjm.simulation.settings import Settings
from bayesjm.simulation.trajectory import TrajectoryDesign

_KEYS = (
    "baseline_hazard", "stratum_shares", "follow_up", "visits", "interval_share", "dropout_rate", "entry",
    "resolution", "causes", "unknown_cause_share", "cure", "frailty",
)  # fmt: skip


class EventDesign:
    """The hazards, and how the event comes to be observed.

    Attributes
    ----------
    causes : dict of CauseDesign
        By name; the only key is "" without competing causes.
    strata : list of str
        ``[""]`` without strata.
    cure : Chance or None
        Of never having an event of any cause.
    sites : list of str
        Empty without a frailty.
    frailty_sd : float
    visits : ndarray
        Increasing, and ending with the end of follow-up.
    """

    def __init__(
        self,
        table: Settings,
        components: Sequence[str],
        trajectories: Sequence[TrajectoryDesign],
        covariates: Sequence[CovariateDesign],
    ) -> None:
        table.allow(_KEYS)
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

        self.competing = "causes" in table
        if self.competing:
            self.causes = self._read_causes(table, components, trajectories, covariates)
        else:
            beta = dict(zip(components, (b for part in trajectories for b in part.beta), strict=True))
            eta = {term: effect for z in covariates for term, effect in z.eta.items()}
            self.causes = {"": CauseDesign(table, self.follow_up, beta, eta, covariates)}
        self.unknown_cause_share = table.number("unknown_cause_share", "share", 0)
        if self.unknown_cause_share and not self.competing:
            raise InputError(f"In [{table.name}], unknown_cause_share needs causes.")
        first, *others = self.causes.values()
        if any(cause.hazards.keys() != first.hazards.keys() for cause in others):
            raise InputError(f"In [{table.name}.causes], every baseline_hazard must have the same strata.")
        self.stratified, self.strata = first.stratified, list(first.hazards)
        self.stratum_shares = table.shares("stratum_shares", len(self.strata))
        self.cure = Chance(table, "cure", covariates) if "cure" in table else None
        self.sites, self.frailty_sd = _read_frailty(table)

    @property
    def hazards(self) -> dict[str, BaselineHazard]:
        """The baseline hazards by stratum, where there is one kind of event."""
        if self.competing:
            raise InputError(f"Say which cause is meant; this design has {name_some(self.causes)}.")
        return self.causes[""].hazards

    def truth(self) -> dict[str, float]:
        """Give the true values that do not change over follow-up."""
        truth: dict[str, float] = {}
        for name, cause in self.causes.items():
            truth |= cause.truth(f"|{name}" if name else "")
        if self.cure is not None:
            truth["cure[Intercept]"] = self.cure.intercept
            truth |= {f"cure[{term}]": x for effect in self.cure.effects for term, x in effect.terms.items()}
        return truth | ({"frailty_sd[site]": self.frailty_sd} if self.sites else {})

    def draw(
        self, people: pd.DataFrame, scores: np.ndarray, frailties: pd.Series | None, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Draw each person's time, its cause ("" if it never comes), and whether they are cured."""
        # The first of independent times, one from each cause's hazard, has those cause-specific hazards.
        spent = rng.standard_exponential((len(self.causes), len(people)))
        times = np.empty_like(spent)
        with np.errstate(over="ignore"):
            for rows, hazards in self._by_stratum(people, scores, frailties):
                times[:, rows] = [each.times(own[rows]) for each, own in zip(hazards, spent, strict=True)]
        cured = (
            np.zeros(len(people), bool) if self.cure is None else rng.random(len(people)) < self.cure(people)
        )
        first = np.where(cured, np.inf, times.min(axis=0))
        cause = np.array(list(self.causes), object)[times.argmin(axis=0)]
        return first, np.where(np.isfinite(first), cause, ""), cured

    def incidence(
        self, people: pd.DataFrame, scores: np.ndarray, frailties: pd.Series | None, times: np.ndarray
    ) -> np.ndarray:
        """Give the chance of an event of each cause by each time, by cause, person and time."""
        last = times.max(initial=0)
        later = self.follow_up * 1.01 ** np.arange(np.log(max(last / self.follow_up, 1)) / np.log(1.01))
        edges = np.union1d(np.r_[self.follow_up * PANELS, later], times)
        edges = edges[edges <= last]
        found = np.zeros((len(self.causes), len(people), times.size))
        for rows, hazards in self._by_stratum(people, scores, frailties):
            waiting, total = np.ones(rows.size), np.zeros((len(hazards), rows.size))
            for k in range(1, edges.size):
                with np.errstate(over="ignore"):
                    steps = np.fmin(
                        [each.between(edges[k - 1 : k], edges[k : k + 1]) for each in hazards], 1e300
                    )
                # Those who leave within a panel divide among the causes as their hazards do.
                leave = -waiting * np.expm1(-steps.sum(axis=0))
                total += leave * steps / np.fmax(steps.sum(axis=0), 1e-300)
                waiting -= leave
                for column in np.flatnonzero(times == edges[k]):
                    found[:, rows, column] = total
        return found if self.cure is None else found * (1 - self.cure(people))[:, None]

    def _by_stratum(
        self, people: pd.DataFrame, scores: np.ndarray, frailties: pd.Series | None
    ) -> Iterator[tuple[np.ndarray, list[Hazards]]]:
        frailty = (
            np.zeros(len(people)) if frailties is None else people["site"].map(frailties).to_numpy(float)
        )
        for stratum in self.strata:
            rows = np.flatnonzero(people["stratum"] == stratum) if self.stratified else np.arange(len(people))
            own = people.iloc[rows], scores[rows], frailty[rows]
            yield rows, [cause.of(*own, stratum) for cause in self.causes.values()]

    def _read_causes(
        self,
        table: Settings,
        components: Sequence[str],
        trajectories: Sequence[TrajectoryDesign],
        covariates: Sequence[CovariateDesign],
    ) -> dict[str, CauseDesign]:
        shared = [
            *(b for part in trajectories for b in part.beta),
            *(e for z in covariates for e in z.eta.values()),
        ]
        if "baseline_hazard" in table or any(effect != Coefficient() for effect in shared):
            raise InputError(
                f"With causes, give baseline_hazard, beta and eta in each [{table.name}.causes.NAME], and "
                "nowhere else."
            )
        named = table.table("causes")
        if len(named.content) < 2:
            raise table.error("causes", "a table of two or more causes")
        check_limit("levels", len(named.content), f"In [{named.name}]")
        signs = [sign for part in trajectories for sign in part.eigenfunctions.signs]
        causes = {}
        for name in named.content:
            if name != tidy_text(name) or name.lower() in MISSING:
                raise InputError(f"In [{named.name}], {name!r} would not be read back as a cause. Rename it.")
            own = named.table(name)
            own.allow(["baseline_hazard", "beta", "eta"])
            written = Coefficient.read_list(own, "beta", len(components))
            beta = {label: b * sign for label, b, sign in zip(components, written, signs, strict=True)}
            effects = own.table("eta")
            effects.allow(z.name for z in covariates)
            eta = {term: e for z in covariates for term, e in z.read_coefficients(effects, z.name).items()}
            causes[name] = CauseDesign(own, self.follow_up, beta, eta, covariates)
        return causes


def _read_frailty(table: Settings) -> tuple[list[str], float]:
    if "frailty" not in table:
        return [], 0.0
    own = table.table("frailty")
    own.allow(["sites", "sd"])
    count = own.count("sites", "subjects")
    return [f"s{k + 1:0{len(str(count))}}" for k in range(count)], own.number("sd", "non-negative")
