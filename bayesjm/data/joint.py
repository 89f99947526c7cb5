"""The checked data that a model is built on."""

import copy
import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjm.data.describe import describe
from bayesjm.data.landmark import count_left_out
from bayesjm.data.records import Curves, Outcomes
from bayesjm.data.tables.combining import Reading, Trajectories, at_landmark, check_enough, read_data
from bayesjm.errors import DataWarning, InputError, name_some
from bayesjm.files.options import Missing, Options
from bayesjm.files.reading import Source

type ByName[T] = T | dict[str, T]


class JointData:
    """Trajectories, outcomes and covariates, read from tables, checked and matched by subject.

    There are two clocks: the trajectory is observed first, and the event clock starts at 0 afterwards.
    Where both were recorded on one clock, use `landmark`. Every problem found is reported in one
    `InputError`. Options marked † may be a dict with a value for each trajectory's name.

    Parameters
    ----------
    trajectories : DataFrame, path or dict of them, optional
        A row per observation (or per subject, with `wide`). A dict holds several named trajectories.
    subjects : DataFrame or path, optional
        A row per subject: the outcome and the covariates. Without it, they are taken from the trajectory
        table if they are repeated there.
    id, subjects_id : str
        The id column, and its name in the subjects table if that differs. Ids match as text, except that
        ``7`` matches ``7.0``. Letter case and spacing in column names never matter.
    time, value : str †
        The trajectory's columns. A list of values, or a dict from names to columns, takes several
        trajectories from one table.
    trials : str or int †, optional
        The column with the number of trials behind each binomial value, or that number.
    exposure : str or float †, optional
        The column with what each count was counted over, such as a number of days, or that number. The
        curve is then the log of the rate per unit of exposure.
    left, right : str
        The event lies in (left, right]. Equal bounds are an exact time; an empty or infinite `right` is
        right-censoring at `left`; an empty `left` is left-censoring.
    event_time : str, optional
        One time column in place of the bounds. It needs `event`, `censored` or `cause`.
    event, censored : str, optional
        A status column in which 1 means an event, or one in which 1 means right-censored. A subject with
        no event is right-censored at `left`, whatever `right` is.
    entry : str, optional
        When each subject came under observation, on the event clock.
    cause : str, optional
        The column that names each event's cause. It is empty for an event of unknown cause, and for the
        censored, who may instead share one value of their own, such as 0. With `event_time` and no status
        column, an empty cell, 0, ``none`` or ``censored`` means right-censored.
    outcomes : bool
        False for subjects whose outcome is to be predicted: outcome columns are then not read.
    wide : bool †, optional
        The table has a column per time, headed by `value` and a number (``MOOD1``), a number or a date.
    wide_times : dict, optional
        The time of each column of a wide table, where the headers do not give it.
    origin : str †, optional
        For dates: the column with each subject's day 0, one date for all, or ``"first"`` for each
        subject's first observation. Times become days from it.
    event_origin : str, optional
        The same for the event clock. Outcomes given as dates count from `origin` without it.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February. Needed only if no date in the column settles it.
    date_format : str, optional
        A ``strptime`` format, or ``"excel"`` for a spreadsheet's serial numbers.
    time_scale : float †, optional
        Multiplies the trajectory's times: 7 turns weeks into days.
    first_weekday, days : str †, int †, optional
        Align dated trajectories by weekday: day 1 is each subject's first such weekday, and `days` days
        are kept. The paper uses ``"sunday"`` and 80.
    transform : str †, optional
        ``"log_half"`` for log(0.5 + amount), ``"use"`` for use / no use, ``"log_positive"`` for the log
        amount on days of use only, or ``"log"``, ``"log1p"``, ``"sqrt"``.
    landmark : float, optional
        Keep the trajectory up to this time and count the event from it, among those still at risk.
    straddling : {"drop", "keep"}, optional
        What happens to an event whose interval contains the landmark; it is dropped by default.
    missing : dict or list, optional
        Further codes for a missing value, by column: ``{"age": [99], "mood": [-9, "refused"]}``. A list, or
        the key ``"*"``, is for every column but the ids and the trajectory's times; it is refused where it
        could be a real event time. A likely code that is not declared draws a warning, unless its column
        is given an empty list.
    encoding, delimiter, decimal, header_row : optional
        For text files, where they cannot be detected. `header_row` counts from 1.
    sheet, subjects_sheet : str or int, optional
        The sheet of a workbook, or the data frame of an R file, for the trajectories † and the subjects.

    Attributes
    ----------
    ids : ndarray of str
        As typed, in the order of the subjects table, or sorted if there is none.
    curves : dict of Curves
        By name. A single trajectory is named after its value column.
    outcomes : Outcomes or None
        Each subject's event interval, entry time and cause.
    table : DataFrame
        The subjects' other columns; row i belongs to ``ids[i]``.
    options : dict
        The reading options that are set (all but `outcomes`), to read new files the same way.
    left_out : dict
        The ids that a landmark left out, by reason.

    Examples
    --------
    >>> use = pd.DataFrame({"id": [1, 1, 2], "time": [1, 2, 1], "value": [0, 1, 1]})
    >>> relapse = pd.DataFrame({"id": [1, 2], "left": [14, 30], "right": [30, None]})
    >>> JointData(use, relapse)
    <JointData: 2 subjects; value: 3 observations; events: 1>
    """

    ids: np.ndarray
    curves: dict[str, Curves]
    outcomes: Outcomes | None
    table: pd.DataFrame
    options: dict[str, Any]
    _notes: dict[str, Any]

    def __init__(
        self,
        trajectories: Trajectories = None,
        subjects: Source | None = None,
        *,
        id: str = "id",
        subjects_id: str | None = None,
        time: ByName[str] = "time",
        value: ByName[str] | list[str] = "value",
        trials: ByName[str | int] | None = None,
        exposure: ByName[str | float] | None = None,
        left: str = "left",
        right: str = "right",
        event_time: str | None = None,
        event: str | None = None,
        censored: str | None = None,
        entry: str | None = None,
        cause: str | None = None,
        outcomes: bool = True,
        wide: ByName[bool] | None = None,
        wide_times: dict[str, float] | None = None,
        origin: ByName[str] | None = None,
        event_origin: str | None = None,
        dayfirst: bool | None = None,
        date_format: str | None = None,
        time_scale: ByName[float] | None = None,
        first_weekday: ByName[str] | None = None,
        days: ByName[int] | None = None,
        transform: ByName[str] | None = None,
        landmark: float | None = None,
        straddling: str | None = None,
        missing: Missing | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        header_row: int | None = None,
        sheet: ByName[str | int] | None = None,
        subjects_sheet: str | int | None = None,
    ) -> None:
        arguments = locals()
        options = Options.checked({name: arguments[name] for name in Options.__dataclass_fields__})
        reading = read_data(trajectories, subjects, options, outcomes=outcomes)
        reading.problems.raise_any()
        self._hold(reading, options.to_dict())
        counts = {why: len(ids) for why, ids in self.left_out.items()}
        if lost := sum(counts.values()):
            warnings.warn(
                f"The landmark at {landmark:g} leaves out {lost} of {lost + self.n_subjects} subjects: "
                f"{count_left_out(counts)}.",
                DataWarning,
                stacklevel=2,
            )

    @classmethod
    def from_arrays(
        cls,
        ids: ArrayLike,
        curves: dict[str, Curves],
        outcomes: Outcomes | None,
        table: pd.DataFrame,
        options: dict[str, Any] | None = None,
    ) -> "JointData":
        """Wrap arrays that are already checked, such as those of a saved fit. Nothing is validated."""
        data = cls.__new__(cls)
        data._hold(Reading(np.asarray(ids, dtype=object), dict(curves), outcomes, table), options or {})
        return data

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return len(self.ids)

    @property
    def causes(self) -> tuple[str, ...]:
        """The distinct names of the events' causes, sorted; none without the option `cause`."""
        return () if self.outcomes is None else self.outcomes.causes

    @property
    def left_out(self) -> dict[str, list[str]]:
        """The ids that a landmark left out, by reason."""
        return self._notes.get("left_out", {})

    def subset(self, index: ArrayLike) -> "JointData":
        """Return the subjects at these positions (which may repeat, for a bootstrap) or under this mask."""
        index = np.asarray(index)
        positions = np.arange(self.n_subjects)[index if index.size else index.astype(int)]
        part = self._reading().take(np.atleast_1d(positions))
        return self.from_arrays(part.ids, part.curves, part.outcomes, part.table, self.options)

    def at_landmark(self, time: float, *, straddling: str = "drop") -> "JointData":
        """Return the trajectories up to `time` and the events from then on, as the option `landmark` does.

        The result's `left_out` lists the subjects who were not at risk at that time.
        """
        if "landmark" in self.options:
            raise InputError("These data already have a landmark; start again from the data without one.")
        options = Options.checked(self.options | {"landmark": time, "straddling": straddling})
        reading = at_landmark(self._reading(), time, keep_straddling=options.straddling == "keep")
        if self.outcomes is not None:
            check_enough(reading)
        reading.problems.raise_any()
        data = copy.copy(self)
        data._hold(reading, options.to_dict())
        return data

    def describe(self) -> dict[str, Any]:
        """Return what was understood as plain JSON values, as ``bayesjm check --json`` prints it."""
        return describe(self._reading())

    def to_frames(self) -> tuple[pd.DataFrame | dict[str, pd.DataFrame] | None, pd.DataFrame]:
        """Return tidy tables, which `JointData` reads back given `trials`, `exposure`, `entry` and `cause`.

        Returns
        -------
        trajectories : DataFrame, dict of them, or None
            ``id, time, value`` and, if present, ``trials`` and ``exposure``. A dict for several trajectories.
        subjects : DataFrame
            ``id, left, right``, ``entry`` if anyone entered late, ``cause`` if read, and the covariates.
        """
        frames = {}
        for name, curves in self.curves.items():
            arrays = {key: array for key, array in vars(curves).items() if array is not None}
            frames[name] = pd.DataFrame({"id": self.ids[arrays.pop("subject")], **arrays})
        first = {"id": self.ids}
        if self.outcomes is not None:
            left, right, entry = self.outcomes.times
            first |= {"left": left, "right": right} | ({"entry": entry} if entry.any() else {})
            if self.outcomes.cause is not None:
                first["cause"] = self.outcomes.cause
        if clash := first.keys() & set(self.table):
            raise InputError(
                f"Rename the covariate {min(clash)!r}: the tidy table has such a column of its own."
            )
        subjects = pd.concat([pd.DataFrame(first), self.table], axis="columns")
        return (frames if len(frames) > 1 else next(iter(frames.values()), None)), subjects

    def __repr__(self) -> str:
        parts = [f"{self.n_subjects} subjects"]
        for name, curves in self.curves.items():
            blanks = self._notes.get("observations", {}).get(name, {}).get("blank_values")
            parts.append(f"{name}: {len(curves.time)} observations" + (f", {blanks} blank" if blanks else ""))
        if self.outcomes is not None:
            parts.append(f"events: {np.isfinite(self.outcomes.right).sum()}")
        if self.causes:
            parts.append(f"causes: {name_some(self.causes)}")
        return f"<JointData: {'; '.join(parts)}>"

    def _hold(self, reading: Reading, options: dict[str, Any]) -> None:
        self.ids, self.curves, self.outcomes = reading.ids, reading.curves, reading.outcomes
        self.table, self._notes, self.options = reading.table, reading.notes, dict(options)

    def _reading(self) -> Reading:
        return Reading(self.ids, self.curves, self.outcomes, self.table, self._notes)
