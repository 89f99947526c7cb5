"""Who was studied, in a sentence and in tables."""

import re

import numpy as np
from matplotlib.ticker import MaxNLocator

from bayesjm.report import words
from bayesjm.report.tables import Row, TextTable
from bayesjm.results.cohort_table import (
    FOLLOW_UP_NOTE,
    cohort_table,
    figures,
    median_follow_up,
    numbers_at_risk,
)
from bayesjm.results.record import Record
from bayesjm.results.saving.sharing import FEWEST_IN_A_GROUP

_STATES = {
    "at_risk": "At risk",
    "uncertain": "Between visits",
    "events": "Had the event",
    "censored": "Censored",
    "not_entered": "Not yet entered",
}


def sentence(fit: Record) -> str:
    """Say how many were studied, what was measured, and how many had the event over how long."""
    structure, names = fit.fitted.structure, fit.names
    text = words.count(fit.cohort_facts.n_subjects, "subject")
    measured = []
    for part in structure.trajectories:
        start, end = map(figures, part.window)
        window = f"{start} to {end} {names.time_unit}" if names.time_unit else f"time {start} to {end}"
        measured.append(f"{words.marker(fit, part.name) or 'values'} from {window}")
    text += f", with {' and '.join(measured)} (the window)." if measured else "."
    if structure.event and fit.has_subjects and (outcomes := fit.data.outcomes):
        text += (
            f" {np.isfinite(outcomes.right).sum():,} {'later ' * bool(measured)}had {words.event_name(fit)}"
        )
        median = median_follow_up(fit)
        text += (
            "." if np.isnan(median) else f", over a median follow-up of {_length(median, names.time_unit)}."
        )
    return text


def tables(fit: Record, *, small_counts: bool) -> list[TextTable]:
    """Give the table of the cohort and the numbers at risk, perhaps without counts of a few people."""
    if not fit.has_subjects:
        return []
    event, least = fit.fitted.structure.event, 0 if small_counts else FEWEST_IN_A_GROUP
    rows = [Row(list(cells)) for cells in cohort_table(fit).itertuples(index=False)]
    kept = [row for row in rows if not 0 < _count_in(row.cells[1]) < least]
    note = "IQR is the range of the middle half." + f" {FOLLOW_UP_NOTE}" * bool(event)
    note += f" Rows that count fewer than {least} subjects are left out." * (len(kept) < len(rows))
    found = [TextTable("The cohort", ["Characteristic", "All subjects"], kept, note)]
    if event:
        times = np.asarray(MaxNLocator(5, steps=[1, 2, 3, 5, 10]).tick_values(0, event.follow_up))
        counts = numbers_at_risk(fit, times[(times >= 0) & (times <= event.follow_up)])
        states = {key: label for key, label in _STATES.items() if key == "at_risk" or counts[key].any()}
        rows = [
            Row([label, *(f"<{least}" if 0 < n < least else f"{n:,}" for n in counts[key])])
            for key, label in states.items()
        ]
        note = f"At risk: known to be free of {words.event_name(fit)} until then."
        note += " Between visits: it came in an interval that spans that time." * ("uncertain" in states)
        note += " Censored: follow-up had ended without it." * ("censored" in states)
        header = [fit.names.with_unit("Time"), *map(figures, counts["time"])]
        found.append(TextTable("Numbers at risk", header, rows, note))
    return found


def _length(time: float, unit: str | None) -> str:
    return f"{figures(time)} {unit}" if unit else figures(time)


def _count_in(cell: str) -> int:
    """Read a cell such as ``3 (1.6%)``; any other gives 0."""
    found = re.fullmatch(r"(\d+) \([\d.]+%\)", cell)
    return int(found[1]) if found else 0
