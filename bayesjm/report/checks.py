"""Run the model checks once, for both the verdict and the report's detail."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from bayesjm.errors import InputError
from bayesjm.figures.checks import check, residuals
from bayesjm.figures.numbers import alike
from bayesjm.model.quantities import changing_terms
from bayesjm.report import words
from bayesjm.report.exhibits import Exhibit
from bayesjm.report.tables import Row, TextTable, p_text
from bayesjm.results.checks import remedies
from bayesjm.results.checks.common import Check
from bayesjm.results.checks.hazards import check_proportional_hazards
from bayesjm.results.checks.incidence import check_incidence
from bayesjm.results.checks.survival import check_survival
from bayesjm.results.checks.trajectories import check_trajectories
from bayesjm.results.record import Record

SMALL = 0.05
# The checks see a sample no larger than this, which bounds the time whatever the cohort's size.
_MOST_SUBJECTS, _MOST_VALUES, _DRAWS = 2000, 30_000, 200
_DEPARTURES = {
    "mean_curve": "The average curve of {} misses a cycle or a bend.",
    "missed_component": "Subjects' curves of {} differ in a way that the patterns miss.",
    "lag_correlation": "Neighbouring measurements of {} are not related as the model expects.",
    "residual_variance": "The noise in {} is larger or smaller than the model expects.",
    "residual_kurtosis": "The noise in {} has outliers, or another shape than the model's.",
    "share_of_zeros": "There are more or fewer zeros in {} than the model expects.",
    "subject_sd": "Subjects' averages of {} are not spread as the model expects.",
    "subject_skewness": "Subjects' averages of {} are lopsided in a way that the model misses.",
    "score_skewness": "The scores of a pattern of {} are lopsided in a way that the model misses.",
}
_THIRDS = {
    r"^risk ≤ .+": "Lower predicted risk",
    r"^\S+ < risk ≤ .+": "Middle predicted risk",
    r"^risk > .+": "Higher predicted risk",
}


class Test(NamedTuple):
    """One test: whether it failed and, for the verdict, what that means and what to try."""

    failed: bool
    meaning: str
    evidence: str
    remedy: str


@dataclass
class Checked:
    """The checks' exhibits, every test that gave a p-value, and why any check could not be run."""

    exhibits: list[Exhibit] = field(default_factory=list)
    tests: list[Test] = field(default_factory=list)
    not_run: list[str] = field(default_factory=list)


def run_checks(fit: Record, *, draw: bool) -> Checked:
    """Run the checks that apply. Their figures show single subjects, so without ``draw`` there are none."""
    if not fit.has_subjects:
        return Checked(
            not_run=["The fit was saved without its subjects. The full fit's report has the checks."]
        )
    run, structure = _Run(fit, draw), fit.fitted.structure
    steps = [run.survival, run.residuals] * bool(structure.event)
    steps[1:1] = [run.incidence] * bool(structure.event and structure.event.causes)
    steps += [run.hazards] * _has_constant_effects(fit) + [run.trajectories] * bool(structure.trajectories)
    for step in steps:
        try:
            step()
        except InputError as refusal:  # a check that does not apply to this model must not cost the report
            run.checked.not_run.append(str(refusal) if draw else "The full report says why.")
    return run.checked


