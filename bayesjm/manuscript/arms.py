"""Survival in each arm, and the differences between arms."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from bayesjm.checking import Seed, generator
from bayesjm.data.formulas.levels import WHERE, level_position
from bayesjm.errors import ExtrapolationWarning, InputError, name_some, unknown_name
from bayesjm.files.cells import label
from bayesjm.files.columns import column_key, require_column
from bayesjm.manuscript.table import PrintedTable, interval_name
from bayesjm.results.cohort_table import groups_of, model_columns, numbers_at_risk
from bayesjm.results.prediction.contrast import contrast
from bayesjm.results.prediction.subjects import checked_times, require_event
from bayesjm.results.record import Record
from bayesjm.review.wording import interval

_ARM_NAME = re.compile(r"(\w+_)?(arm|treat(ed|ment)?|trt|rx|randomi[sz]ed|allocation)(_(arm|group))?")
_ENDS = ["estimate", "lower", "upper"]
_POINTS, _MOST_TIMES = 51, 12
# Default times stop where fewer than this share of the subjects are known to be at risk.
_LEAST_AT_RISK = 0.1


@dataclass(frozen=True)
class Arms:
    """A column of the subjects table, and its values by name with the control's first."""

    column: str
    values: dict[str, Any]

    @classmethod
    def find(cls, fit: Record, arm: str | None, control: Any) -> "Arms | None":
        """Check the arm that was named. Without one, take the model's only column that is named like one."""
        if arm is None:
            named = [name for name in model_columns(fit) if _ARM_NAME.fullmatch(column_key(name))]
            if len(named) != 1 or not 2 <= fit.data.table[named[0]].nunique() <= 6:
                if control is not None:
                    raise InputError("control is a value of the arm's column, so name that with arm.")
                return None
            arm = named[0]
        groups = groups_of(fit.data, arm)
        column = fit.data.table[name := require_column(fit.data.table, arm, WHERE)]
        firsts = [column[mask].iloc[0] for mask in groups.values()]
        values = {label(value): value for value in firsts if not pd.isna(value)}
        if len(values) < 2:
            raise InputError(f"Every subject has the same {name!r}, so it cannot be the arm.")
        if control is None:
            event = fit.fitted.structure.event
            coded = event.design.to_dict()["levels"] if event else {}
            own = [
                levels
                for key, levels in coded.items()
                if column_key(key) in map(column_key, (name, f"C({name})"))
            ]
            control = own[0][0] if own else next(iter(values))
        if (position := level_position(label(control), list(values))) < 0:
            raise unknown_name(f"value of {name} for control:", control, values)
        first = list(values)[position]
        return cls(name, {first: values[first]} | values)

    def in_hazard(self, fit: Record) -> bool:
        """Tell whether the event's model reads the column."""
        event = fit.fitted.structure.event
        return event is not None and column_key(self.column) in map(column_key, event.columns)

    def heading(self, name: str) -> str:
        """Name one arm as the cohort's table does."""
        return f"{self.column}: {name}"


def report_times(fit: Record, times: ArrayLike | None, arms: Arms | None) -> np.ndarray:
    """Check the times to report, or choose round ones at which every arm is still well followed."""
    event = require_event(fit.fitted.structure, "times")
    if times is not None:
        chosen = np.unique(checked_times("times", times))
        if not 0 < len(chosen) <= _MOST_TIMES or chosen[0] == 0:
            raise InputError(f"times must be 1 to {_MOST_TIMES} times above 0.")
        if len(late := chosen[chosen > event.follow_up * (1 + 1e-9)]):
            raise InputError(
                f"Nobody was followed beyond time {event.follow_up:g}, so times cannot hold "
                f"{name_some(f'{time:g}' for time in late)}."
            )
        return chosen
    grid = np.linspace(0, event.follow_up, 201)[1:]
    counts = numbers_at_risk(fit, grid, arms.column if arms else None)
    total = counts[["at_risk", "uncertain", "events", "censored", "not_entered"]].sum(axis=1)
    enough = (counts["at_risk"] >= _LEAST_AT_RISK * total).groupby(counts["time"]).all()
    end = grid[enough.to_numpy()].max() if enough.any() else event.follow_up
    ticks = np.array([float(f"{t:.10g}") for t in MaxNLocator(5, steps=[1, 2, 3, 5, 10]).tick_values(0, end)])
    return ticks[(ticks > 0) & (ticks <= end * (1 + 1e-9))]


def warn_of_late_entry(fit: Record) -> None:
    """Warn if the curves, which start at 0, begin where hardly anyone had entered."""
    if (early := int(numbers_at_risk(fit, [0])["at_risk"].item())) < _LEAST_AT_RISK * fit.data.n_subjects:
        warnings.warn(
            f"Survival is counted from time 0, when only {early:,} of the {fit.data.n_subjects:,} subjects "
            "had entered, so its level rests on the hazard's assumed shape before the rest did.",
            ExtrapolationWarning,
            stacklevel=2,
        )


