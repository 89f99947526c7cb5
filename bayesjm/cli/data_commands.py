"""The flags that say how data are read, and the ``check`` and ``prepare`` commands.

pandas is imported inside the commands, so that ``--help`` answers at once.
"""

import argparse
import json
import os
import re
import sys
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from bayesjm.errors import BayesjmWarning, InputError
from bayesjm.files.output import check_outputs, write_csv


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",") if word.strip()]


def _column_or_count(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def _column_or_number(text: str) -> str | float:
    return float(text) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) else text


def _column_times(text: str) -> dict[str, float]:
    try:
        return {name: float(time) for name, time in (pair.rsplit("=", 1) for pair in _words(text))}
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as baseline=0,week1=7") from None


class _MissingCodes(argparse.Action):
    """Gather ``--missing`` flags: a list of codes for every column, or a dict once any column is named."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        before = getattr(namespace, self.dest)
        codes = before if isinstance(before, dict) else {"*": before} if before else {}
        column = "*"
        for word in _words(values):
            if named := re.fullmatch(r"([^=]*[^=<>!])=(.*)", word):  # <=5 is a code
                column, word = named[1].strip(), named[2].strip()
            codes.setdefault(column, []).extend([word] if word else [])
        setattr(namespace, self.dest, codes if codes.keys() - {"*"} else codes.get("*", []))


def _flag(metavar: str, help: str, convert: Any = str) -> dict[str, Any]:
    return {"metavar": metavar, "help": help, "type": convert}


def _switch(help: str) -> dict[str, Any]:
    return {"action": argparse.BooleanOptionalAction, "help": help}


# By help section. Each key is a keyword of JointData.
_FLAGS: dict[str, dict[str, dict[str, Any]]] = {
    "columns of the trajectories": {
        "trajectories": _flag("FILE", "a row per observation; for several, repeat as NAME=FILE")
        | {"action": "append"},
        "subjects": _flag("FILE", "a row per subject: the outcome and the covariates"),
        "id": _flag("COLUMN", "default: id"),
        "subjects_id": _flag("COLUMN", "the id in the subjects table, if named otherwise"),
        "time": _flag("COLUMN", "default: time"),
        "value": _flag("COLUMN", "default: value; repeat it for several trajectories") | {"action": "append"},
        "trials": _flag("COLUMN|N", "the number of trials behind each binomial value", _column_or_count),
        "exposure": _flag("COLUMN|X", "what each count was counted over, such as days", _column_or_number),
        "wide": _switch("a column per time, such as MOOD1, MOOD2 with --value MOOD"),
        "wide_times": _flag("COLUMN=T,...", "each wide column's time, if its header lacks it", _column_times),
    },
    "columns of the outcome": {
        "left": _flag("COLUMN", "the event lies in (left, right]; default: left"),
        "right": _flag("COLUMN", "empty if right-censored; default: right"),
        "event_time": _flag("COLUMN", "one time in place of bounds, with --event or --censored"),
        "event": _flag("COLUMN", "1 means an event, 0 right-censored"),
        "censored": _flag("COLUMN", "1 means right-censored, 0 an event"),
        "entry": _flag("COLUMN", "when each subject came under observation"),
        "cause": _flag("COLUMN", "each event's cause; empty if censored or unknown"),
        "outcomes": _switch("whether to read outcome columns at all"),
    },
    "clocks and preparation": {
        "origin": _flag("COLUMN", "for dates: each subject's day 0, or one date, or 'first'"),
        "event_origin": _flag("COLUMN", "day 0 of the event clock, if not --origin"),
        "time_scale": _flag("X", "multiply trajectory times: 7 turns weeks into days", float),
        "first_weekday": _flag("DAY", "day 1 is each subject's first such day, such as sunday"),
        "days": _flag("N", "how many days to keep from --first-weekday", int),
        "transform": _flag("NAME", "log_half (log(0.5 + amount)), use, log_positive, log, log1p or sqrt"),
        "landmark": _flag("T", "the trajectory up to T, the event from then on", float),
        "straddling": _flag("drop|keep", "an event interval that contains the landmark; default: drop"),
    },
    "reading files": {
        "missing": _flag(
            "[COLUMN=]CODE,...",
            "codes for missing values: age=99 in one column, --missing=-9,x in all; repeatable",
        )
        | {"action": _MissingCodes},
        "dayfirst": _switch("whether 01/02/2024 is in February"),
        "date_format": _flag("FORMAT", "such as %%Y%%m%%d, or 'excel' for serial numbers"),
        "encoding": _flag("NAME", "such as cp1250; default: detected"),
        "delimiter": _flag("CHAR", "such as ';' or tab; default: detected"),
        "decimal": _flag("CHAR", "'.' or ','; default: detected"),
        "header_row": _flag("N", "the row with the column names; default: detected", int),
        "sheet": _flag("NAME", "the trajectories' sheet, or data frame in an R file"),
        "subjects_sheet": _flag("NAME", "the subjects' sheet"),
    },
}
_RELAPSE_FLAGS = {
    "reports": _flag("FILE", "a row per day of self-reported use, or per day with --amount"),
    "tests": _flag("FILE", "a row per urine test"),
    "subjects": _flag("FILE", "a row per subject; its columns are carried over"),
    "id": _flag("COLUMN", "default: id"),
    "time": _flag("COLUMN", "of reports and tests; default: day, date or time"),
    "amount": _flag("COLUMN", "of reports: above 0 means use"),
    "result": _flag("COLUMN", "of tests: 1/0, yes/no or positive/negative; default: positive"),
    "last_contact": _flag("COLUMN,...", "of subjects: the latest counts; default: the last record", _words),
    "origin": _flag("COLUMN", "of subjects, for dates: each one's day 0"),
    **{
        key: _FLAGS["reading files"][key]
        for key in ("missing", "dayfirst", "date_format", "encoding", "decimal")
    },
}


def add_data_arguments(parser: argparse.ArgumentParser) -> None:
    """Add a flag for the two tables and for every option of ``JointData``; each defaults to None."""
    for title, flags in _FLAGS.items():
        _add_flags(parser.add_argument_group(title), flags)


def data_options(args: argparse.Namespace) -> dict[str, Any]:
    """Give the ``JointData`` keywords for the flags that were given."""
    options = _given(args, [key for flags in _FLAGS.values() for key in flags])
    if len(options.get("value", ())) == 1:
        options["value"] = options["value"][0]
    if files := options.get("trajectories"):
        if len(files) == 1 and ("=" not in files[0] or os.path.exists(files[0])):
            options["trajectories"] = files[0]
        else:
            options["trajectories"] = dict(file.split("=", 1) for file in files if "=" in file)
            if len(options["trajectories"]) < len(files):
                raise InputError("Give each of several trajectories its own name: --trajectories NAME=FILE.")
    return options


def run_check(
    options: dict[str, Any],
    *,
    family: str | Mapping[str, str] | None = None,
    covariates: str | None = None,
    trajectory_covariates: str | Mapping[str, str] | None = None,
    strata: str | list[str] | None = None,
    drop_missing: bool = False,
    resolution: float | None = None,
    as_json: bool = False,
    then: Callable[[], object] | None = None,
) -> int:
    """Print what was understood and every problem. Return 2 if there is any (a warning is none), else 0."""
    from bayesjm.cli.data_check import as_text, check

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BayesjmWarning)
        report = check(
            options,
            family=family,
            covariates=covariates,
            trajectory_covariates=trajectory_covariates,
            strata=strata,
            drop_missing=drop_missing,
            resolution=resolution,
        )
        try:
            if then and not report["problems"]:
                then()
        except InputError as error:
            report["problems"].append(str(error))
    raised = {str(each.message): each.category for each in caught}
    for message, category in raised.items():
        warnings.warn(message, category, stacklevel=2)
    problems = report["problems"]
    if as_json:
        # Two readings are compared by this object, so a file's name goes to standard error only.
        trajectories = options.get("trajectories")
        sources = [*(trajectories.values() if isinstance(trajectories, Mapping) else [trajectories])]
        for source in [*sources, options.get("subjects")]:
            if isinstance(source, str | os.PathLike):
                hidden = [
                    p.removesuffix(f": {source}").replace(f"'{source}'", "it") for p in report["problems"]
                ]
                report["problems"] = hidden
        print(json.dumps(report, indent=2, allow_nan=False))
        for problem in problems:
            print(f"bayesjm: error: {problem}", file=sys.stderr)
    else:
        print(as_text(report, n_warnings=len(raised)))
    return 2 if problems else 0


def add_prepare_commands(subparsers: Any) -> None:
    """Add ``prepare`` and its steps, each with a ``run`` function from the arguments to an exit status."""
    prepare = subparsers.add_parser("prepare", help="turn calendars and urine tests into tidy tables")
    steps = prepare.add_subparsers(title="steps", metavar="STEP", required=True)

    relapse = steps.add_parser("relapse", help="time to first use, from self-reports and urine tests")
    relapse.add_argument("--out", type=Path, required=True, metavar="FILE.csv", help="the subjects table")
    _add_flags(relapse, _RELAPSE_FLAGS)
    relapse.set_defaults(run=_run_relapse)

    for name, run, text in [
        ("calendar", _run_calendar, "align a dated calendar by weekday (80 days from the first Sunday)"),
        ("landmark", _run_landmark, "the trajectory up to --landmark, the event from then on"),
        ("tables", _run_tables, "write any readable data as tidy tables"),
    ]:
        step = steps.add_parser(name, help=text, description=text)
        step.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for the tables")
        add_data_arguments(step)
        step.set_defaults(run=run)


def _add_flags(parser: Any, flags: dict[str, dict[str, Any]]) -> None:
    for key, settings in flags.items():
        parser.add_argument(f"--{key.replace('_', '-')}", **settings)


def _given(args: argparse.Namespace, keys: list[str]) -> dict[str, Any]:
    return {key: value for key in keys if (value := getattr(args, key, None)) is not None}


def _run_relapse(args: argparse.Namespace) -> int:
    from bayesjm.prepare import relapse_intervals

    check_outputs([args.out])
    subjects = relapse_intervals(**_given(args, list(_RELAPSE_FLAGS)))
    write_csv(subjects.assign(right=subjects["right"].replace(float("inf"), float("nan"))), args.out)
    rules = ", ".join(f"{n:,} {rule}" for rule, n in subjects["rule"].value_counts().items())
    print(
        f"Wrote {args.out}, with {len(subjects):,} subjects: {rules}. It holds personal data.",
        file=sys.stderr,
    )
    return 0


def _run_calendar(args: argparse.Namespace) -> int:
    paper = {"time": "date", "value": "amount", "first_weekday": "sunday", "days": 80}
    return _write_tables(paper | data_options(args), args.out)


def _run_landmark(args: argparse.Namespace) -> int:
    if args.landmark is None:
        raise InputError("Give the landmark's time with --landmark.")
    return _write_tables(data_options(args), args.out)


def _run_tables(args: argparse.Namespace) -> int:
    return _write_tables(data_options(args), args.out)


def _write_tables(options: dict[str, Any], out: Path) -> int:
    import pandas as pd

    from bayesjm.data import JointData

    data = JointData(**options)
    trajectories, subjects = data.to_frames()
    tables = {}
    if isinstance(trajectories, dict):
        for i, (name, frame) in enumerate(trajectories.items(), 1):
            # A column's name may not make a file's name.
            plain = name.isidentifier() and name.isascii() and name == name.lower()
            tables[f"trajectories_{name if plain else i}.csv"] = frame
    elif trajectories is not None:
        tables["trajectories.csv"] = trajectories
    if data.outcomes is not None:
        subjects["right"] = subjects["right"].replace(float("inf"), float("nan"))
    if subjects.shape[1] > 1:
        tables["subjects.csv"] = subjects
    if data.left_out:
        rows = [(name, why) for why, ids in data.left_out.items() for name in ids]
        tables["left_out.csv"] = pd.DataFrame(rows, columns=["id", "reason"])
    check_outputs(out / name for name in tables)
    for name, frame in tables.items():
        write_csv(frame, out / name)
    print(f"Wrote {', '.join(tables)} in {out}, with {data.n_subjects:,} subjects.", file=sys.stderr)
    print("The tables hold personal data.", file=sys.stderr)
    if "entry" in subjects:
        print("Some subjects entered late: read these tables with --entry entry.", file=sys.stderr)
    if data.causes:
        print("Read these tables with --cause cause.", file=sys.stderr)
    for size in ("trials", "exposure"):
        if any(getattr(curves, size) is not None for curves in data.curves.values()):
            print(f"Read these tables with --{size} {size}.", file=sys.stderr)
    return 0
