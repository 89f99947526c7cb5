"""An argument parser that suggests the nearest name, and the flags that commands share."""

import argparse
import math
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

from bayesjm.errors import InputError, unknown_name

# Each flag's destination is the keyword that it sets.
_MODEL_KEYS = (
    "family",
    "covariates",
    "strata",
    "n_components",
    "n_basis",
    "hazard_knots",
    "hazard",
    "resolution",
    "drop_missing",
    "memory",
    "scores",
    "at_least",
    "period",
    "periodic_components",
    "trajectory_covariates",
    "time_varying",
    "cure",
    "frailty",
    "impute_missing",
)
# By key of `Names`: the flag, and an example.
_NAME_FLAGS = {
    "study": ("--study-name", 'a title, such as "Mayo PBC trial"'),
    "marker": ("--marker-name", 'what the trajectory measures, such as "log bilirubin"'),
    "event": ("--event-name", "such as relapse"),
    "time_unit": ("--time-unit", "of both clocks, in the plural, such as days"),
}
_FIT_KEYS = ("draws", "tune", "chains", "cores", "nuts_sampler", "target_accept", "bootstrap", "progressbar")
METHODS = ("nuts", "mcem", "two-stage", "raw-pca", "laplace")


class Help(argparse.HelpFormatter):
    """Give most flags one line, and leave indented lines, which are commands to copy, as written."""

    def __init__(self, prog: str) -> None:
        super().__init__(prog, max_help_position=28)

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        fill = super()._fill_text
        return "\n".join(
            indent + line if line.startswith(" ") else fill(line, width, indent) for line in text.split("\n")
        )


class Parser(argparse.ArgumentParser):
    """A parser that takes no abbreviations, and raises InputError in place of exiting."""

    def __init__(self, **settings: Any) -> None:
        settings.setdefault("formatter_class", Help)
        super().__init__(**settings)

    def parse_known_args(self, args: Iterable[str] | None = None, namespace: Any = None) -> Any:
        """Parse, naming a misspelt flag before the required flag that it was meant to be."""
        self.allow_abbrev = False
        args = list(args or [])
        flags = [flag for flag in self._option_string_actions if flag.startswith("--")]
        for word in args:
            # What follows a command's name is for that command's parser to judge.
            if word == "--" or (self._subparsers and not word.startswith("-")):
                break
            flag = word.partition("=")[0]
            if flag.startswith("--") and flag not in flags:
                raise unknown_name(f"flag for '{self.prog}':", flag, flags)
        return super().parse_known_args(args, namespace)

    def put_first(self, flags: Iterable[str], description: str) -> None:
        """Lead the help with the arguments that a first run needs; the rest stay in their groups."""
        first = self.add_argument_group("a first run", description)
        by_name = {name: each for each in self._actions for name in each.option_strings or [each.dest]}
        chosen = [by_name[flag] for flag in flags]
        for group in self._action_groups:
            listed = group._group_actions  # noqa: SLF001  (argparse has no call that moves an argument)
            listed[:] = chosen if group is first else [each for each in listed if each not in chosen]
        # What no group has claimed, such as --help itself, goes last.
        self._optionals.title = "other"
        middle = [each for each in self._action_groups if each not in (first, self._optionals)]
        self._action_groups[:] = [first, *middle, self._optionals]

    def error(self, message: str) -> NoReturn:
        """Raise InputError."""
        raise InputError(f"{message}. See '{self.prog} --help'.")

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            kind = action.option_strings[0] if action.option_strings else "command"
            raise unknown_name(kind, value, map(str, action.choices))


def whole_number(least: int) -> Callable[[str], int]:
    """Make an argument type for whole numbers from ``least`` up."""

    def convert(text: str) -> int:
        if not text.strip().isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, {least} or more")
        return int(text)

    return convert


def times(text: str) -> list[float]:
    """Read times separated by commas."""
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = [math.nan]
    if not all(0 <= value < math.inf for value in values):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of times, 0 or more, such as 14,30,90")
    return values