def standardised(
    fit: Record, arms: Arms | None, times: np.ndarray, level: float, random_seed: Seed
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give the cohort's average curves under each arm, and the differences at ``times``.

    Returns
    -------
    curves : DataFrame
        ``quantity, cause, arm, time, estimate, lower, upper``, from 0 to the last of the times.
    differences : DataFrame
        ``quantity, cause, time, arm, control``, each of the two's estimates, and their difference.
    """
    seed = int(generator(random_seed).integers(2**31))
    # A hazard in log time changes fastest at the start.
    grid = np.union1d(times[-1] * np.linspace(0, 1, _POINTS) ** 2, times)
    grid = grid[np.isin(grid, times) | ~np.isclose(grid[:, None], times, rtol=1e-9, atol=0).any(axis=1)]
    control, *others = arms.values if arms else ["", ""]
    curves, differences = [], []
    for quantity, cause in _quantities(fit, arms):
        for name in others:
            settings = [{arms.column: arms.values[each]} if arms else {} for each in (name, control)]
            found = contrast(
                fit,
                treatment=settings[0],
                control=settings[1],
                times=times if quantity == "restricted_mean" else grid,
                quantity=quantity,
                cause=cause or None,
                level=level,
                random_seed=seed,
            ).set_index(["setting", "time"])
            what = {"quantity": quantity, "cause": cause}
            if quantity != "restricted_mean":
                for setting, arm in (("control", control), ("treatment", name)):
                    curves.append(found.loc[setting].reset_index().assign(arm=arm, **what))
            for time in times:
                row = what | {"time": time, "arm": name, "control": control}
                for setting, prefix in (("treatment", "arm_"), ("control", "control_"), ("difference", "")):
                    row |= {prefix + end: found.loc[(setting, time), end] for end in _ENDS}
                differences.append(row)
    keys = ["quantity", "cause", "arm", "time"]
    return pd.concat(curves).drop_duplicates(keys)[keys + _ENDS], pd.DataFrame(differences)


def _quantities(fit: Record, arms: Arms | None) -> Iterator[tuple[str, str]]:
    yield "survival", ""
    if arms:
        yield "restricted_mean", ""
    yield from (("incidence", cause) for cause in require_event(fit.fitted.structure, "arm").causes)


def difference_table(fit: Record, arms: Arms, numbers: pd.DataFrame, level: float) -> PrintedTable:
    """Lay the differences out for print."""
    names, rows = fit.names, []
    causes = (numbers["cause"] != "").any()
    what = "any event" if causes else names.event or "the event"
    titles = {
        "survival": f"Free of {what} (%)",
        "restricted_mean": names.with_unit(f"Restricted mean time free of {what}"),
    }
    several, control = len(arms.values) > 2, next(iter(arms.values))
    for (quantity, cause), own in numbers.groupby(["quantity", "cause"], sort=False):
        rows.append([titles.get(str(quantity), f"Cumulative incidence of {cause} (%)"), "", "", ""])
        for row in own.to_dict("records"):
            factor = 1 if quantity == "restricted_mean" else 100
            decimals = 1 if factor == 100 else max(0, 2 - int(np.floor(np.log10(own["time"].max()))))
            ends = [[factor * row[prefix + end] for end in _ENDS] for prefix in ("arm_", "control_", "")]
            cells = [interval(*each, decimals=decimals) for each in ends]
            when = f"{'to' if factor == 1 else 'at'} {names.duration(f'{row["time"]:g}')}"
            rows.append([f"\u2003{f'{row["arm"]}, ' * several}{when}", *cells])
    first = "That arm" if several else arms.heading(list(arms.values)[1])
    cells = pd.DataFrame(rows, columns=["Outcome", first, arms.heading(control), "Difference"])
    kept = (
        "their own trajectory and other covariates"
        if fit.fitted.structure.trajectories
        else "their other covariates"
    )
    notes = [
        f"Model-based estimates, each with its {interval_name(fit, level)}. They are averages over all "
        f"{fit.data.n_subjects:,} subjects with {arms.column} set to each value in turn, and everyone "
        f"keeping {kept}. A difference of percentages is in percentage points.",
        f"A difference is causal only if {arms.column} was randomised or the model holds every confounder."
        + " It leaves out any effect through the trajectory." * bool(fit.fitted.structure.trajectories),
    ]
    what = "survival, cumulative incidence" if causes else "survival"
    caption = f"Differences in {what} and restricted mean time by {arms.column}."
    return PrintedTable(caption, cells, numbers if causes else numbers.drop(columns="cause"), notes)