class _Run:
    def __init__(self, fit: Record, draw: bool) -> None:
        self.fit, self.draw, self.checked = fit, draw, Checked()
        n, n_values = fit.data.n_subjects, sum(len(curves.time) for curves in fit.data.curves.values())
        self.most = int(np.clip(_MOST_VALUES * n // max(n_values, 1), 200, _MOST_SUBJECTS))
        self.sample = f" From a random sample of {self.most:,} of the {n:,} subjects." * (n > self.most)

    def survival(self) -> None:
        question = f"Does the model predict when {words.event_name(self.fit)} came?"
        self._timing(check_survival, "Survival", question, "Turnbull's estimate, which assumes no model")

    def incidence(self) -> None:
        question = "Does the model predict when each cause came?"
        self._timing(check_incidence, "Incidence", question, "an estimate that assumes no model")

    def _timing(self, run: Callable[..., Check], title: str, caption: str, beside: str) -> None:
        fit, rows = self.fit, []
        # A user's column of that name would be taken in place of the predicted risk.
        grouped = _has_effects(fit) and fit.data.n_subjects >= 30 and "risk" not in fit.data.table
        # The draws only make the figure's bands.
        by, draws = "risk" if grouped else None, _DRAWS // 2 if self.draw else 20
        found = _named_groups(run(fit, by=by, draws=draws, max_subjects=self.most, random_seed=0))
        for row in found.table.itertuples():
            cause, whole = getattr(row, "cause", None), row.group == "all"
            name, among = ("All subjects", "") if whole else (row.group, f" at {_lower(row.group)}")
            meaning = f"The timing of {words.event_name(fit, cause)}{among} is not as the model predicts."
            cells = [name + f": {cause}" * bool(cause), *_statistic(row)]
            rows.append(
                self._row(cells, row.p_value, meaning, title.lower(), partial(remedies.for_survival, fit))
            )
        caption += f" Its curve is beside {beside}, with 95% bands." * self.draw
        caption += (
            " Subjects are in groups, as equal as ties allow, by the risk that it gives them." * grouped
        )
        self._show(title, caption, found, ["Group", "χ²", "df", "p"], rows)

    def residuals(self) -> None:
        if self.draw:
            caption = (
                "Under the model the quantile residuals follow the line, and the martingale residuals "
                "average 0 at every level of risk."
            )
            figure = residuals(self.fit, max_subjects=self.most, random_seed=0)
            self.checked.exhibits.append(Exhibit("Residuals", caption + self.sample, figure))

    def hazards(self) -> None:
        fit, rows = self.fit, []
        found = check_proportional_hazards(fit, max_subjects=self.most)
        event = fit.fitted.structure.event
        assert event is not None
        terms = {f"score {name}": each.label for name, each in words.patterns(fit).items()}
        terms |= {name: name for name in event.design.names}
        labels = terms | {
            f"{term}|{cause}": f"{label} on {cause}"
            for term, label in terms.items()
            for cause in event.causes
        }
        for row in found.table.itertuples():
            name = labels.get(row.term, row.term)
            meaning = (
                "Taken together, the effects change over the follow-up."
                if row.term == "all terms"
                else f"The effect of {name} changes over the follow-up, so its ratio is only an average."
            )
            remedy = partial(remedies.for_hazards, fit, row.term)
            rows.append(
                self._row([name, *_statistic(row)], row.p_value, meaning, "proportional hazards", remedy)
            )
        found = replace(found, curves=found.curves.replace({"term": labels}))
        caption = "Does each effect stay the same over time, as the model takes it to?"
        caption += " An interval that misses 0 says that it changes." * self.draw
        self._show("Proportional hazards", caption, found, ["Term", "χ²", "df", "p"], rows)

    def trajectories(self) -> None:
        fit, rows = self.fit, []
        found = check_trajectories(fit, draws=_DRAWS, max_subjects=self.most, random_seed=0)
        several = found.table["trajectory"].nunique() > 1
        for row in found.table.itertuples():
            name = f"{row.trajectory}: " * several + row.statistic.replace("_", " ")
            meaning = _DEPARTURES.get(words.kind_of(row.statistic), "The model does not reproduce {}.")
            meaning = meaning.format(words.marker(fit, row.trajectory) or "the trajectory")
            observed, lower, upper = alike([row.observed, row.lower, row.upper], (row.upper - row.lower) / 4)
            high = row.observed > row.predicted
            remedy = partial(remedies.for_trajectory, fit, row.trajectory, row.statistic, high=high)
            rows.append(
                self._row([name, observed, f"{lower} to {upper}"], row.p_value, meaning, name, remedy)
            )
        caption = f"Do the data look like {_DRAWS} replicates drawn from the fitted model?"
        self._show("Trajectories", caption, found, ["Statistic", "Observed", "Replicates, 95%", "p"], rows)

    def _row(
        self, cells: list[str], p_value: float, meaning: str, name: str, remedy: Callable[[], str]
    ) -> Row:
        failed, shown = bool(p_value < SMALL), p_text(p_value)
        advice = remedy() if failed else ""
        if not np.isnan(p_value):
            evidence = f"{name}, p {shown if shown.startswith('<') else f'= {shown}'}"
            self.checked.tests.append(Test(failed, meaning, evidence, advice))
        return Row([*cells, shown], failed, f"{meaning} Try: {advice}." * failed)

    def _show(self, title: str, caption: str, found: Check, header: list[str], rows: list[Row]) -> None:
        figure: Figure | None = check(found, names=self.fit.names) if self.draw else None
        self.checked.exhibits.append(
            Exhibit(title, caption + self.sample, figure, TextTable("", header, rows))
        )


def _named_groups(found: Check) -> Check:
    """Name the groups of predicted risk by their order, since their limits are on a log scale."""
    values = [each for each in found.table["group"].unique() if each.startswith("risk = ")]
    spellings = _THIRDS | {
        f"^{re.escape(each)}$": f"Predicted risk, level {k} of {len(values)}"
        for k, each in enumerate(values, 1)
    }
    table, curves = (each.replace({"group": spellings}, regex=True) for each in (found.table, found.curves))
    return replace(found, table=table, curves=curves)


def _statistic(row: Any) -> list[str]:
    return [f"{row.chi_square:.1f}", f"{row.df:g}"] if np.isfinite(row.chi_square) else ["", ""]


def _lower(text: str) -> str:
    return text[:1].lower() + text[1:]


def _has_constant_effects(fit: Record) -> bool:
    structure = fit.fitted.structure
    count = structure.n_components + len(structure.event.design.names) if structure.event else 0
    return count > len(changing_terms(structure))


def _has_effects(fit: Record) -> bool:
    structure = fit.fitted.structure
    return bool(structure.event and (structure.n_components or structure.event.design.names))