def _positive(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")
    return value


def _lags(text: str) -> list[float]:
    try:
        return [_positive(part) for part in text.split(",")]
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of lags above 0, such as 1,7") from None


def _components(text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is neither a whole number nor 'auto'")
    return text if text == "auto" else int(text)


def _time_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def add_seed(parser: argparse.ArgumentParser) -> None:
    """Add ``--seed``."""
    parser.add_argument("--seed", type=whole_number(0), metavar="S", help="the same seed repeats a result")


def add_model_arguments(parser: argparse.ArgumentParser, *, fitting: bool = True) -> None:
    """Add the flags for ``[model]``; without ``fitting``, only those that name its columns."""
    curve = parser.add_argument_group("the trajectory's model").add_argument
    event = parser.add_argument_group("the event's model").add_argument
    curve(
        "--family",
        metavar="NAME",
        help="the kind of values: gaussian (default), student_t, bernoulli, binomial, ordinal, poisson, "
        "negative_binomial, zero_inflated_poisson, zero_inflated_negative_binomial or hurdle_lognormal",
    )
    curve("--trajectory-covariates", metavar="FORMULA", help="covariates that shift the trajectory")
    event("--covariates", metavar="FORMULA", help='columns of --subjects: "age + female + trial"')
    event(
        "--strata",
        action="append",
        metavar="COLUMNS",
        help="a baseline hazard for each level: site or site,sex",
    )
    event("--drop-missing", action="store_const", const=True, help="leave out subjects who lack a covariate")
    event("--impute-missing", action="store_const", const=True, help="keep them, and model what they lack")
    event("--resolution", type=float, metavar="X", help="an exact time t means the interval (t - X, t]")
    event("--time-varying", metavar="TERMS", help="effects that change with time: terms, or scores")
    event("--cure", metavar="FORMULA", help="some never have the event; 1 for no covariates")
    event("--frailty", metavar="COLUMN", help="a random effect for each level, such as site")
    if not fitting:
        return
    curve(
        "--components",
        dest="n_components",
        type=_components,
        metavar="P|auto",
        help="patterns in which subjects differ; default: auto",
    )
    curve("--basis", dest="n_basis", type=whole_number(1), metavar="Q", help="number of cubic B-splines")
    curve("--memory", type=_lags, metavar="LAGS", help="earlier values matter, at lags such as 1,7")
    curve(
        "--scores", choices=["normal", "flexible"], help="flexible follows skew and groups; default: normal"
    )
    curve(
        "--at-least",
        type=whole_number(0),
        metavar="K",
        help="subjects needed K non-zero values to be enrolled",
    )
    curve("--period", type=_positive, metavar="T", help="the mean has a cycle of this length, such as 7")
    curve(
        "--periodic-components",
        action=argparse.BooleanOptionalAction,
        help="the components have the cycle too",
    )
    event("--hazard-knots", type=whole_number(0), metavar="K", help="knots of the log baseline hazard")
    event(
        "--hazard",
        choices=["auto", "linear", "log"],
        help="the baseline's axis: time, log time, or chosen by the data (default)",
    )


def add_name_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags for ``[names]``."""
    add = parser.add_argument_group("names for the report and its figures").add_argument
    for key, (flag, meaning) in _NAME_FLAGS.items():
        add(flag, dest=f"{key}_name", metavar="TEXT", help=meaning)


def add_method_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags for ``[fit]``."""
    add = parser.add_argument_group("method").add_argument
    add("--method", choices=METHODS, help="default: nuts")
    add("--draws", type=whole_number(1), metavar="N", help="NUTS: draws kept in each chain")
    add("--tune", type=whole_number(0), metavar="N", help="NUTS: warm-up draws in each chain")
    add("--chains", type=whole_number(1), metavar="N", help="NUTS: number of chains")
    add("--sampler", dest="nuts_sampler", choices=["nutpie", "pymc"], help="NUTS: default nutpie")
    add("--target-accept", type=float, metavar="X", help="NUTS: nearer 1 gives fewer divergences")
    add(
        "--bootstrap",
        type=whole_number(0),
        metavar="R",
        help="MCEM, two-stage, raw PCA: resamples of the subjects",
    )
    add("--cores", type=whole_number(1), metavar="N", help="default: all")
    add("--no-progress", dest="progressbar", action="store_const", const=False, help="hide progress bars")


def add_prediction_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags for the options of ``Fit.predict``."""
    add = parser.add_argument
    add("--event-free-until", type=_time_or_column, metavar="T|COLUMN", help="given no event up to this time")
    add("--extrapolate", action="store_const", const=True, help="keep the last hazard after the follow-up")
    add("--level", type=float, metavar="X", help="the intervals' probability; default 0.95")


def prediction_options(args: argparse.Namespace) -> dict[str, Any]:
    """Give the ``Fit.predict`` keywords that flags set."""
    return _given(args, ("times", "event_free_until", "extrapolate", "level"))


def model_options(args: argparse.Namespace) -> dict[str, Any]:
    """Give the ``JointModel`` keywords that flags set."""
    return _given(args, _MODEL_KEYS)


def name_options(args: argparse.Namespace) -> dict[str, str]:
    """Give the keys of ``Names`` that flags set."""
    return {key: text for key in _NAME_FLAGS if (text := getattr(args, f"{key}_name", None)) is not None}


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    """Give the method's keywords that flags set."""
    return _given(args, _FIT_KEYS)


def _given(args: argparse.Namespace, keys: Iterable[str]) -> dict[str, Any]:
    return {key: value for key in keys if (value := getattr(args, key, None)) is not None}
