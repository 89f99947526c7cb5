"""Read data as a fit would, and report what was understood together with every problem."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from bayesjm.data.describe import describe
from bayesjm.data.formulas.design import Design, incomplete_rows
from bayesjm.data.formulas.levels import Strata, strata_levels
from bayesjm.data.landmark import count_left_out
from bayesjm.data.tables.combining import Reading, read_data
from bayesjm.data.tables.outcomes import require_time_at_risk
from bayesjm.data.tables.problems import Problems
from bayesjm.errors import InputError, name_some, unknown_name
from bayesjm.files.options import Options
from bayesjm.model.parts.listed import as_family


def check(
    arguments: Mapping[str, Any],
    *,
    family: str | Mapping[str, str] | None = None,
    covariates: str | None = None,
    trajectory_covariates: str | Mapping[str, str] | None = None,
    strata: Strata = None,
    drop_missing: bool = False,
    resolution: float | None = None,
) -> dict[str, Any]:
    """Return `JointData.describe` of whatever can be read, with ``coefficients`` and ``problems``.

    With `trajectory_covariates` it also has ``trajectory_coefficients``, by trajectory.

    Parameters
    ----------
    arguments : mapping
        The keywords for `JointData`, tables included.
    family, covariates, trajectory_covariates, strata, drop_missing, resolution : optional
        As for the model; each is checked against the data if given.
    """
    given = dict(arguments)
    trajectories, subjects = given.pop("trajectories", None), given.pop("subjects", None)
    outcomes = given.pop("outcomes", True)
    reading = Reading()
    with reading.problems.collect():
        reading = read_data(trajectories, subjects, Options.checked(given), outcomes=outcomes)
    problems = reading.problems
    families = family if isinstance(family, Mapping) else dict.fromkeys(reading.curves, family)
    complete = not problems
    for name, chosen in families.items():
        with problems.collect():
            if name in reading.curves and chosen:
                as_family(chosen).check(name, reading.curves[name], reading.ids)
            elif name not in reading.curves and complete:
                raise unknown_name("trajectory", name, reading.curves)
    if complete and reading.outcomes is not None:
        with problems.collect():
            require_time_at_risk(reading.outcomes, reading.ids, resolution)
    formulas = _trajectory_formulas(trajectory_covariates, reading, complete=complete)
    coefficients, shifts = [], {}
    # Where the subjects could not be read, every covariate would be reported absent as well.
    if complete or reading.table.shape[1]:
        keep, levels, of_strata = np.ones(len(reading.ids), dtype=bool), None, Problems()
        for formula in formulas.values() if drop_missing else ():
            with suppress(InputError):  # a faulty formula is reported below
                keep &= ~incomplete_rows(formula, reading.table)
        with of_strata.collect():
            if drop_missing:
                keep &= ~incomplete_rows(covariates, reading.table, strata)
            levels = strata_levels(strata, reading.table[keep], reading.ids[keep])
        with problems.collect():
            if keep.any():
                coefficients = Design.from_formula(
                    covariates, reading.table[keep], reading.ids[keep], levels
                ).names
            elif len(keep):
                raise InputError("Every subject lacks a covariate, so none would be left.")
        for problem in of_strata:
            problems.add(problem)
        for name, formula in formulas.items() if keep.any() else ():
            try:
                shifts[name] = Design.from_formula(formula, reading.table[keep], reading.ids[keep]).names
            except InputError as error:
                problems.add(f"In trajectory_covariates: {error}")
    report = describe(reading) | {"coefficients": coefficients}
    return report | ({"trajectory_coefficients": shifts} if formulas else {}) | {"problems": list(problems)}


def _trajectory_formulas(
    given: str | Mapping[str, str] | None, reading: Reading, *, complete: bool
) -> dict[str, str]:
    """Give each trajectory's formula, and record those that no trajectory would use."""
    if not given:
        return {}
    formulas = dict(given) if isinstance(given, Mapping) else dict.fromkeys(reading.curves, given)
    if complete and not reading.curves:
        reading.problems.add("The option trajectory_covariates needs a trajectory, and these data have none.")
    elif complete:
        for name in sorted(formulas.keys() - reading.curves.keys()):
            reading.problems.add(
                str(unknown_name("trajectory in trajectory_covariates:", name, reading.curves))
            )
    return formulas


def as_text(report: dict[str, Any], *, n_warnings: int = 0) -> str:
    """Write the result of `check` for a person to read."""
    lines = [f"Subjects: {report['subjects']:,}"]
    if lost := sum(report["left_out_by_landmark"].values()):
        lines.append(
            f"  {lost:,} more left out by the landmark: {count_left_out(report['left_out_by_landmark'])}"
        )
    for name, curves in report["trajectories"].items():
        lines += _trajectory_lines(name, curves)
    lines += _outcome_lines(report["outcomes"])
    if report["covariates"]:
        lines.append("Covariates:")
        lines += [f"  {name}: {_covariate_text(column)}" for name, column in report["covariates"].items()]
    if report["coefficients"]:
        lines.append(f"Coefficients: {', '.join(report['coefficients'])}")
    for name, terms in report.get("trajectory_coefficients", {}).items():
        lines.append(f"Coefficients of trajectory {name!r}: {', '.join(terms) or 'none'}")
    if report["ignored_columns"]:
        lines.append(f"Ignored columns: {name_some(report['ignored_columns'], 30)}")
    count = len(report["problems"])
    verdict = "No problems found."
    if n_warnings:
        verdict = f"The data can be fitted, but read the {n_warnings} warning{'s' * (n_warnings > 1)} above."
    lines += ["", f"{count} problem{'s' if count > 1 else ''}:" if count else verdict]
    return "\n".join(lines + [f"- {problem}" for problem in report["problems"]])


def _span(ends: list[float] | None) -> str:
    return "none" if ends is None else f"{ends[0]:.6g} to {ends[1]:.6g}"


def _trajectory_lines(name: str, curves: dict[str, Any]) -> list[str]:
    lines = [f"Trajectory {name!r}: {curves['observations']:,} observations"]
    if curves["observations"]:
        lines[0] += f", {_span(curves['per_subject'])} a subject"
        values = "0 or 1" if curves["binary"] else _span(curves["value_range"])
        lines.append(f"  times {_span(curves['time_range'])} ({curves['distinct_times']:,} distinct)")
        lines.append(f"  values {values}, mean {curves['value_mean']:.4g}")
        if "exposure_range" in curves:
            lines.append(f"  exposure {_span(curves['exposure_range'])}")
    counts = {
        "subjects with no observation": curves["subjects_without"],
        "repeated times": curves["repeated_times"],
    }
    counts |= {f"left out, {why.replace('_', ' ')}": n for why, n in curves["left_out"].items()}
    return lines + [f"  {what}: {n:,}" for what, n in counts.items() if n]


def _outcome_lines(outcomes: dict[str, Any] | None) -> list[str]:
    if outcomes is None:
        return ["Outcomes: none read"]
    kinds = ("exact", "interval_censored", "left_censored", "right_censored")
    lines = ["Outcomes: " + ", ".join(f"{outcomes[kind]:,} {kind.replace('_', '-')}" for kind in kinds)]
    lines.append(f"  times {_span(outcomes['time_range'])}")
    if "causes" in outcomes:
        counts = [*outcomes["causes"].items(), ("not recorded", outcomes["unknown_cause"])]
        lines.append("  causes: " + ", ".join(f"{name} ({n:,})" for name, n in counts if n))
    if outcomes["delayed_entry"]:
        lines.append(f"  entered late: {outcomes['delayed_entry']:,}")
    if outcomes["most_tied_exact"] > max(2, outcomes["exact"] // 20):
        lines.append(
            f"  {outcomes['most_tied_exact']:,} exact events share one time; "
            "if times are whole units, fit with resolution 1"
        )
    return lines


def _covariate_text(column: dict[str, Any]) -> str:
    text = column["type"]
    if text == "factor":
        shown = [f"{level} ({n:,})" for level, n in column["levels"].items()][:8]
        more = column["n_levels"] - len(shown)
        text += f", levels {', '.join(shown)}" + (f" and {more:,} more" if more else "")
    elif text != "empty":
        text += f", {_span(column['range'])}"
        text += ", with infinite values" if column["mean"] is None else f", mean {column['mean']:.4g}"
    return text + (f"; {column['missing']:,} missing" if column["missing"] else "")
